//! Reading strings that hold packed elements, and checking that members are distinct.

use super::legacy::{ziplist_to_listpack, zipmap_to_listpack};
use super::{Cause, Input};
use crate::dict::KeyHash;
use crate::listpack::frame::{self, Checked};
use crate::text::Text;

#[derive(Clone, Copy)]
pub enum Packing {
    Listpack,
    Ziplist,
    Zipmap,
}

/// Reads a string that holds packed elements, and gives them to `take`.
pub fn with_listpack<R>(
    packing: Packing,
    input: &mut Input,
    take: impl FnOnce(Checked) -> Result<R, Cause>,
) -> Result<R, Cause> {
    let bytes = input.string()?;
    let converted = match packing {
        Packing::Listpack => None,
        Packing::Ziplist => Some(ziplist_to_listpack(&bytes)?),
        Packing::Zipmap => Some(zipmap_to_listpack(&bytes)?),
    };
    if let Some(listpack) = Checked::new(converted.as_deref().unwrap_or(&bytes)) {
        return take(listpack);
    }
    take(frame::from_valkey(&bytes).as_deref().and_then(Checked::new).ok_or(Cause::Listpack)?)
}

/// A listpack's elements, `N` at a time, and the number of such rows.
pub fn rows<const N: usize>(
    listpack: Checked<'_>,
) -> Result<(usize, impl Iterator<Item = [Text<'_>; N]>), Cause> {
    if !listpack.count().is_multiple_of(N) {
        return Err(Cause::Listpack);
    }
    let (count, mut elements) = (listpack.count() / N, listpack.iter());
    Ok((count, (0..count).map(move |_| [(); N].map(|()| elements.next().expect("counted")))))
}

pub fn distinct(is_new: bool) -> Result<(), Cause> {
    is_new.then_some(()).ok_or(Cause::DuplicateMember)
}

pub fn are_distinct<'a>(names: impl Iterator<Item = Text<'a>>) -> bool {
    let mut hashed: Vec<_> = names.map(|name| (KeyHash::of(&name.bytes()), name)).collect();
    let order = |one: &(KeyHash, Text), other: &(KeyHash, Text)| {
        one.0.cmp(&other.0).then_with(|| (*one.1.bytes()).cmp(&other.1.bytes()))
    };
    hashed.sort_unstable_by(order);
    hashed.is_sorted_by(|one, next| order(one, next).is_lt())
}
