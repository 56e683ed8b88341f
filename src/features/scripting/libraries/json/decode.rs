//! `cjson.decode`. Each open table is on Lua's stack, an object with its current key above it.
//!
//! The text ends at its first NUL. There always is one, so looking one byte ahead is safe.

use super::{Settings, Switch, exactly_one_argument};
use crate::features::scripting::libraries::{
    CheckedStack, Level, LibraryError, Scratch, Shape, Value, c_numbers,
};

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Open(Shape),
    Close(Shape),
    String,
    Number,
    Boolean,
    Null,
    Colon,
    Comma,
    End,
    Invalid(&'static str),
}

impl Token {
    /// As error messages call it.
    fn name(self) -> &'static str {
        match self {
            Self::Open(Shape::Map) => "T_OBJ_BEGIN",
            Self::Close(Shape::Map) => "T_OBJ_END",
            Self::Open(Shape::Array) => "T_ARR_BEGIN",
            Self::Close(Shape::Array) => "T_ARR_END",
            Self::String => "T_STRING",
            Self::Number => "T_NUMBER",
            Self::Boolean => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::Colon => "T_COLON",
            Self::Comma => "T_COMMA",
            Self::End => "T_END",
            Self::Invalid(reason) => reason,
        }
    }
}

pub fn decode(
    stack: &mut CheckedStack,
    Scratch { bytes, levels }: &mut Scratch,
) -> Result<(), LibraryError> {
    exactly_one_argument(stack)?;
    let text = stack.terminated_argument(1)?;
    if let [0, _, _, ..] | [_, 0, _, ..] = text {
        return Err(LibraryError::new("JSON parser does not support UTF-16 or UTF-32"));
    }
    let settings = Settings::of(stack);
    let mut parser = Parser { stack, settings, text, at: 0, token_at: 0, unescaped: bytes };
    let mut token = parser.token();
    loop {
        match token {
            Token::String | Token::Number | Token::Boolean | Token::Null => {}
            Token::Open(shape) => {
                parser.open_table(levels.len() + 1)?;
                token = parser.token();
                if token != Token::Close(shape) {
                    levels.push(Level::new(shape, 0));
                    token = parser.skip_key(shape, token)?;
                    continue;
                }
            }
            _ => return Err(parser.unexpected(token, "value")),
        }
        match parser.store_value(levels)? {
            Some(next) => token = next,
            None => return Ok(()),
        }
    }
}

struct Parser<'a, 'call> {
    stack: &'a mut CheckedStack<'call>,
    settings: Settings,
    text: &'call [u8],
    at: usize,
    /// Where the last token began, or went wrong.
    token_at: usize,
    unescaped: &'a mut Vec<u8>,
}

impl Parser<'_, '_> {
    fn open_table(&mut self, depth: usize) -> Result<(), LibraryError> {
        if depth > self.settings.decode_depth as usize || !self.stack.reserve(3) {
            let at = self.at;
            let message =
                format!("Found too many nested data structures ({depth}) at character {at}");
            return Err(LibraryError::new(message));
        }
        self.stack.push(Value::Table);
        Ok(())
    }

    /// Given the first token of a table's member, returns the first of its value.
    fn skip_key(&mut self, shape: Shape, token: Token) -> Result<Token, LibraryError> {
        match (shape, token) {
            (Shape::Array, _) => Ok(token),
            (Shape::Map, Token::String) => match self.token() {
                Token::Colon => Ok(self.token()),
                other => Err(self.unexpected(other, "colon")),
            },
            (Shape::Map, _) => Err(self.unexpected(token, "object key string")),
        }
    }

    /// Moves the finished value into its table, and so on with each table that then ends. Returns
    /// the first token of the next value, if there is one.
    fn store_value(&mut self, levels: &mut Vec<Level>) -> Result<Option<Token>, LibraryError> {
        while let Some(level) = levels.last_mut() {
            level.done += 1;
            let expected = match level.shape {
                Shape::Array => {
                    self.stack.set_element(level.done);
                    "comma or array end"
                }
                Shape::Map => {
                    self.stack.set_field();
                    "comma or object end"
                }
            };
            match self.token() {
                Token::Comma => {
                    let token = self.token();
                    return self.skip_key(level.shape, token).map(Some);
                }
                Token::Close(shape) if shape == level.shape => levels.pop(),
                other => return Err(self.unexpected(other, expected)),
            };
        }
        match self.token() {
            Token::End => Ok(None),
            other => Err(self.unexpected(other, "the end")),
        }
    }

