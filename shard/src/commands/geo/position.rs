//! Storing members' positions and reading them back.

use super::cell::Point;
use super::{Unit, parse_point, reply_distance, reply_point};
use crate::command::prelude::*;
use crate::commands::sorted_set::add::{AddOptions, add};
use crate::types::sorted_set::SortedSet;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("geoadd", AtLeast(5), geoadd)
        .about(Group::Geo, "3.2.0", "Adds members at positions, or moves them there.")
        .syntax("key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(1, &[Rw, Update])]),
    DataCommand::new("geopos", AtLeast(2), geopos)
        .about(Group::Geo, "3.2.0", "Reads members' longitudes and latitudes.")
        .syntax("key [member [member ...]]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("geohash", AtLeast(2), geohash)
        .about(Group::Geo, "3.2.0", "Reads members' positions as standard geohashes.")
        .syntax("key [member [member ...]]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("geodist", AtLeast(4), geodist)
        .about(Group::Geo, "3.2.0", "Measures the distance between two members.")
        .syntax("key member1 member2 [M | KM | FT | MI]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
];

pub(super) fn position_of(set: Option<&SortedSet>, name: &[u8]) -> Option<Point> {
    set?.score(name).map(Point::from_score)
}

fn geoadd(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let mut options = AddOptions::default();
    let rest = args.slice(2 + args.from(2).take_while(|arg| options.take_common(arg)).count()..);
    let clash = options.only_new && options.only_existing;
    if clash || rest.is_empty() || !rest.len().is_multiple_of(3) {
        return Err(ClientError::Syntax.into());
    }
    let scored = (0..rest.len()).step_by(3).map(|at| {
        parse_point(&rest[at], &rest[at + 1]).map(|point| (point.score(), rest.at(at + 2)))
    });
    add(db, &args[1], &scored.collect::<CommandResult<Vec<_>>>()?, options, reply)
}

/// Replies with an array of what `write` makes of each named member's position.
fn each_position(
    db: &mut Db,
    args: &Args,
    reply: &mut Reply,
    write: fn(Option<Point>, &mut Reply),
) -> CommandResult {
    let set = db.read_as::<SortedSet>(&args[1])?;
    reply.array(args.len() - 2);
    args.from(2).for_each(|name| write(position_of(set, name), reply));
    Ok(())
}

fn geopos(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    each_position(db, args, reply, |point, reply| match point {
        Some(point) => reply_point(point, reply),
        None => reply.null_array(),
    })
}

fn geohash(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    each_position(db, args, reply, |point, reply| match point {
        Some(point) => reply.bulk(&point.geohash()),
        None => reply.null(),
    })
}

fn geodist(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let unit = match args.len() {
        4 => Unit::METER,
        5 => Unit::parse(&args[4])?,
        _ => return Err(ClientError::Syntax.into()),
    };
    let set = db.read_as::<SortedSet>(&args[1])?;
    match position_of(set, &args[2]).zip(position_of(set, &args[3])) {
        Some((from, to)) => reply_distance(from.meters_to(to) / unit.meters, reply),
        None => reply.null(),
    }
    Ok(())
}
