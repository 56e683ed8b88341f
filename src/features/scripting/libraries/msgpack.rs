//! `cmsgpack`: MessagePack, without the binary and extension types, which Redis refuses too.

use std::ffi::c_int;

use super::Function::Buffered;
use super::c_numbers::truncate;
use super::{
    CheckedStack, Level, Library, LibraryError, Scratch, Shape, Value, append, array_position,
};

pub static LIBRARY: Library = Library {
    name: "cmsgpack",
    functions: &[
        (c"pack", Buffered(pack)),
        (c"unpack", Buffered(|stack, scratch| unpack(stack, scratch, 0, 0))),
        (c"unpack_one", Buffered(unpack_one)),
        (c"unpack_limit", Buffered(unpack_limit)),
    ],
    constants: &[
        (c"_NAME", Value::String(b"cmsgpack")),
        (c"_VERSION", Value::String(b"lua-cmsgpack 0.4.0")),
    ],
};

/// A table inside this many others is packed as nil, which ends every cycle.
const PACK_DEPTH_MAX: c_int = 16;
/// A table, a key, its value, and a copy of the key.
const SLOTS_PER_TABLE: c_int = 4;

// The first byte of each type. Wider forms of a type follow the one named here.
const SHORT_MAP: u8 = 0x80;
const SHORT_ARRAY: u8 = 0x90;
const SHORT_STRING: u8 = 0xa0;
const NIL: u8 = 0xc0;
const FALSE: u8 = 0xc2;
const TRUE: u8 = 0xc3;
const FLOAT: u8 = 0xca;
const DOUBLE: u8 = 0xcb;
const UNSIGNED_8: u8 = 0xcc;
const SIGNED_8: u8 = 0xd0;
const SIGNED_64: u8 = 0xd3;
const STRING_8: u8 = 0xd9;
const ARRAY_16: u8 = 0xdc;
const MAP_16: u8 = 0xde;
const SMALL_NEGATIVE: u8 = 0xe0;

/// `pack(value...)`: the values, one after another.
fn pack(
    stack: &mut CheckedStack,
    Scratch { bytes: packed, .. }: &mut Scratch,
) -> Result<(), LibraryError> {
    if stack.argument_count() == 0 {
        return Err(LibraryError::in_argument(0, "MessagePack pack needs input."));
    }
    if !stack.reserve(SLOTS_PER_TABLE * (PACK_DEPTH_MAX + 1)) {
        return Err(LibraryError::in_argument(0, "Too many arguments for MessagePack pack."));
    }
    for position in 1..=stack.argument_count() {
        stack.push_argument(position);
        pack_top(stack, packed, 0)?;
    }
    stack.push(Value::String(packed));
    Ok(())
}

/// Packs the top value and pops it.
fn pack_top(
    stack: &mut CheckedStack,
    packed: &mut Vec<u8>,
    depth: c_int,
) -> Result<(), LibraryError> {
    match stack.peek(0) {
        Value::Boolean(truth) => append(packed, &[if truth { TRUE } else { FALSE }])?,
        Value::Number(number) => pack_number(packed, number)?,
        Value::String(bytes) => {
            match bytes.len() as u64 {
                len @ ..32 => append(packed, &[SHORT_STRING | len as u8])?,
                len => pack_unsigned(packed, STRING_8, 1, len)?,
            }
            append(packed, bytes)?;
        }
        Value::Table if depth < PACK_DEPTH_MAX => pack_table(stack, packed, depth + 1)?,
        _ => append(packed, &[NIL])?,
    }
    stack.pop(1);
    Ok(())
}

fn pack_table(
    stack: &mut CheckedStack,
    packed: &mut Vec<u8>,
    depth: c_int,
) -> Result<(), LibraryError> {
    let (mut len, mut last_position) = (0, 0);
    stack.push(Value::Nil);
    while stack.next_field() {
        stack.pop(1);
        len += 1;
        last_position = last_position.max(array_position(stack.peek(0)).unwrap_or(usize::MAX));
    }
    let is_array = last_position == len;
    let (short, long) = if is_array { (SHORT_ARRAY, ARRAY_16) } else { (SHORT_MAP, MAP_16) };
    match len {
        ..16 => append(packed, &[short | len as u8])?,
        _ => pack_unsigned(packed, long, 2, len as u64)?,
    }
    if is_array {
        for position in 1..=len {
            stack.push_element(position);
            pack_top(stack, packed, depth)?;
        }
    } else {
        stack.push(Value::Nil);
        while stack.next_field() {
            stack.push_copy(1);
            pack_top(stack, packed, depth)?;
            pack_top(stack, packed, depth)?;
        }
    }
    Ok(())
}

fn pack_number(packed: &mut Vec<u8>, number: f64) -> Result<(), LibraryError> {
    let integer = truncate(number);
    if integer as f64 != number {
        return match number as f32 {
            float if f64::from(float) == number => tagged(packed, FLOAT, 4, float.to_bits().into()),
            _ => tagged(packed, DOUBLE, 8, number.to_bits()),
        };
    }
    match integer {
        -32..128 => append(packed, &[integer as u8]),
        128.. => pack_unsigned(packed, UNSIGNED_8, 1, integer as u64),
        _ => {
            let width = width_for(!integer as u64 * 2);
            tagged(packed, SIGNED_8 + width.ilog2() as u8, width, integer as u64)
        }
    }
}

/// Picks the narrowest form that fits, of a type whose first form has `tag` and `width_min` bytes.
fn pack_unsigned(
    packed: &mut Vec<u8>,
    tag: u8,
    width_min: usize,
    bits: u64,
) -> Result<(), LibraryError> {
    let width = width_for(bits).max(width_min);
    tagged(packed, tag + (width / width_min).ilog2() as u8, width, bits)
}

