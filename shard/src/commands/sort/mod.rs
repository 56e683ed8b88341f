//! SORT and SORT_RO. A request with a pattern could read any key, so it borrows every shard.

mod options;
mod pattern;

use std::cmp::Ordering;

use options::{Column, Options, SortBy};

use crate::Slot;
use crate::command::prelude::*;
use crate::command::{KeyFlag, quoted};
use crate::commands::journal;
use crate::listpack::encoded_size;
use crate::memory::ThinBytes;
use crate::text::double;
use crate::types::ValueType;
use crate::types::list::{End, List, ListBuilder};
use crate::types::set::Set;
use crate::types::sorted_set::{Order, SortedSet};

const READ: &[KeyFlag] = &[Ro, Access];
const STORED: &[KeyFlag] = &[Ow, Update];
const CATEGORIES: &[Category] =
    &[Category::Set, Category::SortedSet, Category::List, Category::Dangerous];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("sort", AtLeast(2), |db, args, reply| sort(db, args, reply, true))
        .about(Group::Generic, "1.0.0", "Sorts a list, set or sorted set, and can store the result.")
        .syntax("key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC|DESC] [ALPHA] [STORE destination]")
        .flags(&[Write, DenyOom, SortPatterns])
        .keys(&[KeySpec::at(1, READ), KeySpec::unknown(READ), KeySpec::unknown(STORED)])
        .key_finder(find_keys)
        .route(Route::Chosen(route))
        .categories(CATEGORIES),
    DataCommand::new("sort_ro", AtLeast(2), |db, args, reply| sort(db, args, reply, false))
        .about(Group::Generic, "7.0.0", "Sorts a list, set or sorted set, without storing.")
        .syntax("key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC|DESC] [ALPHA]")
        .flags(&[ReadOnly, SortPatterns])
        .keys(&[KeySpec::at(1, READ), KeySpec::unknown(READ)])
        .route(Route::Chosen(route))
        .categories(CATEGORIES),
];

client_errors! {
    enum SortError {
        NotNumbers => "ERR One or more scores can't be converted into double",
        ByOtherSlots => "ERR BY option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots.",
        GetOtherSlots => "ERR GET option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots.",
    }
}

