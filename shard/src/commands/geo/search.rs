//! Finding the members in a circle or a box.

use std::cmp::Ordering;

use super::cell::Point;
use super::position::position_of;
use super::region::{Extent, Found, Region};
use super::{Unit, parse_point, reply_distance, reply_point};
use crate::command::KeyFlag;
use crate::command::prelude::*;
use crate::commands::journal;
use crate::commands::sorted_set::store;
use crate::text::double;
use crate::text::double::Printed;
use crate::types::sorted_set::{Member, Order, SortedSet};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("georadius", AtLeast(6), |db, args, reply| search(db, args, reply, Form::AroundPoint, Stores::May))
        .about(Group::Geo, "3.2.0", "Finds the members near a position, and may store them.")
        .syntax("key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [ASC | DESC] [COUNT count [ANY]] [STORE key | STOREDIST key]")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(1, &[Ro, Access]), KeySpec::after("STORE", 6, &[Ow, Update]), KeySpec::after("STOREDIST", 6, &[Ow, Update])])
        .key_finder(source_and_destination),
    DataCommand::new("georadius_ro", AtLeast(6), |db, args, reply| search(db, args, reply, Form::AroundPoint, Stores::Never))
        .about(Group::Geo, "3.2.10", "Finds the members near a position.")
        .syntax("key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [ASC | DESC] [COUNT count [ANY]]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("georadiusbymember", AtLeast(5), |db, args, reply| search(db, args, reply, Form::AroundMember, Stores::May))
        .about(Group::Geo, "3.2.0", "Finds the members near a member, and may store them.")
        .syntax("key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [ASC | DESC] [COUNT count [ANY]] [STORE key | STOREDIST key]")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(1, &[Ro, Access]), KeySpec::after("STORE", 5, &[Ow, Update]), KeySpec::after("STOREDIST", 5, &[Ow, Update])])
        .key_finder(source_and_destination),
    DataCommand::new("georadiusbymember_ro", AtLeast(5), |db, args, reply| search(db, args, reply, Form::AroundMember, Stores::Never))
        .about(Group::Geo, "3.2.10", "Finds the members near a member.")
        .syntax("key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [ASC | DESC] [COUNT count [ANY]]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("geosearch", AtLeast(7), |db, args, reply| search(db, args, reply, Form::Keywords, Stores::Never))
        .about(Group::Geo, "6.2.0", "Finds the members in a circle or a box.")
        .syntax("key <FROMMEMBER member | FROMLONLAT longitude latitude> <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI>> [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("geosearchstore", AtLeast(8), |db, args, reply| search(db, args, reply, Form::Keywords, Stores::Always))
        .about(Group::Geo, "6.2.0", "Stores the members in a circle or a box.")
        .syntax("destination source <FROMMEMBER member | FROMLONLAT longitude latitude> <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI>> [ASC | DESC] [COUNT count [ANY]] [STOREDIST]")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(1, &[Ow, Update]), KeySpec::at(2, &[Ro, Access])]),
];

client_errors! {
    enum SearchError {
        NoSuchMember => "ERR could not decode requested zset member",
        RadiusNotNumber => "ERR need numeric radius",
        WidthNotNumber => "ERR need numeric width",
        HeightNotNumber => "ERR need numeric height",
        RadiusNegative => "ERR radius cannot be negative",
        SideNegative => "ERR height or width cannot be negative",
        CountNotPositive => "ERR COUNT must be > 0",
        AnyWithoutCount => "ERR the ANY argument requires COUNT argument",
        StoreOptionWithDetails => "ERR STORE option in GEORADIUS is not compatible with WITHDIST, WITHHASH and WITHCOORD options",
        StoreCommandWithDetails => "ERR GEOSEARCHSTORE is not compatible with WITHDIST, WITHHASH and WITHCOORD options",
    }
}

/// How a command spells its region.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    AroundPoint,
    AroundMember,
    Keywords,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stores {
    Never,
    /// If an option names a destination.
    May,
    /// At the first argument.
    Always,
}