/// 1, 2, 4 or 8 bytes.
fn width_for(bits: u64) -> usize {
    (8 - bits.leading_zeros() as usize / 8).next_power_of_two()
}

fn tagged(packed: &mut Vec<u8>, tag: u8, width: usize, bits: u64) -> Result<(), LibraryError> {
    packed.push(tag);
    append(packed, &bits.to_be_bytes()[8 - width..])
}

/// `unpack_one(data [, offset])`.
fn unpack_one(stack: &mut CheckedStack, scratch: &mut Scratch) -> Result<(), LibraryError> {
    let offset = stack.integer_argument(2, Some(0))?;
    unpack(stack, scratch, 1, offset as i32)
}

/// `unpack_limit(data, limit [, offset])`.
fn unpack_limit(stack: &mut CheckedStack, scratch: &mut Scratch) -> Result<(), LibraryError> {
    let (limit, offset) = (stack.integer_argument(2, None)?, stack.integer_argument(3, Some(0))?);
    unpack(stack, scratch, limit as i32, offset as i32)
}

/// Gives the offset to go on from (-1 at the end) and up to `limit` values; or, with neither a
/// limit nor an offset, just all the values.
fn unpack(
    stack: &mut CheckedStack,
    scratch: &mut Scratch,
    limit: i32,
    offset: i32,
) -> Result<(), LibraryError> {
    let data = stack.string_argument(1)?;
    let len = data.len();
    if offset < 0 || limit < 0 {
        // Redis prints the length in place of the limit.
        let message =
            format!("Invalid request to unpack with offset of {offset} and limit of {len}.");
        return Err(LibraryError::new(message));
    }
    let Some(rest) = data.get(offset as usize..) else {
        return Err(LibraryError::new(format!(
            "Start offset {offset} greater than input length {len}."
        )));
    };
    let mut input = Input(rest);
    let wants_all = limit == 0 && offset == 0;
    while !input.0.is_empty() && (wants_all || stack.result_count() < limit) {
        unpack_value(stack, &mut scratch.levels, &mut input)?;
    }
    if !wants_all {
        let next = if input.0.is_empty() { -1.0 } else { (len - input.0.len()) as f64 };
        stack.push(Value::Number(next));
        stack.move_to_front();
    }
    Ok(())
}

/// Tables grow as their elements arrive, so a forged length allocates nothing.
fn unpack_value(
    stack: &mut CheckedStack,
    levels: &mut Vec<Level>,
    input: &mut Input,
) -> Result<(), LibraryError> {
    loop {
        // One more than the value needs, for the offset that may follow it.
        if !stack.reserve(2) {
            return Err(LibraryError::new(
                "stack overflow (too many return values at once; \
                 use unpack_one or unpack_limit instead.)",
            ));
        }
        match input.item()? {
            Item::Scalar(value) => stack.push(value),
            Item::Table(level) => {
                stack.push(Value::Table);
                if level.len > 0 {
                    levels.push(level);
                    continue;
                }
            }
        }
        loop {
            let Some(level) = levels.last_mut() else { return Ok(()) };
            level.done += 1;
            match level.shape {
                Shape::Array => stack.set_element(level.done),
                Shape::Map if level.done % 2 == 0 => stack.set_field(),
                Shape::Map => {}
            }
            if level.done < level.len {
                break;
            }
            levels.pop();
        }
    }
}

enum Item<'a> {
    Scalar(Value<'a>),
    /// A map's length counts keys and values.
    Table(Level),
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8], LibraryError> {
        self.0.split_off(..len).ok_or_else(|| LibraryError::new("Missing bytes in input."))
    }

    /// An integer of `1 << width_log` bytes.
    fn unsigned(&mut self, width_log: u8) -> Result<u64, LibraryError> {
        Ok(self.take(1 << width_log)?.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)))
    }

    fn item(&mut self) -> Result<Item<'a>, LibraryError> {
        let table = |shape, len: u64| Ok(Item::Table(Level::new(shape, len as usize)));
        let tag = self.take(1)?[0];
        Ok(Item::Scalar(match tag {
            ..SHORT_MAP | SMALL_NEGATIVE.. => Value::Number((tag as i8).into()),
            SHORT_MAP..SHORT_ARRAY => return table(Shape::Map, u64::from(tag - SHORT_MAP) * 2),
            SHORT_ARRAY..SHORT_STRING => return table(Shape::Array, (tag - SHORT_ARRAY).into()),
            SHORT_STRING..NIL => Value::String(self.take((tag - SHORT_STRING).into())?),
            NIL => Value::Nil,
            FALSE | TRUE => Value::Boolean(tag == TRUE),
            FLOAT => Value::Number(f32::from_bits(self.unsigned(2)? as u32).into()),
            DOUBLE => Value::Number(f64::from_bits(self.unsigned(3)?)),
            // As in Redis, the upper half of the 64-bit range comes out negative.
            UNSIGNED_8..SIGNED_8 => Value::Number(self.unsigned(tag - UNSIGNED_8)? as i64 as f64),
            SIGNED_8..=SIGNED_64 => {
                let unused = 64 - (8 << (tag - SIGNED_8));
                Value::Number(((self.unsigned(tag - SIGNED_8)? << unused) as i64 >> unused) as f64)
            }
            STRING_8..ARRAY_16 => {
                let len = self.unsigned(tag - STRING_8)?;
                Value::String(self.take(len as usize)?)
            }
            ARRAY_16..MAP_16 => return table(Shape::Array, self.unsigned(tag - ARRAY_16 + 1)?),
            MAP_16..SMALL_NEGATIVE => {
                return table(Shape::Map, self.unsigned(tag - MAP_16 + 1)? * 2);
            }
            _ => return Err(LibraryError::new("Bad data format in input.")),
        }))
    }
}
