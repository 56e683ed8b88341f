//! The commands that work on keys of any type, and on whole databases.

use super::{Command, Compare, Family, Generator, exclusions};
use crate::support::Request;

pub(super) const FAMILY: Family = Family { settings: &[], generate };

#[test]
fn key_commands_match_redis() {
    FAMILY.check();
}

fn generate(random: &mut Generator) -> Command {
    let key = random.key();
    match random.rng.u32(..40) {
        0..6 => request!["SET", key, random.value()].exact(),
        6 | 7 => request!["SET", key, random.value()].with(random.expiry_option()).exact(),
        8 => request!["APPEND", key, random.value()].exact(),
        9 | 10 => request![random.word("GET TYPE PERSIST"), key].exact(),
        11..14 => request![random.word("DEL UNLINK EXISTS TOUCH")].with(random.keys()).exact(),
        14..20 => expire(random).exact(),
        20 | 21 => request![random.word("TTL EXPIRETIME"), key].compared(Compare::SECONDS),
        22 | 23 => request![random.word("PTTL PEXPIRETIME"), key].compared(Compare::MILLISECONDS),
        24..27 => request![random.word("RENAME RENAMENX"), key, random.key()].exact(),
        27..30 => copy(random).exact(),
        30 | 31 => request!["MOVE", key, database(random)].exact(),
        32 | 33 => request!["KEYS", random.glob()].compared(Compare::Unordered),
        34 => scan(random),
        35 => request!["OBJECT", "ENCODING", key]
            .compared(Compare::Normalized(exclusions::embstr_as_raw)),
        36 => {
            request!["OBJECT", random.word("REFCOUNT IDLETIME FREQ"), key].compared(Compare::Shape)
        }
        _ => whole_database(random),
    }
}

fn database(random: &mut Generator) -> i32 {
    random.pick(&[0, 0, 0, 1, 1, 1, 15, 16, -1])
}

fn expire(random: &mut Generator) -> Request {
    let name = random.word("EXPIRE PEXPIRE EXPIREAT PEXPIREAT");
    let time = match name {
        "EXPIREAT" => random.deadline_seconds(),
        "PEXPIREAT" => random.deadline_ms(),
        _ if random.percent(10) => random.rng.i64(-2..=0),
        _ => random.duration(),
    };
    request![name, random.key(), time].with(random.options("NX XX GT LT", 20))
}

fn copy(random: &mut Generator) -> Request {
    let mut request = request!["COPY", random.key(), random.key()];
    for option in random.options("DB REPLACE", 50) {
        request.push(option);
        if option == "DB" {
            request.push(database(random));
        }
    }
    request
}

fn scan(random: &mut Generator) -> Command {
    let mut request = request!["SCAN", 0];
    for option in random.options("MATCH COUNT TYPE", 50) {
        request.push(option);
        match option {
            _ if random.percent(3) => break,
            "MATCH" => request.push(random.glob()),
            "COUNT" => request.push(random.word("1 2 3 10 1000 0 -1 many")),
            _ => request.push(random.word("string STRING list hash set zset stream")),
        }
    }
    request.compared(Compare::FullScan { pairs: false })
}

fn whole_database(random: &mut Generator) -> Command {
    match random.rng.u32(..12) {
        0..4 => request!["SELECT", database(random)].exact(),
        4..6 => request!["SWAPDB", database(random), database(random)].exact(),
        6..9 => request!["DBSIZE"].exact(),
        9 | 10 => request!["RANDOMKEY"].compared(Compare::Shape),
        _ => {
            let name = random.word("FLUSHDB FLUSHDB FLUSHALL");
            request![name].with(random.options("SYNC ASYNC", 30)).exact()
        }
    }
}