/// The last STORE or STOREDIST names the destination.
fn source_and_destination(args: &Args, found: &mut dyn FnMut(usize, &'static [KeyFlag])) {
    found(1, &[Ro, Access]);
    let (mut indexes, mut destination) = (5..args.len(), None);
    while let Some(index) = indexes.next() {
        if args[index].is("store") || args[index].is("storedist") {
            destination = indexes.next().or(destination);
        }
    }
    destination.into_iter().for_each(|index| found(index, &[Ow, Update]));
}

#[derive(Clone, Copy)]
enum Center {
    Given(Point),
    /// Has no position only if the key does not exist.
    Member(Option<Point>),
}

impl Center {
    fn member(set: Option<&SortedSet>, name: &[u8]) -> Result<Self, SearchError> {
        match position_of(set, name) {
            None if set.is_some() => Err(SearchError::NoSuchMember),
            position => Ok(Self::Member(position)),
        }
    }
}

fn parse_circle(radius: &[u8], unit: &[u8]) -> CommandResult<(Extent, Unit)> {
    let radius = double::parse(radius).ok_or(SearchError::RadiusNotNumber)?;
    if radius < 0.0 {
        return Err(SearchError::RadiusNegative.into());
    }
    Ok((Extent::Circle { radius }, Unit::parse(unit)?))
}

fn parse_box(width: &[u8], height: &[u8], unit: &[u8]) -> CommandResult<(Extent, Unit)> {
    let width = double::parse(width).ok_or(SearchError::WidthNotNumber)?;
    let height = double::parse(height).ok_or(SearchError::HeightNotNumber)?;
    if width < 0.0 || height < 0.0 {
        return Err(SearchError::SideNegative.into());
    }
    Ok((Extent::Box { width, height }, Unit::parse(unit)?))
}

#[derive(Default)]
struct Query<'a> {
    center: Option<Center>,
    extent: Option<(Extent, Unit)>,
    order: Option<Order>,
    count: Option<usize>,
    /// Whether the first `count` members found will do, in place of the nearest.
    any: bool,
    with_distance: bool,
    with_score: bool,
    with_position: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

impl<'a> Query<'a> {
    fn parse(
        args: &Args<'a>,
        set: Option<&SortedSet>,
        form: Form,
        stores: Stores,
    ) -> CommandResult<Self> {
        let mut query = Self::default();
        let mut index = match form {
            Form::AroundPoint => {
                query.center = Some(Center::Given(parse_point(&args[2], &args[3])?));
                query.extent = Some(parse_circle(&args[4], &args[5])?);
                6
            }
            Form::AroundMember => {
                query.center = Some(Center::member(set, &args[2])?);
                query.extent = set.map(|_| parse_circle(&args[3], &args[4])).transpose()?;
                5
            }
            Form::Keywords if stores == Stores::Always => {
                query.destination = Some(args.at(1));
                3
            }
            Form::Keywords => 2,
        };
        while let Some(option) = args.get(index) {
            let values = args.slice(index + 1..);
            let taken = match query.take_option(option, values, stores)? {
                None if form == Form::Keywords => query.take_region(option, values, set)?,
                taken => taken,
            };
            index += 1 + taken.ok_or(ClientError::Syntax)?;
        }
        query.check(&args[0], form)?;
        Ok(query)
    }

    /// Returns how many of `values` the option took, if it is one.
    fn take_option(
        &mut self,
        option: &[u8],
        values: Args<'a>,
        stores: Stores,
    ) -> CommandResult<Option<usize>> {
        match values.get(0) {
            _ if option.is("withdist") => self.with_distance = true,
            _ if option.is("withhash") => self.with_score = true,
            _ if option.is("withcoord") => self.with_position = true,
            _ if option.is("any") => self.any = true,
            _ if option.is("asc") => self.order = Some(Order::Ascending),
            _ if option.is("desc") => self.order = Some(Order::Descending),
            _ if option.is("storedist") && stores == Stores::Always => self.stores_distance = true,
            Some(count) if option.is("count") => {
                let count = usize::try_from(count.integer()?).ok().filter(|&count| count > 0);
                self.count = Some(count.ok_or(SearchError::CountNotPositive)?);
                return Ok(Some(1));
            }
            Some(key)
                if stores == Stores::May && (option.is("store") || option.is("storedist")) =>
            {
                (self.destination, self.stores_distance) = (Some(key), option.is("storedist"));
                return Ok(Some(1));
            }
            _ => return Ok(None),
        }
        Ok(Some(0))
    }

    /// Likewise for GEOSEARCH's center and extent. Either may be repeated, but only in kind.
    fn take_region(
        &mut self,
        option: &[u8],
        values: Args,
        set: Option<&SortedSet>,
    ) -> CommandResult<Option<usize>> {
        let is = |keyword, arity| option.is(keyword) && values.len() >= arity;
        let extent = self.extent.map(|(extent, _)| extent);
        Ok(if is("frommember", 1) && !matches!(self.center, Some(Center::Given(_))) {
            self.center = Some(Center::member(set, &values[0])?);
            Some(1)
        } else if is("fromlonlat", 2) && !matches!(self.center, Some(Center::Member(_))) {
            self.center = Some(Center::Given(parse_point(&values[0], &values[1])?));
            Some(2)
        } else if is("byradius", 2) && !matches!(extent, Some(Extent::Box { .. })) {
            self.extent = Some(parse_circle(&values[0], &values[1])?);
            Some(2)
        } else if is("bybox", 3) && !matches!(extent, Some(Extent::Circle { .. })) {
            self.extent = Some(parse_box(&values[0], &values[1], &values[2])?);
            Some(3)
        } else {
            None
        })
    }

    fn check(&self, command: &[u8], form: Form) -> CommandResult {
        let missing = |choices: &[u8]| {
            CommandError::worded(&[
                b"ERR exactly one of ",
                choices,
                b" can be specified for ",
                command,
            ])
        };
        let stores_details = self.destination.is_some() && self.detail_count() > 0;
        Err(match form {
            Form::Keywords if stores_details => SearchError::StoreCommandWithDetails.into(),
            _ if stores_details => SearchError::StoreOptionWithDetails.into(),
            Form::Keywords if self.center.is_none() => missing(b"FROMMEMBER or FROMLONLAT"),
            Form::Keywords if self.extent.is_none() => missing(b"BYRADIUS and BYBOX"),
            _ if self.any && self.count.is_none() => SearchError::AnyWithoutCount.into(),
            _ => return Ok(()),
        })
    }

    fn detail_count(&self) -> usize {
        [self.with_distance, self.with_score, self.with_position].map(usize::from).iter().sum()
    }

    fn region(&self) -> Option<Region> {
        let center = match self.center? {
            Center::Given(point) => point,
            Center::Member(position) => position?,
        };
        self.extent.map(|(extent, unit)| Region { center, extent, unit })
    }

    fn run<'s>(&self, set: Option<&'s SortedSet>) -> Vec<Found<'s>> {
        let Some((set, region)) = set.zip(self.region()) else { return Vec::new() };
        let count = self.count.unwrap_or(usize::MAX);
        let mut found: Vec<_> =
            region.search(set).take(if self.any { count } else { usize::MAX }).collect();
        let wants_nearest = self.count.is_some() && !self.any;
        match self.order.or(wants_nearest.then_some(Order::Ascending)) {
            Some(Order::Ascending) => keep_first(&mut found, count, |a, b| a.total_cmp(b)),
            Some(Order::Descending) => keep_first(&mut found, count, |a, b| b.total_cmp(a)),
            None => {}
        }
        found
    }

    fn reply(&self, found: &Found, reply: &mut Reply) {
        if self.detail_count() > 0 {
            reply.array(1 + self.detail_count());
        }
        reply.text(found.member.name);
        if self.with_distance {
            reply_distance(found.distance, reply);
        }
        if self.with_score {
            reply.integer(found.member.score as i64);
        }
        if self.with_position {
            reply_point(Point::from_score(found.member.score), reply);
        }
    }
}

