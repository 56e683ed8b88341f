//! Has Lua itself judge the proof, on scripts that pass keys, tables and functions around at random.

use fastrand::Rng;

use crate::features::scripting::fuzzing::{is_proved, strays};

/// Few names, so that they shadow and reach each other.
const PRELUDE: &str = "local a, b, t, call = KEYS[1], KEYS[2], KEYS, redis.call
    local function f(a) return a end local function g(...) return a, ... end ";

/// Each capital letter stands for a further piece: a Statement, an Expression, a Variable, a
/// Function, a Table or a Command. The first two choices of each have no depth of their own.
fn choices(kind: char) -> Option<&'static [&'static str]> {
    Some(match kind {
        'S' => &[
            "call('get', V)",
            "V = V",
            "C('get', E)",
            "C('mget', E, E)",
            "pcall(C, 'mset', E, E)",
            "local V = E",
            "local V, V = E",
            "V, V = E, E",
            "local t = T",
            "t = T",
            "t[1] = E",
            "call = C",
            "f = F",
            "local function f(V) S; return E end",
            "function g(V, V) S; return E, E end",
            "f(E)",
            "g(E, E)",
            "do S; S end",
            "if E then S else S end",
            "for _, V in ipairs(T) do S end",
            "for _ = 1, 2 do S; S end",
            "repeat S until C('get', V)",
            "pcall(F, E)",
            "table.foreach(T, F)",
        ],
        'E' => &[
            "V",
            "keys[1]",
            "V",
            "t[1]",
            "(T)[2]",
            "'other'",
            "V .. ':x'",
            "(E) .. (E)",
            "E and E",
            "nil or E",
            "f(E)",
            "g(E)",
            "(F)(E)",
            "unpack(T)",
            "select(2, pcall(F, E))",
            "setmetatable({}, {__concat = F})",
        ],
        'V' => &["a", "b"],
        'F' => &["f", "g", "function(V) S; return E end", "function(_, V) return E end"],
        'T' => &["t", "keys", "keys", "args", "{E}", "f(T)"],
        'C' => &["call", "redis.pcall", "call", "f(C)", "({C})[1]"],
        _ => return None,
    })
}

fn expand(pattern: &str, depth: usize, rng: &mut Rng, out: &mut String) {
    for letter in pattern.chars() {
        match choices(letter) {
            Some(all) => {
                let choice = all[rng.usize(..if depth == 0 { 2 } else { all.len() })];
                expand(choice, depth.saturating_sub(1), rng, out)
            }
            None => out.push(letter),
        }
    }
}

#[test]
fn no_proved_script_leaves_the_slots_of_its_keys() {
    let (mut proved, mut strayed) = (0, 0);
    for seed in 0..6000 {
        let mut body = String::new();
        expand("S; S; S; call('mget', a, b)", 3, &mut Rng::with_seed(seed), &mut body);
        let source = PRELUDE.to_owned() + &body.replace("keys", "KEYS").replace("args", "ARGV");
        let (is_proved, strays) = (is_proved(source.as_bytes()), strays(source.as_bytes()));
        assert!(!(is_proved && strays), "seed {seed}: {source}");
        proved += usize::from(is_proved);
        strayed += usize::from(strays);
    }
    assert!(proved > 400 && strayed > 400, "{proved} were proved and {strayed} strayed");
}