fn find_keys(args: &Args, visit: &mut dyn FnMut(usize, &'static [KeyFlag])) {
    visit(1, READ);
    if let Ok(Options { store: Some(index), .. }) = Options::parse(args, true) {
        visit(index, STORED);
    }
}

fn route(args: &Args) -> Route {
    let anywhere = Options::parse(args, true).is_ok_and(|options| options.follows_patterns());
    if anywhere { Route::AllShards } else { Route::Keys }
}

fn check_one_slot(options: &Options, slot: Slot) -> Result<(), SortError> {
    let strays = |column: &Column| matches!(column, Column::Pattern(it) if it.slot() != Some(slot));
    match options.by {
        SortBy::Pattern(pattern) if pattern.slot() != Some(slot) => Err(SortError::ByOtherSlots),
        _ if options.columns.iter().any(strays) => Err(SortError::GetOtherSlots),
        _ => Ok(()),
    }
}

/// Copies of a collection's elements, which leave the keyspace free to be read and changed.
type Elements = Vec<ThinBytes>;

fn sort(db: &mut Db, args: &Args, reply: &mut Reply, may_store: bool) -> CommandResult {
    let options = Options::parse(args, may_store)?;
    if db.map().is_clustered() {
        check_one_slot(&options, Slot::of(&args[1]))?;
    }
    let elements = read_elements(db, &args[1], &options)?;
    let page = sorted_page(db, &elements, &options)?;
    let len = page.len() * options.columns.len();
    let Some(destination) = options.store else {
        reply.array(len);
        return each_value(db, &page, &options, |value| {
            reply.text_or_null(value);
            reply.ensure_room(0)
        });
    };
    let (mut list, mut bytes) = (ListBuilder::new(db.limits().into()), 0);
    // GET can multiply the data without end, so its result is limited as a reply would be.
    let is_limited = !matches!(options.columns[..], [Column::Element]);
    // Only this way of sorting leaves ties, which another server may break otherwise.
    let has_ties = options.alpha && matches!(options.by, SortBy::Pattern(_));
    let mut journalled = (has_ties && db.is_journalling()).then(Vec::new);
    each_value(db, &page, &options, |value| {
        let value = value.unwrap_or(Text::Bytes(b"")).bytes();
        journalled.iter_mut().for_each(|values| values.push(value.to_vec()));
        list.push(&value);
        bytes += encoded_size(Text::Bytes(&value));
        if is_limited { reply.ensure_room(bytes) } else { Ok(()) }
    })?;
    db.store(&args[destination], list.finish(), Event::SortStore);
    db.count_stored_elements(&args[destination], len);
    if let Some(values) = journalled {
        journal::replacement(db, "RPUSH", &args[destination], &values);
    }
    reply.count(len);
    Ok(())
}

/// All the elements; or, if nothing is to be sorted, only the page, in its final order.
fn read_elements(db: &mut Db, key: &[u8], options: &Options) -> Result<Elements, ClientError> {
    let is_scripted = db.is_scripted;
    let Some(entry) = db.read(key) else { return Ok(Vec::new()) };
    let is_unsorted = matches!(options.by, SortBy::Nothing);
    let wanted = |len| if is_unsorted { options.page(len) } else { 0..len };
    let order = if is_unsorted { options.order } else { Order::Ascending };
    let copy = |element: Text| ThinBytes::new(&element.bytes());
    let mut elements = Vec::new();
    match entry.value_type() {
        ValueType::List => {
            let list = entry.object::<List>()?;
            let end = if order == Order::Ascending { End::Head } else { End::Tail };
            let wanted = wanted(list.len());
            list.each(end, wanted.start, wanted.len(), |element| elements.push(copy(element)));
        }
        ValueType::Set => {
            let set = entry.object::<Set>()?;
            elements.extend(set.iter().map(copy));
            // A set's own order is an accident, which must not decide what is stored.
            if options.store.is_some() || is_scripted {
                elements.sort_unstable_by(|a, b| directed(a[..].cmp(b), order));
            }
            let wanted = wanted(set.len());
            elements.truncate(wanted.end);
            elements.drain(..wanted.start);
        }
        _ => {
            let set = entry.object::<SortedSet>()?;
            let wanted = wanted(set.len());
            let ranks = order.page(0..set.len(), wanted.start, wanted.len());
            elements.extend(set.members(ranks, order).map(|member| copy(member.name)));
            // In Redis, sorting a sorted set leaves it in its large encoding.
            db.edit_or_create::<SortedSet>(key)?.enlarge();
        }
    }
    Ok(elements)
}

fn directed(ordering: Ordering, order: Order) -> Ordering {
    if order == Order::Ascending { ordering } else { ordering.reverse() }
}

fn sorted_page<'e>(
    db: &mut Db,
    elements: &'e Elements,
    options: &Options,
) -> CommandResult<Vec<&'e [u8]>> {
    let all = elements.iter().map(|element| &**element);
    Ok(match (options.by, options.alpha) {
        (SortBy::Nothing, _) => all.collect(),
        (SortBy::Element, true) => page_by(all.map(|element| (element, element)), options),
        (SortBy::Pattern(pattern), true) => {
            all.clone().for_each(|element| _ = pattern.read(db, element));
            let weights: Vec<_> =
                all.clone().map(|element| pattern.reread(db, element).map(Text::bytes)).collect();
            page_by(weights.iter().map(Option::as_deref).zip(all), options)
        }
        (by, false) => {
            let weighed = all.map(|element| {
                let weight = match by {
                    SortBy::Pattern(pattern) => pattern.read(db, element),
                    _ => Some(Text::Bytes(element)),
                };
                let score = weight.map_or(Some(0.0), score).ok_or(SortError::NotNumbers)?;
                Ok(((score, element), element))
            });
            page_by(weighed.collect::<CommandResult<Vec<_>>>()?.into_iter(), options)
        }
    })
}

/// Reads a weight as C's `strtod` does. One that it would call out of range is refused.
fn score(weight: Text) -> Option<f64> {
    let weight = weight.bytes();
    let number = double::parse_lenient(&weight)?;
    let text = quoted(&weight, usize::MAX).trim_ascii_start();
    let is_spelled_so =
        || !number.is_subnormal() && (text.is_empty() || double::parse(text).is_some());
    (number.is_normal() || is_spelled_so()).then_some(number)
}

/// Sorts just enough of `weighed` to give the page. Equal weights keep their order.
fn page_by<'e, W: PartialOrd>(
    weighed: impl Iterator<Item = (W, &'e [u8])>,
    options: &Options,
) -> Vec<&'e [u8]> {
    let mut rows: Vec<_> = weighed.enumerate().collect();
    let compare = |a: &(usize, (W, _)), b: &(usize, (W, _))| {
        let by_weight = a.1.0.partial_cmp(&b.1.0).expect("no weight is NaN");
        directed(by_weight, options.order).then(a.0.cmp(&b.0))
    };
    let page = options.page(rows.len());
    if page.end < rows.len() {
        rows.select_nth_unstable_by(page.end, compare);
    }
    rows[..page.end].sort_unstable_by(compare);
    rows[page].iter().map(|(_, (_, element))| *element).collect()
}

fn each_value(
    db: &mut Db,
    page: &[&[u8]],
    options: &Options,
    mut visit: impl FnMut(Option<Text>) -> Result<(), ClientError>,
) -> CommandResult {
    for element in page {
        for column in &options.columns {
            visit(match column {
                Column::Element => Some(Text::Bytes(element)),
                Column::Pattern(pattern) => pattern.read(db, element),
                Column::Null => None,
            })?;
        }
    }
    Ok(())
}
