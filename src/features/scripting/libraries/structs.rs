//! `struct`: C-like records, described by a format string.

use super::Function::{Buffered, Plain};
use super::c_numbers::{low_bits, truncate};
use super::{CheckedStack, Library, LibraryError, Scratch, Value, append};

pub static LIBRARY: Library = Library {
    name: "struct",
    functions: &[(c"pack", Buffered(pack)), (c"unpack", Plain(unpack)), (c"size", Plain(size))],
    constants: &[],
};

const INTEGER_BYTES_MAX: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Double,
    Padding,
    /// Of a fixed size; or, with a size of 0, of whatever size the data has.
    Chars,
    /// A string and a NUL.
    Terminated,
    /// Any other character: a change of byte order or alignment, or a mistake.
    Directive(u8),
}

struct Format<'a> {
    rest: &'a [u8],
    big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn first_argument(stack: &mut CheckedStack<'a>) -> Result<Self, LibraryError> {
        let rest = stack.terminated_argument(1)?;
        Ok(Self { rest, big_endian: cfg!(target_endian = "big"), alignment: 1 })
    }

    /// The next field and its size.
    fn next(&mut self) -> Result<Option<(Kind, usize)>, LibraryError> {
        let [letter @ 1..=u8::MAX, ref rest @ ..] = *self.rest else { return Ok(None) };
        self.rest = rest;
        let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
        Ok(Some(match letter {
            b'b' | b'B' => (integer, 1),
            b'h' | b'H' => (integer, 2),
            b'l' | b'L' | b'T' => (integer, 8),
            b'i' | b'I' => match self.count(4)? {
                size @ ..=INTEGER_BYTES_MAX => (integer, size),
                size => {
                    return Err(LibraryError::new(format!(
                        "integral size {size} is larger than limit of {INTEGER_BYTES_MAX}"
                    )));
                }
            },
            b'f' => (Kind::Float, 4),
            b'd' => (Kind::Double, 8),
            b'x' => (Kind::Padding, 1),
            b'c' => (Kind::Chars, self.count(1)?),
            b's' => (Kind::Terminated, 0),
            _ => (Kind::Directive(letter), 0),
        }))
    }

    fn count(&mut self, default: usize) -> Result<usize, LibraryError> {
        let len = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let (digits, rest) = self.rest.split_at(len);
        self.rest = rest;
        let extend = |sum: i32, digit: &u8| sum.checked_mul(10)?.checked_add((digit - b'0').into());
        match digits.iter().try_fold(0, extend) {
            _ if digits.is_empty() => Ok(default),
            Some(count) => Ok(count as usize),
            None => Err(LibraryError::new("integral size overflow")),
        }
    }

    fn apply_directive(&mut self, directive: u8) -> Result<(), LibraryError> {
        match directive {
            b' ' => {}
            b'>' | b'<' => self.big_endian = directive == b'>',
            b'!' => match self.count(NATIVE_ALIGNMENT)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => {
                    return Err(LibraryError::new(format!(
                        "alignment {other} is not a power of 2"
                    )));
                }
            },
            other => {
                let message = format!("invalid format option '{}'", char::from(other));
                return Err(LibraryError::in_argument(1, message));
            }
        }
        Ok(())
    }

    /// The bytes to skip at `offset` before a field.
    fn gap(&self, offset: usize, kind: Kind, size: usize) -> usize {
        if size == 0 || kind == Kind::Chars {
            return 0;
        }
        let boundary = size.min(self.alignment);
        let mask = boundary - 1;
        (boundary - (offset & mask)) & mask
    }

    /// Bytes beyond the eighth are zero.
    fn write(&self, bits: u64, size: usize, record: &mut Vec<u8>) -> Result<(), LibraryError> {
        let mut bytes = [0; INTEGER_BYTES_MAX];
        bytes[..8].copy_from_slice(&bits.to_le_bytes());
        if self.big_endian {
            bytes[..size].reverse();
        }
        append(record, &bytes[..size])
    }

    /// The low 64 bits of a field.
    fn read(&self, field: &[u8]) -> u64 {
        let extend = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        if self.big_endian { field.iter().fold(0, extend) } else { field.iter().rfold(0, extend) }
    }
}