/// Sorts by distance, ties staying as they were found, and keeps the first `count`.
fn keep_first(found: &mut Vec<Found>, count: usize, order: impl Fn(&f64, &f64) -> Ordering) {
    if count < found.len() {
        let mut distances: Vec<_> = found.iter().map(|found| found.distance).collect();
        let last = *distances.select_nth_unstable_by(count - 1, &order).1;
        found.retain(|found| order(&found.distance, &last).is_le());
    }
    found.sort_by(|a, b| order(&a.distance, &b.distance));
    found.truncate(count);
}

fn search(
    db: &mut Db,
    args: &Args,
    reply: &mut Reply,
    form: Form,
    stores: Stores,
) -> CommandResult {
    let limits = db.limits();
    let set = db.read_as::<SortedSet>(&args[if stores == Stores::Always { 2 } else { 1 }])?;
    let query = Query::parse(args, set, form, stores)?;
    let found = query.run(set);
    let Some(destination) = query.destination else {
        reply.array(found.len());
        found.iter().for_each(|found| query.reply(found, reply));
        return Ok(());
    };
    let stored = found.into_iter().map(|Found { member, distance }| {
        if query.stores_distance { Member { score: distance, ..member } } else { member }
    });
    let mut members: Vec<_> = stored.collect();
    members.sort_unstable_by(Member::order);
    let result = SortedSet::from_sorted(&members, &limits);
    // Another server may choose other members under COUNT, and round distances otherwise.
    let may_differ = query.count.is_some() || query.stores_distance;
    let words =
        |member: Member| [Printed::new(member.score).to_vec(), member.name.bytes().to_vec()];
    let journalled = (may_differ && db.is_journalling())
        .then(|| result.iter().flat_map(words).collect::<Vec<_>>());
    let event = if form == Form::Keywords { Event::GeoSearchStore } else { Event::GeoRadiusStore };
    let len = result.len();
    store(db, destination, result, event, reply);
    db.count_stored_elements(destination, len);
    if let Some(words) = journalled {
        journal::replacement(db, "ZADD", destination, &words);
    }
    Ok(())
}
