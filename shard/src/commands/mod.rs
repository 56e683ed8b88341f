//! The data commands: a file for each family, holding its table entries and its handlers.

mod counter;
mod database;
mod expire;
mod generic;
mod lcs;
mod list;
mod object;
pub mod options;
pub mod scan;
mod string;

use crate::command::DataCommand;

const FAMILIES: &[&[DataCommand]] = &[
    counter::COMMANDS,
    database::COMMANDS,
    expire::COMMANDS,
    generic::COMMANDS,
    lcs::COMMANDS,
    list::ends::COMMANDS,
    list::inside::COMMANDS,
    list::moves::COMMANDS,
    object::COMMANDS,
    scan::COMMANDS,
    string::COMMANDS,
];

pub fn all() -> impl Iterator<Item = &'static DataCommand> {
    FAMILIES.iter().copied().flatten()
}