/// `pack(format, value...)`.
fn pack(
    stack: &mut CheckedStack,
    Scratch { bytes: record, .. }: &mut Scratch,
) -> Result<(), LibraryError> {
    let mut format = Format::first_argument(stack)?;
    let mut position = 1;
    while let Some((kind, size)) = format.next()? {
        append(record, &[0; INTEGER_BYTES_MAX][..format.gap(record.len(), kind, size)])?;
        if !matches!(kind, Kind::Padding | Kind::Directive(_)) {
            position += 1;
            if position > stack.argument_count() {
                let is_string = matches!(kind, Kind::Chars | Kind::Terminated);
                let expected = if is_string { "string" } else { "number" };
                return Err(LibraryError::in_argument(
                    position,
                    format!("{expected} expected, got nil"),
                ));
            }
        }
        let number = || stack.number_argument(position);
        match kind {
            Kind::Signed | Kind::Unsigned => format.write(low_bits(number()?), size, record)?,
            Kind::Float => format.write((number()? as f32).to_bits().into(), size, record)?,
            Kind::Double => format.write(number()?.to_bits(), size, record)?,
            Kind::Padding => append(record, &[0])?,
            Kind::Chars => {
                let text = stack.string_argument(position)?;
                let field = if size == 0 { Some(text) } else { text.get(..size) };
                // Redis blames the argument after the short one.
                let too_short = || LibraryError::in_argument(position + 1, "string too short");
                append(record, field.ok_or_else(too_short)?)?;
            }
            Kind::Terminated => append(record, stack.terminated_argument(position)?)?,
            Kind::Directive(directive) => format.apply_directive(directive)?,
        }
    }
    stack.push(Value::String(record));
    Ok(())
}

/// `unpack(format, data [, start])`: the values, then the position after them.
fn unpack(stack: &mut CheckedStack) -> Result<(), LibraryError> {
    let mut format = Format::first_argument(stack)?;
    let data = stack.string_argument(2)?;
    let start = stack.integer_argument(3, Some(1))? as usize;
    let mut offset = start
        .checked_sub(1)
        .ok_or_else(|| LibraryError::in_argument(3, "offset must be 1 or greater"))?;
    let field_at = |offset: usize, size: usize| {
        let field = data.get(offset..).and_then(|rest| rest.get(..size));
        field.ok_or_else(|| LibraryError::in_argument(2, "data string too short"))
    };
    while let Some((kind, size)) = format.next()? {
        offset = offset.saturating_add(format.gap(offset, kind, size));
        let mut field = field_at(offset, size)?;
        if !stack.reserve(2) {
            return Err(LibraryError::new("stack overflow (too many results)"));
        }
        match kind {
            Kind::Signed => stack.push(Value::Number(sign_extend(format.read(field), size) as f64)),
            Kind::Unsigned => stack.push(Value::Number(format.read(field) as f64)),
            Kind::Float => {
                stack.push(Value::Number(f32::from_bits(format.read(field) as u32).into()));
            }
            Kind::Double => stack.push(Value::Number(f64::from_bits(format.read(field)))),
            Kind::Padding => {}
            Kind::Chars => {
                if size == 0 {
                    field = field_at(offset, pop_size(stack)?)?;
                }
                stack.push(Value::String(field));
            }
            Kind::Terminated => {
                let len = memchr::memchr(0, &data[offset..]);
                let len = len.ok_or_else(|| LibraryError::new("unfinished string in data"))?;
                field = field_at(offset, len + 1)?;
                stack.push(Value::String(&field[..len]));
            }
            Kind::Directive(directive) => format.apply_directive(directive)?,
        }
        offset += field.len();
    }
    stack.push(Value::Number((offset + 1) as i64 as f64));
    Ok(())
}

fn sign_extend(bits: u64, size: usize) -> i64 {
    let unused = 64 - 8 * size.clamp(1, 8);
    (bits << unused) as i64 >> unused
}

/// `c0` takes its size from the value before it, which is then not a result.
fn pop_size(stack: &mut CheckedStack) -> Result<usize, LibraryError> {
    let size = (stack.result_count() > 0).then(|| stack.top_as_number()).flatten();
    let size = size.ok_or_else(|| LibraryError::new("format 'c0' needs a previous size"))?;
    stack.pop(1);
    Ok(truncate(size) as usize)
}

/// `size(format)`. Like Redis, it passes over letters and digits that it does not know.
fn size(stack: &mut CheckedStack) -> Result<(), LibraryError> {
    let mut format = Format::first_argument(stack)?;
    let mut total = 0;
    while let Some((kind, size)) = format.next()? {
        let unsized_option =
            |name| LibraryError::in_argument(1, format!("option '{name}' has no fixed size"));
        match kind {
            Kind::Terminated => return Err(unsized_option("s")),
            Kind::Chars if size == 0 => return Err(unsized_option("c0")),
            Kind::Directive(other) if !other.is_ascii_alphanumeric() => {
                format.apply_directive(other)?
            }
            _ => total += format.gap(total, kind, size) + size,
        }
    }
    stack.push(Value::Number(total as f64));
    Ok(())
}
