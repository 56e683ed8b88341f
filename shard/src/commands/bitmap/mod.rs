//! Strings as arrays of bits. Bit 0 is the most significant bit of the first byte.

mod bits;
mod field;

use std::ops::Range;

use super::options::index_range;
use crate::command::prelude::*;
use crate::commands::journal;
use crate::keyspace::{Edit, Ttl};
use crate::types::grow_buffer;

const READS: &[KeySpec] = &[KeySpec::at(1, &[Ro, Access])];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("setbit", Exactly(4), setbit)
        .about(Group::Bitmap, "2.2.0", "Sets or clears one bit, and gives its old value.")
        .syntax("key offset value")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(1, &[Rw, Access, Update])]),
    DataCommand::new("getbit", Exactly(3), getbit)
        .about(Group::Bitmap, "2.2.0", "Reads one bit.")
        .syntax("key offset")
        .flags(&[ReadOnly, Fast])
        .keys(READS),
    DataCommand::new("bitcount", AtLeast(2), bitcount)
        .about(Group::Bitmap, "2.6.0", "Counts the bits that are set.")
        .syntax("key [start end [BYTE | BIT]]")
        .flags(&[ReadOnly])
        .keys(READS),
    DataCommand::new("bitpos", AtLeast(3), bitpos)
        .about(Group::Bitmap, "2.8.7", "Finds the first bit that has a given value.")
        .syntax("key bit [start [end [BYTE | BIT]]]")
        .flags(&[ReadOnly])
        .keys(READS),
    DataCommand::new("bitop", AtLeast(4), bitop)
        .about(Group::Bitmap, "2.6.0", "Combines strings bit by bit and stores the result.")
        .syntax("<AND | OR | XOR | NOT> destination key [key ...]")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(2, &[Ow, Update]), KeySpec::rest(3, &[Ro, Access])]),
    DataCommand::new("bitfield", AtLeast(2), field::bitfield)
        .about(Group::Bitmap, "3.2.0", "Reads and changes integers packed into a string.")
        .syntax("key [GET type offset | SET type offset value | INCRBY type offset increment | OVERFLOW <WRAP | SAT | FAIL> ...]")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(1, &[Rw, Access, Update, VariableFlags])])
        .key_finder(|args, found| {
            found(1, if field::only_reads(args) { &[Ro, Access] } else { &[Rw, Access, Update] });
        }),
    DataCommand::new("bitfield_ro", AtLeast(2), field::bitfield_ro)
        .about(Group::Bitmap, "6.0.0", "Reads integers packed into a string.")
        .syntax("key [GET type offset ...]")
        .flags(&[ReadOnly, Fast])
        .keys(READS),
];

client_errors! {
    enum BitError {
        Offset => "ERR bit offset is not an integer or out of range",
        Value => "ERR bit is not an integer or out of range",
        Sought => "ERR The bit argument must be 1 or 0.",
        NotTakesOneKey => "ERR BITOP NOT must be called with a single source key.",
        FieldType => "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
        OverflowType => "ERR Invalid OVERFLOW type specified",
        OnlyGet => "ERR BITFIELD_RO only supports the GET subcommand",
    }
}

/// An offset in bits, from an argument that counts in steps of `step_bits`.
fn parse_offset(arg: &[u8], step_bits: i64, db: &Db) -> Result<usize, BitError> {
    let offset = arg.integer().ok().and_then(|steps| steps.checked_mul(step_bits));
    let offset = offset.and_then(|offset| usize::try_from(offset).ok());
    offset.filter(|offset| offset / 8 < journal::string_len_max(db)).ok_or(BitError::Offset)
}

fn parse_bit(number: i64) -> Option<bool> {
    matches!(number, 0 | 1).then_some(number == 1)
}

/// Lets `change` at a string of at least `len_bits`. It counts its writes that altered a bit.
fn edit_bits(
    mut buffer: Edit<Vec<u8>>,
    len_bits: usize,
    change: impl FnOnce(&mut [u8]) -> usize,
) -> CommandResult {
    let grows = len_bits.div_ceil(8) > buffer.len();
    grow_buffer(&mut buffer, len_bits.div_ceil(8));
    let changes = change(&mut buffer).max(grows.into());
    if changes > 0 {
        buffer.changed_by(Event::SetBit, changes);
    }
    Ok(())
}

fn setbit(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let offset = parse_offset(&args[2], 1, db)?;
    let bit = args[3].integer().ok().and_then(parse_bit).ok_or(BitError::Value)?;
    edit_bits(db.edit(&args[1]).buffer()?, offset + 1, |bytes| {
        let old = bits::get(bytes, offset);
        reply.flag(old);
        if old != bit {
            bits::flip(bytes, offset);
        }
        usize::from(old != bit)
    })
}