    fn unexpected(&self, token: Token, expected: &str) -> LibraryError {
        let (found, position) = (token.name(), self.token_at + 1);
        LibraryError::new(format!("Expected {expected} but found {found} at character {position}"))
    }

    /// Reads a token, and pushes its value if it has one.
    fn token(&mut self) -> Token {
        while matches!(self.text[self.at], b' ' | b'\t' | b'\n' | b'\r') {
            self.at += 1;
        }
        self.token_at = self.at;
        let punctuation = match &self.text[self.at..] {
            [b'{', ..] => Token::Open(Shape::Map),
            [b'}', ..] => Token::Close(Shape::Map),
            [b'[', ..] => Token::Open(Shape::Array),
            [b']', ..] => Token::Close(Shape::Array),
            [b':', ..] => Token::Colon,
            [b',', ..] => Token::Comma,
            [0, ..] => return Token::End,
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => {
                return self.scalar(Token::Boolean, Value::Boolean(true), 4);
            }
            [b'f', b'a', b'l', b's', b'e', ..] => {
                return self.scalar(Token::Boolean, Value::Boolean(false), 5);
            }
            [b'n', b'u', b'l', b'l', ..] => return self.scalar(Token::Null, Value::Null, 4),
            rest => return self.number(rest),
        };
        self.at += 1;
        punctuation
    }

    fn scalar(&mut self, token: Token, value: Value, len: usize) -> Token {
        self.stack.push(value);
        self.at += len;
        token
    }

    fn number(&mut self, rest: &[u8]) -> Token {
        let is_lax = self.settings.lax_numbers == Switch::On;
        let is_allowed = match rest[0] {
            b'-' | b'0'..=b'9' => is_lax || !is_number_only_in_c(rest),
            _ if is_lax && is_number_only_in_c(rest) => true,
            _ => return Token::Invalid("invalid token"),
        };
        match c_numbers::read_prefix(rest).filter(|_| is_allowed) {
            Some((number, len)) => self.scalar(Token::Number, Value::Number(number), len),
            None => Token::Invalid("invalid number"),
        }
    }

    fn string(&mut self) -> Token {
        self.unescaped.clear();
        self.at += 1;
        let reason = loop {
            let rest = &self.text[self.at..];
            let len = memchr::memchr3(b'"', b'\\', 0, rest).expect("the text ends in a NUL");
            let (plain, rest) = rest.split_at(len);
            self.at += len;
            if rest[0] == b'"' && self.unescaped.is_empty() {
                return self.scalar(Token::String, Value::String(plain), 1);
            }
            self.unescaped.extend_from_slice(plain);
            let (character, len) = match *rest {
                [b'"', ..] => {
                    self.stack.push(Value::String(self.unescaped));
                    self.at += 1;
                    return Token::String;
                }
                [b'\\', itself @ (b'"' | b'\\' | b'/'), ..] => (itself.into(), 2),
                [b'\\', b'b', ..] => ('\x08', 2),
                [b'\\', b't', ..] => ('\t', 2),
                [b'\\', b'n', ..] => ('\n', 2),
                [b'\\', b'f', ..] => ('\x0c', 2),
                [b'\\', b'r', ..] => ('\r', 2),
                [b'\\', b'u', ..] => match unicode_escape(rest) {
                    Some(character) => (character, character.len_utf16() * CODE_UNIT_LEN),
                    None => break "invalid unicode escape code",
                },
                [b'\\', ..] => break "invalid escape code",
                _ => break "unexpected end of string",
            };
            self.unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            self.at += len;
        };
        self.token_at = self.at;
        Token::Invalid(reason)
    }
}

const CODE_UNIT_LEN: usize = r"\u0000".len();

/// The character that one `\uXXXX`, or a surrogate pair of them, stands for.
fn unicode_escape(text: &[u8]) -> Option<char> {
    let units = text.chunks_exact(CODE_UNIT_LEN).map_while(|escape| {
        let extend = |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16);
        escape.strip_prefix(br"\u")?.iter().try_fold(0u16, extend)
    });
    char::decode_utf16(units).next()?.ok()
}

/// A plus sign, a leading zero, hexadecimal, an infinity or NaN.
fn is_number_only_in_c(text: &[u8]) -> bool {
    match text.strip_prefix(b"-").unwrap_or(text) {
        [b'0', b'x' | b'X' | b'0'..=b'9', ..] => true,
        [word @ .., _] if word.len() >= 3 && word[0].is_ascii_alphabetic() => {
            word[..3].eq_ignore_ascii_case(b"inf") || word[..3].eq_ignore_ascii_case(b"nan")
        }
        _ => text[0] == b'+',
    }
}
