//! The parts of a file that are not keys.

use crate::DbIndex;
use crate::codec::Version;
use crate::codec::codes::opcode;
use crate::codec::output::{write_length, write_string};

pub const HEADER_BYTES: usize = 9;

pub fn header(version: Version) -> [u8; HEADER_BYTES] {
    match version {
        Version::V10 => *b"REDIS0010",
        Version::V11 => *b"REDIS0011",
        Version::V12 => *b"REDIS0012",
    }
}

/// A named fact about the file, such as `ctime`.
pub fn write_aux(name: &[u8], value: &[u8], out: &mut Vec<u8>) {
    out.push(opcode::AUX);
    write_string(name, out);
    write_string(value, out);
}

pub fn write_select_db(db: DbIndex, out: &mut Vec<u8>) {
    out.push(opcode::SELECT_DB);
    write_length(db.get() as u64, out);
}

/// How many keys the selected database has, so that a loader can size its tables.
pub fn write_resize_db(keys: usize, keys_with_deadline: usize, out: &mut Vec<u8>) {
    out.push(opcode::RESIZE_DB);
    write_length(keys as u64, out);
    write_length(keys_with_deadline as u64, out);
}

/// A library of functions.
pub fn write_function(source: &[u8], out: &mut Vec<u8>) {
    out.push(opcode::FUNCTION);
    write_string(source, out);
}

/// The checksum, which covers this opcode, is to follow.
pub fn write_end(out: &mut Vec<u8>) {
    out.push(opcode::END);
}
