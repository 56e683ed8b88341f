//! Splitting a line into words, for inline commands and config files.
//!
//! Double quotes take C's escapes and `\xHH`; single quotes take only `\'`. A closing quote must
//! end its word.

use shardis_shard::command::OwnedArgs;

/// The words, unless the quotes are unbalanced.
pub fn split_words(mut line: &[u8]) -> Option<OwnedArgs> {
    let (mut words, mut word) = (OwnedArgs::default(), Vec::new());
    loop {
        line = &line[line.iter().take_while(|&&byte| is_space(byte)).count()..];
        if line.is_empty() {
            return Some(words);
        }
        let bare_len = line.iter().take_while(|byte| !b" \t\r\n\"'".contains(byte)).count();
        word.extend_from_slice(&line[..bare_len]);
        line = match &line[bare_len..] {
            [quote @ (b'"' | b'\''), rest @ ..] => unquote(*quote, rest, &mut word)?,
            rest => rest,
        };
        words.push(&word);
        word.clear();
    }
}

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

/// Reads up to the closing quote and returns what follows it.
fn unquote<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, rest) = match text {
            [] => return None,
            [byte, rest @ ..] if *byte == quote => {
                return rest.first().is_none_or(|&next| is_space(next)).then_some(rest);
            }
            [b'\\', escaped, rest @ ..] if *escaped == quote => (quote, rest),
            [b'\\', b'x', high, low, rest @ ..]
                if quote == b'"' && high.is_ascii_hexdigit() && low.is_ascii_hexdigit() =>
            {
                (hex(high)? << 4 | hex(low)?, rest)
            }
            [b'\\', escaped, rest @ ..] if quote == b'"' => (unescape(*escaped), rest),
            [byte, rest @ ..] => (*byte, rest),
        };
        word.push(byte);
        text = rest;
    }
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}
