//! BITFIELD: integers of any width up to 64 bits, at any offset in a string.

use super::{BitError, bits, edit_bits, parse_offset};
use crate::command::prelude::*;

/// What becomes of a value that its field cannot hold.
#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
struct Field {
    signed: bool,
    width: u32,
    offset: usize,
}

impl Field {
    fn parse(kind: &[u8], offset: &[u8], db: &Db) -> Result<Self, BitError> {
        let (signed, width) = match kind.split_first().map(|(sign, rest)| (sign, rest.integer())) {
            Some((b'i', Ok(width @ 1..=64))) => (true, width),
            Some((b'u', Ok(width @ 1..=63))) => (false, width),
            _ => return Err(BitError::FieldType),
        };
        let offset = match offset.strip_prefix(b"#") {
            Some(index) => parse_offset(index, width, db)?,
            None => parse_offset(offset, 1, db)?,
        };
        Ok(Self { signed, width: width as u32, offset })
    }

    /// The value that the low bits of `raw` stand for.
    fn interpret(self, raw: u64) -> i64 {
        let spare = u64::BITS - self.width;
        let top = raw << spare;
        if self.signed { top.cast_signed() >> spare } else { (top >> spare).cast_signed() }
    }

    fn read(self, bytes: &[u8]) -> i64 {
        self.interpret(bits::field(bytes, self.offset, self.width))
    }

    fn fit(self, exact: i128, overflow: Overflow) -> Option<i64> {
        let max = (1 << (self.width - u32::from(self.signed))) - 1;
        let nearest = exact.clamp(if self.signed { !max } else { 0 }, max);
        match overflow {
            Overflow::Wrap => Some(self.interpret(exact as u64)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == exact).then_some(nearest as i64),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Opcode {
    Get,
    Set,
    IncrBy,
}

struct Operation {
    verb: Opcode,
    field: Field,
    operand: i64,
    overflow: Overflow,
}

impl Operation {
    /// Replies, and says whether the field changed.
    fn apply(&self, bytes: &mut [u8], reply: &mut Reply) -> bool {
        let Self { verb, field, operand, overflow } = *self;
        let old = field.read(bytes);
        let exact = match verb {
            Opcode::Get => {
                reply.integer(old);
                return false;
            }
            Opcode::Set if field.signed => operand.into(),
            // So a negative value saturates at the top, as in Redis.
            Opcode::Set => operand.cast_unsigned().into(),
            Opcode::IncrBy => i128::from(old) + i128::from(operand),
        };
        let Some(new) = field.fit(exact, overflow) else {
            reply.null();
            return false;
        };
        bits::set_field(bytes, field.offset, field.width, new.cast_unsigned());
        reply.integer(if verb == Opcode::Set { old } else { new });
        new != old
    }
}

fn parse_operations(args: &Args, db: &Db) -> CommandResult<Vec<Operation>> {
    use Overflow::*;
    let (mut operations, mut overflow) = (Vec::new(), Wrap);
    let mut rest = args.from(2);
    while let Some(word) = rest.next() {
        let mut next = || rest.next().ok_or(ClientError::Syntax);
        if word.is("overflow") {
            let chosen = next()?.one_of(&[("wrap", Wrap), ("sat", Saturate), ("fail", Fail)]);
            overflow = chosen.ok_or(BitError::OverflowType)?;
            continue;
        }
        let verb =
            word.one_of(&[("get", Opcode::Get), ("set", Opcode::Set), ("incrby", Opcode::IncrBy)]);
        let (verb, kind, offset) = (verb.ok_or(ClientError::Syntax)?, next()?, next()?);
        let operand = (verb != Opcode::Get).then(next).transpose()?;
        let field = Field::parse(kind, offset, db)?;
        let operand = operand.map_or(Ok(0), Arg::integer)?;
        operations.push(Operation { verb, field, operand, overflow });
    }
    Ok(operations)
}

/// Whether the arguments are well-formed GET and OVERFLOW clauses, and nothing else.
pub fn only_reads(args: &Args) -> bool {
    let mut rest = args.from(2);
    while let Some(word) = rest.next() {
        let operands = word.one_of(&[("get", 2), ("overflow", 1)]);
        if operands.and_then(|count| rest.nth(count - 1)).is_none() {
            return false;
        }
    }
    true
}

pub fn bitfield(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let operations = parse_operations(args, db)?;
    let writes = operations.iter().filter(|operation| operation.verb != Opcode::Get);
    let Some(len_bits) = writes.map(|write| write.field.offset + write.field.width as usize).max()
    else {
        return read_fields(db, &args[1], &operations, reply);
    };
    reply.array(operations.len());
    edit_bits(db.edit(&args[1]).buffer()?, len_bits, |bytes| {
        operations.iter().filter(|operation| operation.apply(bytes, reply)).count()
    })
}

pub fn bitfield_ro(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let operations = parse_operations(args, db)?;
    if !only_reads(args) {
        return Err(BitError::OnlyGet.into());
    }
    read_fields(db, &args[1], &operations, reply)
}

fn read_fields(db: &mut Db, key: &[u8], gets: &[Operation], reply: &mut Reply) -> CommandResult {
    let bytes = db.read_string(key)?.unwrap_or(Text::Bytes(b"")).bytes();
    reply.array(gets.len());
    gets.iter().for_each(|get| reply.integer(get.field.read(&bytes)));
    Ok(())
}
