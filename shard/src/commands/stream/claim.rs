//! Moving pending entries from one consumer to another: XCLAIM and XAUTOCLAIM.

use super::journal::GroupChanges;
use super::{GroupEdit, ids, no_key_or_group, reply_each, reply_entries, reply_id, whole};
use crate::UnixMs;
use crate::command::prelude::*;
use crate::commands::options::at_least;
use crate::types::stream::{ConsumerGroup, Delivery, Log, StreamId};

const AUTOCLAIM_COUNT_DEFAULT: usize = 100;
const AUTOCLAIM_COUNT_MAX: usize = i64::MAX as usize / 16;
/// XAUTOCLAIM looks at this many pending entries for each that it may return.
const AUTOCLAIM_VISITS: usize = 10;

client_errors! {
    enum ClaimError {
        MinIdle => "ERR Invalid min-idle-time argument for XCLAIM",
        Idle => "ERR Invalid IDLE option argument for XCLAIM",
        Time => "ERR Invalid TIME option argument for XCLAIM",
        RetryCount => "ERR Invalid RETRYCOUNT option argument for XCLAIM",
        AutoMinIdle => "ERR Invalid min-idle-time argument for XAUTOCLAIM",
        AutoCount => "ERR COUNT must be > 0",
    }
}

/// The terms on which a consumer takes entries, and what has come of it so far.
#[derive(Default)]
struct Claim<'a> {
    consumer: &'a [u8],
    now: UnixMs,
    idle_ms_min: i64,
    delivered_at: UnixMs,
    delivery_count: Option<i64>,
    /// Also takes entries that are not pending.
    forced: bool,
    just_ids: bool,
    changes: GroupChanges,
}

impl<'a> Claim<'a> {
    fn new(args: &Args<'a>, now: UnixMs, bad_idle: ClaimError) -> Result<Self, ClaimError> {
        let idle_ms_min = args[4].integer().map_err(|_| bad_idle)?;
        Ok(Self { consumer: args.at(3), now, idle_ms_min, delivered_at: now, ..Self::default() })
    }

    fn consider(&mut self, log: &Log, group: &mut ConsumerGroup, id: StreamId) {
        if log.get(id).is_none() {
            return self.changes.dropped.extend(group.acknowledge(id).then_some(id));
        }
        let old = match group.pending().get(&id) {
            Some(pending) if pending.delivery.idle_ms(self.now) >= self.idle_ms_min => {
                pending.delivery
            }
            None if self.forced => Delivery::first(self.now),
            _ => return,
        };
        let usual = if self.just_ids { old } else { old.repeated(self.now) };
        let count = self.delivery_count.unwrap_or(usual.count);
        group.assign(id, self.consumer, Delivery { at: self.delivered_at, count }, self.now);
        self.changes.delivered.push(id);
    }

    fn outcomes(&self) -> usize {
        self.changes.delivered.len() + self.changes.dropped.len()
    }

    /// Reports the change, and replies with the array of what was taken.
    fn finish(&self, mut edit: GroupEdit, reply: &mut Reply) {
        if self.outcomes() > 0 || self.changes.advanced {
            edit.stream.changed_quietly(self.outcomes().max(1));
        }
        let taken = self.changes.delivered.iter().copied();
        if self.just_ids {
            reply_each(reply, taken, reply_id);
        } else {
            reply_entries(reply, taken.filter_map(|id| edit.stream.log.get(id)));
        }
    }

    /// Takes XCLAIM's options, and returns the ID after LASTID.
    fn take_options(
        &mut self,
        mut options: impl Iterator<Item = &'a [u8]>,
    ) -> CommandResult<StreamId> {
        let mut last_id = StreamId::MIN;
        while let Some(word) = options.next() {
            let unknown =
                || CommandError::worded(&[b"ERR Unrecognized XCLAIM option '", whole(word), b"'"]);
            let mut operand = || options.next().ok_or_else(unknown);
            let mut integer = |error: ClaimError| -> CommandResult<i64> {
                Ok(operand()?.integer().map_err(|_| error)?)
            };
            match word {
                _ if word.is("force") => self.forced = true,
                _ if word.is("justid") => self.just_ids = true,
                _ if word.is("idle") => {
                    self.delivered_at =
                        UnixMs(self.now.0.saturating_sub(integer(ClaimError::Idle)?));
                }
                _ if word.is("time") => self.delivered_at = UnixMs(integer(ClaimError::Time)?),
                _ if word.is("retrycount") => {
                    self.delivery_count =
                        Some(integer(ClaimError::RetryCount)?).filter(|&count| count >= 0);
                }
                _ if word.is("lastid") => last_id = ids::exact(operand()?)?,
                _ => return Err(unknown()),
            }
        }
        // The client's clock may be off, which is no reason to fail.
        if !(UnixMs(0)..=self.now).contains(&self.delivered_at) {
            self.delivered_at = self.now;
        }
        Ok(last_id)
    }
}

fn open_group<'a, 'k>(db: &'a mut Db, args: &Args<'k>) -> CommandResult<GroupEdit<'a, 'k>> {
    let (key, group) = (args.at(1), args.at(2));
    GroupEdit::open(db, key, group)?.ok_or_else(|| no_key_or_group(key, group, b""))
}

pub fn xclaim(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let now = db.now();
    let mut edit = open_group(db, args)?;
    let mut claim = Claim::new(args, now, ClaimError::MinIdle)?;
    let ids: Vec<_> = args.from(5).map_while(|arg| ids::exact(arg).ok()).collect();
    let last_id = claim.take_options(args.from(5 + ids.len()))?;

    claim.changes.added_consumer = edit.see_consumer(claim.consumer, now);
    let (log, group) = edit.parts();
    ids.into_iter().for_each(|id| claim.consider(log, group, id));
    if last_id > group.progress.last_delivered {
        group.progress.last_delivered = last_id;
        claim.changes.advanced = true;
    }
    claim.finish(edit, reply);
    claim.changes.journal(db, &args[1], &args[2], claim.consumer);
    Ok(())
}

pub fn xautoclaim(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let now = db.now();
    let mut claim = Claim::new(args, now, ClaimError::AutoMinIdle)?;
    let start = ids::start(&args[5])?;
    let (mut count, mut options) = (AUTOCLAIM_COUNT_DEFAULT, args.from(6));
    while let Some(word) = options.next() {
        if word.is("justid") {
            claim.just_ids = true;
            continue;
        }
        let operand = options.next().filter(|_| word.is("count")).ok_or(ClientError::Syntax)?;
        count = at_least(operand, 1, ClaimError::AutoCount)?;
        if count > AUTOCLAIM_COUNT_MAX {
            return Err(ClaimError::AutoCount.into());
        }
    }

    let mut edit = open_group(db, args)?;
    claim.changes.added_consumer = edit.see_consumer(claim.consumer, now);
    let (log, group) = edit.parts();
    let next_from =
        |group: &ConsumerGroup, id| group.pending().range(id..).next().map(|(&id, _)| id);
    let mut cursor = next_from(group, start);
    for _ in 0..count * AUTOCLAIM_VISITS {
        let Some(id) = cursor.filter(|_| claim.outcomes() < count) else { break };
        claim.consider(log, group, id);
        cursor = id.successor().and_then(|id| next_from(group, id));
    }
    reply.array(3);
    reply_id(reply, cursor.unwrap_or(StreamId::MIN));
    claim.finish(edit, reply);
    claim.changes.journal(db, &args[1], &args[2], claim.consumer);
    reply_each(reply, claim.changes.dropped.into_iter(), reply_id);
    Ok(())
}
