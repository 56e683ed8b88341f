//! Choosing elements of a collection at random, for SRANDMEMBER, SPOP and their kin.

use std::collections::HashSet;

use crate::command::prelude::*;

/// Draws in a row that may find nothing new before listing everything is the better bet.
const MISSES_MAX: usize = 1000;
/// The shortest that a string in a reply can be.
const BULK_BYTES_MIN: usize = "$0\r\n\r\n".len();

client_errors! {
    enum CountError {
        TooManyPairs => "ERR value is out of range",
    }
}

/// How many elements a client asks for.
#[derive(Clone, Copy)]
pub enum Count {
    /// Up to this many different ones.
    Distinct(usize),
    /// Exactly this many, each drawn afresh.
    Repeating(usize),
}

impl Count {
    pub fn parse(arg: &[u8]) -> Result<Self, ClientError> {
        match arg.integer()? {
            i64::MIN => Err(ClientError::NotNegatable),
            count @ ..0 => Ok(Self::Repeating(count.unsigned_abs() as usize)),
            count => Ok(Self::Distinct(count as usize)),
        }
    }

    /// `[count [keyword]]`: the count, and whether the keyword asks for pairs.
    pub fn parse_with_option(args: Args, keyword: &str) -> CommandResult<Option<(Self, bool)>> {
        let Some(count) = args.get(0).map(Self::parse).transpose()? else { return Ok(None) };
        let (Self::Distinct(size) | Self::Repeating(size)) = count;
        match args.get(1) {
            None => Ok(Some((count, false))),
            Some(option) if args.len() > 2 || !option.is(keyword) => {
                Err(ClientError::Syntax.into())
            }
            Some(_) if size as i64 > i64::MAX / 2 => Err(CountError::TooManyPairs.into()),
            Some(_) => Ok(Some((count, true))),
        }
    }
}

pub trait Population: Copy {
    type Element: Copy;

    /// No less than the number of elements.
    fn size(self) -> usize;

    /// Whether a draw takes constant time.
    fn draws_quickly(self) -> bool;

    /// An element chosen uniformly. A draw may miss, on a place whose element has expired.
    fn draw(self) -> Option<Self::Element>;

    fn list(self) -> Vec<Self::Element>;

    /// A number that no other element shares, such as its address.
    fn identity(element: Self::Element) -> u64;
}

/// Up to `count` different elements. When that is all of them, they come in their own order.
pub fn distinct<P: Population>(population: P, count: usize) -> Vec<P::Element> {
    if count <= population.size() / 3 && population.draws_quickly() {
        let (mut chosen, mut seen) = (Vec::new(), HashSet::with_hasher(ahash::RandomState::new()));
        while chosen.len() < count
            && let Some(element) = (0..MISSES_MAX)
                .find_map(|_| population.draw().filter(|&drawn| seen.insert(P::identity(drawn))))
        {
            chosen.push(element);
        }
        if chosen.len() == count {
            return chosen;
        }
    }
    let mut all = population.list();
    if count < all.len() {
        for index in 0..count {
            let other = fastrand::usize(index..all.len());
            all.swap(index, other);
        }
        all.truncate(count);
    }
    all
}

/// Independent draws, without end unless there are no elements.
pub fn repeating<P: Population>(population: P) -> impl Iterator<Item = P::Element> {
    let (mut listed, mut is_first) = (None, true);
    std::iter::from_fn(move || {
        let worth_drawing = std::mem::take(&mut is_first) || population.draws_quickly();
        if listed.is_none()
            && worth_drawing
            && let Some(element) = (0..MISSES_MAX).find_map(|_| population.draw())
        {
            return Some(element);
        }
        fastrand::choice(listed.get_or_insert_with(|| population.list()).iter()).copied()
    })
}

/// Replies with an array of chosen elements, each of which `write` makes `width` items of.
pub fn reply_sample<P: Population>(
    population: P,
    count: Count,
    width: usize,
    reply: &mut Reply,
    write: impl Fn(&mut Reply, P::Element),
) -> CommandResult {
    match count {
        Count::Distinct(count) => {
            let chosen = distinct(population, count);
            reply.array(chosen.len() * width);
            chosen.into_iter().for_each(|element| write(reply, element));
        }
        Count::Repeating(count) => {
            let mut draws = repeating(population).peekable();
            let count = draws.peek().map_or(0, |_| count);
            reply.ensure_room(count.saturating_mul(width * BULK_BYTES_MIN))?;
            reply.array(count * width);
            for element in draws.take(count) {
                write(reply, element);
                reply.ensure_room(0)?;
            }
        }
    }
    Ok(())
}
