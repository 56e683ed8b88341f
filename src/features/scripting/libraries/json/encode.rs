//! `cjson.encode`. Each open table is on Lua's stack, an object with its current key above it.

use super::{Settings, Switch, exactly_one_argument};
use crate::features::scripting::libraries::{
    CheckedStack, Level, LibraryError, Scratch, Shape, Value, append, array_position, c_numbers,
};

/// For each byte, the letter that follows the backslash in its escape; 0 if it needs none.
const ESCAPES: [u8; 256] = {
    let mut letters = [0; 256];
    let mut byte = 0;
    while byte < letters.len() {
        letters[byte] = match byte as u8 {
            0x08 => b'b',
            b'\t' => b't',
            b'\n' => b'n',
            0x0c => b'f',
            b'\r' => b'r',
            itself @ (b'"' | b'/' | b'\\') => itself,
            ..b' ' | 0x7f => b'u',
            _ => 0,
        };
        byte += 1;
    }
    letters
};

pub fn encode(
    stack: &mut CheckedStack,
    Scratch { bytes, levels }: &mut Scratch,
) -> Result<(), LibraryError> {
    exactly_one_argument(stack)?;
    let mut encoder = Encoder { settings: Settings::of(stack), text: bytes, levels };
    stack.push_argument(1);
    loop {
        encoder.begin_value(stack)?;
        if !encoder.find_next_value(stack)? {
            break;
        }
    }
    stack.push(Value::String(encoder.text));
    if encoder.settings.keep_buffer == Switch::Off {
        *bytes = Vec::new();
    }
    Ok(())
}

struct Encoder<'a> {
    settings: Settings,
    text: &'a mut Vec<u8>,
    levels: &'a mut Vec<Level>,
}

impl Encoder<'_> {
    /// Writes and pops the top value, or opens it if it is a table.
    fn begin_value(&mut self, stack: &mut CheckedStack) -> Result<(), LibraryError> {
        match stack.peek(0) {
            Value::Nil | Value::Null => append(self.text, b"null")?,
            Value::Boolean(truth) => append(self.text, if truth { b"true" } else { b"false" })?,
            Value::Number(number) => self.number(number)?,
            Value::String(bytes) => self.string(bytes)?,
            Value::Table => return self.open_table(stack),
            other @ Value::Opaque(_) => return Err(refusal(other, "type not supported")),
        }
        stack.pop(1);
        Ok(())
    }

    fn open_table(&mut self, stack: &mut CheckedStack) -> Result<(), LibraryError> {
        let depth = self.levels.len() + 1;
        if depth > self.settings.encode_depth as usize || !stack.reserve(3) {
            return Err(LibraryError::new(format!(
                "Cannot serialise, excessive nesting ({depth})"
            )));
        }
        if let len @ 1.. = self.array_len(stack)? {
            self.levels.push(Level::new(Shape::Array, len));
            return append(self.text, b"[");
        }
        self.levels.push(Level::new(Shape::Map, 0));
        stack.push(Value::Nil);
        append(self.text, b"{")
    }

    /// The last position of the table on top, or 0 if it is to be an object.
    fn array_len(&self, stack: &mut CheckedStack) -> Result<usize, LibraryError> {
        let (mut count, mut len) = (0, 0);
        stack.push(Value::Nil);
        while stack.next_field() {
            let Some(position) = array_position(stack.peek(1)) else {
                stack.pop(2);
                return Ok(0);
            };
            stack.pop(1);
            (count, len) = (count + 1, position.max(len));
        }
        let Settings { sparse_ratio, sparse_safe, convert_sparse, .. } = self.settings;
        if sparse_ratio == 0 || len <= (count * sparse_ratio as usize).max(sparse_safe as usize) {
            Ok(len)
        } else if convert_sparse == Switch::On {
            Ok(0)
        } else {
            Err(refusal(Value::Table, "excessively sparse array"))
        }
    }

    /// Closes finished tables, then pushes the next value and writes what goes before it.
    fn find_next_value(&mut self, stack: &mut CheckedStack) -> Result<bool, LibraryError> {
        while let Some(level) = self.levels.last_mut() {
            let is_array = level.shape == Shape::Array;
            if if is_array { level.done < level.len } else { stack.next_field() } {
                level.done += 1;
                if level.done > 1 {
                    append(self.text, b",")?;
                }
                if is_array {
                    stack.push_element(level.done);
                } else {
                    self.key(stack.peek(1))?;
                }
                return Ok(true);
            }
            append(self.text, if is_array { b"]" } else { b"}" })?;
            stack.pop(1);
            self.levels.pop();
        }
        Ok(false)
    }

    fn key(&mut self, key: Value) -> Result<(), LibraryError> {
        match key {
            Value::String(bytes) => self.string(bytes)?,
            Value::Number(number) => {
                self.text.push(b'"');
                self.number(number)?;
                self.text.push(b'"');
            }
            other => return Err(refusal(other, "table key must be a number or string")),
        }
        append(self.text, b":")
    }

    fn number(&mut self, number: f64) -> Result<(), LibraryError> {
        match self.settings.encode_non_finite {
            Switch::Off if !number.is_finite() => {
                Err(refusal(Value::Number(number), "must not be NaN or Inf"))
            }
            Switch::Null if !number.is_finite() => append(self.text, b"null"),
            _ if number.is_nan() => append(self.text, b"nan"),
            _ => {
                c_numbers::print(number, self.settings.digits, self.text);
                Ok(())
            }
        }
    }

    fn string(&mut self, mut rest: &[u8]) -> Result<(), LibraryError> {
        self.text.push(b'"');
        while let Some(at) = rest.iter().position(|&byte| ESCAPES[usize::from(byte)] != 0) {
            append(self.text, &rest[..at])?;
            let byte = usize::from(rest[at]);
            self.text.extend_from_slice(&[b'\\', ESCAPES[byte]]);
            if ESCAPES[byte] == b'u' {
                let digits = [0, 0, byte >> 4, byte & 15];
                self.text.extend(digits.map(|digit| b"0123456789abcdef"[digit]));
            }
            rest = &rest[at + 1..];
        }
        append(self.text, rest)?;
        append(self.text, b"\"")
    }
}

fn refusal(value: Value, reason: &str) -> LibraryError {
    LibraryError::new(format!("Cannot serialise {}: {reason}", value.type_name()))
}
