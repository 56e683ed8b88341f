//! The set commands.

pub mod algebra;
pub mod members;

use crate::command::prelude::*;
use crate::types::set::Set;

fn reply_members(set: &Set, reply: &mut Reply) {
    reply.set(set.len());
    set.iter().for_each(|member| reply.text(member));
}
