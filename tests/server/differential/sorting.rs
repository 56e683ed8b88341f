//! SORT and SORT_RO, over collections whose elements name other keys.

use super::{Command, Compare, Family, Generator};
use crate::support::Request;

const PATTERNS: &str = "w:* w:* *:w h:*->f h:*->f h:*->g h:*-> h:* w:*->f nosort # *";

pub(super) const FAMILY: Family = Family { settings: &[("list-max-listpack-size", "6")], generate };

#[test]
fn sorting_matches_redis() {
    FAMILY.check();
}

fn generate(random: &mut Generator) -> Command {
    let (list, set, sorted_set) = (random.word("l1 l2"), random.word("s1 s2"), "z");
    match random.rng.u32(..24) {
        0 | 1 => request!["RPUSH", list].with(random.several(1..=4, element)),
        2 => request!["SADD", set].with(random.several(1..=4, element)),
        3 => request!["ZADD", sorted_set, random.rng.i32(0..4), element(random)],
        4 | 5 => {
            request!["SET", random.word("w:* *:w").replace('*', &element(random)), weight(random)]
        }
        6 | 7 => {
            request!["HSET", format!("h:{}", element(random)), random.word("f g"), weight(random)]
        }
        8 => request!["DEL", random.pick(&[list, set, sorted_set, "out"])],
        9 => request!["OBJECT", "ENCODING", random.pick(&[sorted_set, "out"])],
        10 => return request!["SORT", "missing"].with(options(random, false)).exact(),
        11 => request!["SORT", random.key(), "LIMIT", random.integer(), random.integer(), "ALPHA"],
        12 => return request!["SORT", set, "BY", "nosort"].compared(Compare::Unordered).fixed(),
        13 => {
            request!["SORT", set, "BY", "nosort", "STORE", "out"].with(random.options("DESC", 50))
        }
        14..17 => return sort(random, set, false),
        _ => {
            let key = random.pick(&[list, list, sorted_set]);
            return sort(random, key, true);
        }
    }
    .exact()
    .fixed()
}

fn element(random: &mut Generator) -> String {
    if random.percent(4) { weight(random) } else { random.rng.i32(-2..9).to_string() }
}

fn weight(random: &mut Generator) -> String {
    match random.rng.u32(..40) {
        0 => random.pick(&["x", "1 ", " ", "nan"]).to_owned(),
        1..8 => random.pick(&["", "1.5", "-0", "inf", "-inf", "1e2", "+3"]).to_owned(),
        _ => random.rng.i32(-20..20).to_string(),
    }
}

/// Never mutated: what Redis answers for ties under ALPHA, or for a set unsorted, is an accident.
fn sort(random: &mut Generator, key: &str, is_ordered: bool) -> Command {
    let options = options(random, is_ordered);
    request![random.word("SORT SORT SORT SORT_RO"), key].with(options).exact().fixed()
}

fn options(random: &mut Generator, is_ordered: bool) -> Vec<Vec<u8>> {
    let mut request = Request(Vec::new());
    let comparison = random.word("BY BY ALPHA ASC");
    let mut options = random.options("LIMIT GET GET DESC STORE", 35);
    options.insert(random.rng.usize(..=options.len()), comparison);
    for option in options {
        request.push(option);
        match option {
            "BY" if !is_ordered => request.push(random.word("w:* h:*->f")),
            "BY" | "GET" => request.push(random.word(PATTERNS)),
            "LIMIT" => request = request.with([random.rng.i32(-1..6), random.rng.i32(-1..6)]),
            "STORE" => request.push(random.word("out out l2 k1 k2")),
            _ => {}
        }
    }
    request.0
}

#[test]
fn sorting_by_text_weights_matches_redis() {
    crate::support::assert_script_matches_redis(
        &[],
        "RPUSH list a b c d; MSET w:a pear w:b 10 w:c 9; HSET h:a f y; HSET h:b f x; \
         HSET h:c f z; SORT list BY w:* ALPHA; SORT list ALPHA BY w:* DESC LIMIT 1 2; \
         SORT list BY h:*->f ALPHA GET # GET w:* STORE out; LRANGE out 0 -1; SORT list BY w:*; \
         SORT list BY nosort BY w:* DESC; COMMAND GETKEYS SORT list GET store STORE a STORE b",
    );
}