fn getbit(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let offset = parse_offset(&args[2], 1, db)?;
    reply.flag(db.read_string(&args[1])?.is_some_and(|text| bits::get(&text.bytes(), offset)));
    Ok(())
}

/// The part of a string that BITCOUNT or BITPOS looks at. Negative ends count from the back.
struct Window {
    start: i64,
    end: i64,
    unit_bits: usize,
}

impl Window {
    const WHOLE: Self = Self { start: 0, end: -1, unit_bits: 8 };

    fn parse_unit(arg: Option<&[u8]>) -> Result<usize, ClientError> {
        arg.map_or(Some(8), |arg| arg.one_of(&[("byte", 8), ("bit", 1)])).ok_or(ClientError::Syntax)
    }

    /// As in GETRANGE, a window that ends before the string still takes its first unit.
    fn bits_of(&self, bytes: &[u8]) -> Range<usize> {
        let len = bytes.len() * 8 / self.unit_bits;
        let units = index_range(self.start, self.end.max(-(len as i64)), len);
        units.start * self.unit_bits..units.end * self.unit_bits
    }
}

fn bitcount(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let window = match args.len() {
        2 => Window::WHOLE,
        4 | 5 => Window {
            start: args[2].integer()?,
            end: args[3].integer()?,
            unit_bits: Window::parse_unit(args.get(4))?,
        },
        _ => return Err(ClientError::Syntax.into()),
    };
    let bytes = db.read_string(&args[1])?.unwrap_or(Text::Bytes(b"")).bytes();
    let reversed = window.start < 0 && window.start > window.end;
    reply.count(if reversed { 0 } else { bits::count(&bytes, window.bits_of(&bytes)) });
    Ok(())
}

fn bitpos(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let sought = parse_bit(args[2].integer()?).ok_or(BitError::Sought)?;
    if args.len() > 6 {
        return Err(ClientError::Syntax.into());
    }
    let window = Window {
        start: args.get(3).map_or(Ok(0), Arg::integer)?,
        unit_bits: Window::parse_unit(args.get(5))?,
        end: args.get(4).map_or(Ok(-1), Arg::integer)?,
    };
    let found = match db.read_string(&args[1])?.map(Text::bytes) {
        None => (!sought).then_some(0),
        Some(bytes) => {
            let range = window.bits_of(&bytes);
            // Unless the client says where to stop, zeros follow the string.
            let ends_in_zeros = !sought && args.len() < 5 && !range.is_empty();
            bits::find(&bytes, range.clone(), sought).or(ends_in_zeros.then_some(range.end))
        }
    };
    reply.integer(found.map_or(-1, |offset| offset as i64));
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operator {
    And,
    Or,
    Xor,
    Not,
}

fn bitop(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    use Operator::*;
    let operator = args[1].one_of(&[("and", And), ("or", Or), ("xor", Xor), ("not", Not)]);
    let operator = operator.ok_or(ClientError::Syntax)?;
    if operator == Not && args.len() > 4 {
        return Err(BitError::NotTakesOneKey.into());
    }
    let mut result = db.read_string(&args[3])?.map_or(Vec::new(), |text| text.bytes().to_vec());
    match operator {
        And => fold_sources(db, args, &mut result, |byte, other| byte & other)?,
        Or => fold_sources(db, args, &mut result, |byte, other| byte | other)?,
        Xor => fold_sources(db, args, &mut result, |byte, other| byte ^ other)?,
        Not => result.iter_mut().for_each(|byte| *byte = !*byte),
    }
    reply.count(result.len());
    let mut destination = db.edit(&args[2]);
    if result.is_empty() {
        destination.remove(Event::Del);
    } else {
        destination.set_object(result, Ttl::Clear, Event::Set);
    }
    Ok(())
}

/// Combines `result` with each source after the first. A shorter string continues with zeros.
fn fold_sources(
    db: &mut Db,
    args: &Args,
    result: &mut Vec<u8>,
    combine: impl Fn(u8, u8) -> u8,
) -> Result<(), ClientError> {
    for key in args.from(4) {
        let source = db.read_string(key)?.unwrap_or(Text::Bytes(b"")).bytes();
        result.reserve_exact(source.len().saturating_sub(result.len()));
        result.resize(result.len().max(source.len()), 0);
        let (shared, beyond) = result.split_at_mut(source.len());
        shared.iter_mut().zip(&*source).for_each(|(byte, &other)| *byte = combine(*byte, other));
        beyond.iter_mut().for_each(|byte| *byte = combine(*byte, 0));
    }
    Ok(())
}
