//! The list commands.

pub mod ends;
pub mod inside;
pub mod moves;

use crate::command::prelude::*;
use crate::types::list::End;

const ENDS: &[(&str, End)] = &[("left", End::Head), ("right", End::Tail)];

fn parse_end(arg: &[u8]) -> Result<End, ClientError> {
    arg.one_of(ENDS).ok_or(ClientError::Syntax)
}

fn push_event(end: End) -> Event {
    if end == End::Head { Event::LPush } else { Event::RPush }
}

fn pop_event(end: End) -> Event {
    if end == End::Head { Event::LPop } else { Event::RPop }
}
