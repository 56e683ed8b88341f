//! `bit`: operations on numbers taken as signed 32-bit integers.

use std::ffi::c_int;

use super::Function::Plain;
use super::{CheckedStack, Library, LibraryError, Value};

pub static LIBRARY: Library = Library {
    name: "bit",
    functions: &[
        (c"tobit", Plain(|stack| unary(stack, |bits| bits))),
        (c"bnot", Plain(|stack| unary(stack, |bits| !bits))),
        (c"bswap", Plain(|stack| unary(stack, i32::swap_bytes))),
        (c"band", Plain(|stack| fold(stack, |left, right| left & right))),
        (c"bor", Plain(|stack| fold(stack, |left, right| left | right))),
        (c"bxor", Plain(|stack| fold(stack, |left, right| left ^ right))),
        (c"lshift", Plain(|stack| shift(stack, i32::wrapping_shl))),
        (c"rshift", Plain(|stack| shift(stack, |bits, by| (bits as u32).wrapping_shr(by) as i32))),
        (c"arshift", Plain(|stack| shift(stack, i32::wrapping_shr))),
        (c"rol", Plain(|stack| shift(stack, i32::rotate_left))),
        (c"ror", Plain(|stack| shift(stack, i32::rotate_right))),
        (c"tohex", Plain(to_hex)),
    ],
    constants: &[],
};

/// Rounds half to even and wraps. Adding 1.5 × 2^52 leaves just that in the mantissa's low bits.
fn operand(stack: &CheckedStack, position: c_int) -> Result<i32, LibraryError> {
    const ALIGNER: f64 = (3u64 << 51) as f64;
    Ok((stack.number_argument(position)? + ALIGNER).to_bits() as i32)
}

fn unary(stack: &mut CheckedStack, operation: impl Fn(i32) -> i32) -> Result<(), LibraryError> {
    stack.push(Value::Number(operation(operand(stack, 1)?).into()));
    Ok(())
}

/// Goes from the last argument back, which decides which of several bad ones is blamed.
fn fold(stack: &mut CheckedStack, operation: impl Fn(i32, i32) -> i32) -> Result<(), LibraryError> {
    let mut bits = operand(stack, 1)?;
    for position in (2..=stack.argument_count()).rev() {
        bits = operation(bits, operand(stack, position)?);
    }
    stack.push(Value::Number(bits.into()));
    Ok(())
}

fn shift(
    stack: &mut CheckedStack,
    operation: impl Fn(i32, u32) -> i32,
) -> Result<(), LibraryError> {
    let (bits, distance) = (operand(stack, 1)?, operand(stack, 2)?);
    stack.push(Value::Number(operation(bits, distance as u32).into()));
    Ok(())
}

/// `tohex(bits [, digits])`. A negative count asks for upper case.
fn to_hex(stack: &mut CheckedStack) -> Result<(), LibraryError> {
    let bits = operand(stack, 1)?;
    let count = if stack.argument_count() < 2 { 8 } else { operand(stack, 2)? };
    let alphabet = if count < 0 { b"0123456789ABCDEF" } else { b"0123456789abcdef" };
    let digits: [u8; 8] = std::array::from_fn(|at| alphabet[(bits >> (28 - 4 * at)) as usize & 15]);
    stack.push(Value::String(&digits[8 - count.unsigned_abs().min(8) as usize..]));
    Ok(())
}
