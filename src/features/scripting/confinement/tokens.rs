//! Splits Lua 5.1 into tokens. On source that Lua accepts, it draws the same boundaries.

const KEYWORDS: [&str; 21] = [
    "and", "break", "do", "else", "elseif", "end", "false", "for", "function", "if", "in", "local",
    "nil", "not", "or", "repeat", "return", "then", "true", "until", "while",
];

/// Each comes before those that it starts with.
const SYMBOLS: [&str; 26] = [
    "...", "..", "==", "~=", "<=", ">=", ".", "=", "<", ">", "+", "-", "*", "/", "%", "^", "#",
    "(", ")", "{", "}", "[", "]", ";", ":", ",",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    Name(&'a [u8]),
    Keyword(&'static str),
    Symbol(&'static str),
    /// A string, with its value if that is spelt without escapes or long brackets.
    Text(Option<&'a [u8]>),
    /// With its spelling.
    Number(&'a [u8]),
    /// Beyond either end of the source.
    Nothing,
}

/// `None` for source that is not Lua, or has more than `count_max` tokens.
pub fn tokenize(mut source: &[u8], count_max: usize) -> Option<Vec<Token<'_>>> {
    let mut tokens = Vec::new();
    while tokens.len() <= count_max {
        let token;
        (token, source) = match source {
            [] => return Some(tokens),
            [b' ' | b'\t'..=b'\r', rest @ ..] => (None, rest),
            [b'-', b'-', rest @ ..] => match long_bracket_level(rest) {
                Some(level) => (None, after_long_bracket(rest, level)?),
                None => (None, skip(rest, |byte| !matches!(byte, b'\r' | b'\n'))),
            },
            _ => next_token(source).map(|(token, rest)| (Some(token), rest))?,
        };
        tokens.extend(token);
    }
    None
}

fn next_token(source: &[u8]) -> Option<(Token<'_>, &[u8])> {
    if let Some(level) = long_bracket_level(source) {
        return Some((Token::Text(None), after_long_bracket(source, level)?));
    }
    match source {
        [quote @ (b'"' | b'\''), rest @ ..] => {
            let mut len = 0;
            while rest.get(len)? != quote {
                len += if rest[len] == b'\\' { 2 } else { 1 };
            }
            let value = Some(&rest[..len]).filter(|spelling| !spelling.contains(&b'\\'));
            Some((Token::Text(value), &rest[len + 1..]))
        }
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            let rest = match skip(source, |byte| byte.is_ascii_digit() || byte == b'.') {
                [b'e' | b'E', b'+' | b'-', rest @ ..] | rest => rest,
            };
            let rest = skip(rest, is_in_name);
            Some((Token::Number(&source[..source.len() - rest.len()]), rest))
        }
        [first, ..] if is_in_name(*first) => {
            let (word, rest) = source.split_at(source.len() - skip(source, is_in_name).len());
            let keyword = KEYWORDS.into_iter().find(|keyword| keyword.as_bytes() == word);
            Some((keyword.map_or(Token::Name(word), Token::Keyword), rest))
        }
        _ => SYMBOLS.into_iter().find_map(|symbol| {
            Some((Token::Symbol(symbol), source.strip_prefix(symbol.as_bytes())?))
        }),
    }
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

fn skip(source: &[u8], is_skipped: impl Fn(u8) -> bool) -> &[u8] {
    &source[source.iter().take_while(|&&byte| is_skipped(byte)).count()..]
}

/// The number of `=` in the long bracket that opens `source`, if one does.
fn long_bracket_level(source: &[u8]) -> Option<usize> {
    let inside = source.strip_prefix(b"[")?;
    let rest = skip(inside, |byte| byte == b'=');
    rest.starts_with(b"[").then_some(inside.len() - rest.len())
}

fn after_long_bracket(source: &[u8], level: usize) -> Option<&[u8]> {
    let closing = format!("]{}]", "=".repeat(level));
    let inside = &source[level + 2..];
    Some(&inside[memchr::memmem::find(inside, closing.as_bytes())? + closing.len()..])
}
