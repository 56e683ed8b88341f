//! Which value type reads each type code.

use crate::codec::codes::{MODULE_TYPES, opcode};
use crate::codec::{Cause, Dialect, Input, RecordType};
use crate::types::{Collection, ValueType, with_collection_type};

/// For each code, its meaning in each [`Dialect`].
type Table = [[Option<(ValueType, RecordType)>; 2]; 256];

static TABLE: Table = {
    let mut table = [[None; _]; _];
    let mut index = 0;
    while index < ValueType::ALL.len() {
        add(&mut table, ValueType::ALL[index]);
        index += 1;
    }
    table
};

const fn add(table: &mut Table, value_type: ValueType) {
    let mut record_types: &[RecordType] =
        with_collection_type!(value_type, T => T::RECORD_TYPES, String => &[RecordType::STRING]);
    while let [record_type, rest @ ..] = record_types {
        assert!(record_type.code < opcode::SLOT_IMPORT, "an RDB type code is an opcode");
        let mut dialect = 0;
        while dialect < table[0].len() {
            if !matches!(record_type.dialect, Some(only) if only as usize != dialect) {
                let place = &mut table[record_type.code as usize][dialect];
                assert!(place.is_none(), "two record types have one RDB type code");
                *place = Some((value_type, *record_type));
            }
            dialect += 1;
        }
        record_types = rest;
    }
}

#[inline]
pub(super) fn find(code: u8, dialect: Dialect) -> Option<(ValueType, RecordType)> {
    TABLE[usize::from(code)][dialect as usize]
}

/// The types of the value that `input` starts with.
#[inline]
pub(super) fn identify(
    code: u8,
    dialect: Dialect,
    input: &mut Input,
) -> Result<(ValueType, RecordType), Cause> {
    match find(code, dialect) {
        Some(types) => Ok(types),
        None if MODULE_TYPES.contains(&code) => Err(Cause::Module(input.length()?)),
        None => Err(Cause::UnknownType(code)),
    }
}
