//! The ways in which arguments spell entry IDs and ranges of them.

use std::ops::RangeInclusive;

use super::whole;
use crate::command::prelude::*;
use crate::commands::scan::parse_cursor;
use crate::types::stream::StreamId;

const ID_BYTES_MAX: usize = 127;

client_errors! {
    pub enum IdError {
        Invalid => "ERR Invalid stream ID specified as stream command argument",
        Start => "ERR invalid start ID for the interval",
        End => "ERR invalid end ID for the interval",
    }
}

/// Each part of an ID is spelled as loosely as a SCAN cursor. Redis takes `-0` too.
fn number(digits: &[u8]) -> Result<u64, IdError> {
    parse_cursor(if digits == b"-0" { b"0" } else { digits }).map_err(|_| IdError::Invalid)
}

/// The time, and what follows its dash.
fn split(arg: &[u8]) -> Result<(u64, Option<&[u8]>), IdError> {
    if arg.len() > ID_BYTES_MAX {
        return Err(IdError::Invalid);
    }
    let mut parts = whole(arg).splitn(2, |&byte| byte == b'-');
    Ok((number(parts.next().unwrap_or_default())?, parts.next()))
}

fn with_default_sequence(arg: &[u8], default: u64) -> Result<StreamId, IdError> {
    let (ms, sequence) = split(arg)?;
    Ok(StreamId { ms, sequence: sequence.map_or(Ok(default), number)? })
}

/// `ms-sequence`, or `ms` for `ms-0`.
pub fn exact(arg: &[u8]) -> Result<StreamId, IdError> {
    with_default_sequence(arg, 0)
}

/// Parses all before any is used, so that a mistake leaves the command undone.
pub fn all_exact<'a>(
    args: impl Iterator<Item = &'a [u8]> + Clone,
) -> Result<impl Iterator<Item = StreamId>, IdError> {
    args.clone().try_for_each(|arg| exact(arg).map(drop))?;
    Ok(args.flat_map(exact))
}

/// An ID, or `-` or `+` for the lowest or highest.
pub fn loose(arg: &[u8], default_sequence: u64) -> Result<StreamId, IdError> {
    match arg {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => with_default_sequence(arg, default_sequence),
    }
}

/// The first ID in a range; `(` before an ID leaves that one out.
pub fn start(arg: &[u8]) -> Result<StreamId, IdError> {
    match arg.strip_prefix(b"(") {
        Some(id) => exact(id)?.successor().ok_or(IdError::Start),
        None => loose(arg, 0),
    }
}

pub fn range(first: &[u8], last: &[u8]) -> Result<RangeInclusive<StreamId>, IdError> {
    let first = start(first)?;
    let last = match last.strip_prefix(b"(") {
        Some(id) => with_default_sequence(id, u64::MAX)?.predecessor().ok_or(IdError::End)?,
        None => loose(last, u64::MAX)?,
    };
    Ok(first..=last)
}

/// The ID that XADD is asked to use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NewId {
    /// `*`
    Automatic,
    /// `ms-*`
    NextAt(u64),
    Exactly(StreamId),
}

impl NewId {
    #[inline]
    pub fn parse(arg: &[u8]) -> Result<Self, IdError> {
        if arg == b"*" {
            return Ok(Self::Automatic);
        }
        match split(arg)? {
            (ms, Some(b"*")) => Ok(Self::NextAt(ms)),
            _ => exact(arg).map(Self::Exactly),
        }
    }

    /// The ID itself, if it can be `lowest` or above.
    #[inline]
    pub fn resolve(self, lowest: StreamId, now_ms: u64) -> Option<StreamId> {
        let first_at = |ms| StreamId { ms, sequence: 0 }.max(lowest);
        match self {
            Self::Automatic => Some(first_at(now_ms)),
            Self::NextAt(ms) => Some(first_at(ms)).filter(|id| id.ms == ms),
            Self::Exactly(id) => Some(id).filter(|&id| id >= lowest),
        }
    }
}
