//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\` to escape.
//!
//! Only the latest `*` is ever retried, so matching takes at most pattern length times text
//! length steps, and no recursion.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Case {
    Sensitive,
    Ignored,
}

/// Whether a name passes a MATCH filter. Unlike [`matches`], a lone `*` takes the empty name too.
pub fn selects(pattern: &[u8], name: &[u8]) -> bool {
    pattern == b"*" || matches(pattern, name, Case::Sensitive)
}

pub fn matches(mut pattern: &[u8], mut text: &[u8], case: Case) -> bool {
    if text.is_empty() {
        // As in Redis, not even `*` matches the empty string.
        return pattern.is_empty();
    }
    let mut retry: Option<(&[u8], &[u8])> = None;
    while let [byte, text_rest @ ..] = text {
        if let [b'*', rest @ ..] = pattern {
            if rest.is_empty() {
                return true;
            }
            pattern = rest;
            retry = Some((rest, text_rest));
        } else if let Some(rest) = match_one(pattern, *byte, case) {
            (pattern, text) = (rest, text_rest);
        } else if let Some((after_star, later_text)) = retry {
            (pattern, text) = (after_star, later_text);
            retry = later_text.get(1..).map(|later| (after_star, later));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// What is left of the pattern if its first element takes `byte`.
fn match_one(pattern: &[u8], byte: u8, case: Case) -> Option<&[u8]> {
    let fold = |byte: u8| if case == Case::Ignored { byte.to_ascii_lowercase() } else { byte };
    let (negated, mut class) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => return Some(rest),
        [b'[', b'^', class @ ..] => (true, class),
        [b'[', class @ ..] => (false, class),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
            return (fold(*literal) == fold(byte)).then_some(rest);
        }
    };
    let mut found = false;
    loop {
        let (hit, rest) = match class {
            [b'\\', literal, rest @ ..] => (*literal == byte, rest),
            [] | [b']', ..] => return (found != negated).then(|| class.get(1..).unwrap_or(&[])),
            [from, b'-', to, rest @ ..] => {
                // Redis compares ranges as C's signed char.
                let signed = |byte: u8| fold(byte).cast_signed();
                let (from, to) = (signed(*from), signed(*to));
                ((from.min(to)..=from.max(to)).contains(&signed(byte)), rest)
            }
            [literal, rest @ ..] => (fold(*literal) == fold(byte), rest),
        };
        found |= hit;
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_element_takes_what_it_should() {
        for (pattern, text, expected) in [
            ("h?llo", "hello", true),
            ("h*o*", "hello", true),
            ("*l", "hello", false),
            ("*ab", "aaab", true),
            ("h[a-f]llo", "hello", true),
            ("h[f-a]llo", "hello", true),
            ("h[^e]llo", "hello", false),
            ("h[\\]]", "h]", true),
            ("h[ab", "hb", true),
            ("\\*", "a", false),
            ("a\\", "a\\", true),
            ("**", "", false),
        ] {
            let matched = matches(pattern.as_bytes(), text.as_bytes(), Case::Sensitive);
            assert_eq!(matched, expected, "{pattern} on {text}");
        }
        assert!(matches(b"H[A-F]*", b"hello", Case::Ignored) && selects(b"*", b""));
    }

    #[test]
    fn many_stars_do_not_take_exponential_time() {
        let pattern = "a*".repeat(500) + "b";
        assert!(!matches(pattern.as_bytes(), &[b'a'; 2000], Case::Sensitive));
    }
}
