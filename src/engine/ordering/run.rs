//! A connection's run of commands in flight, and how their replies are put back in order.

use std::ops::Range;
use std::sync::Arc;

use shardis_shard::ShardId;
use shardis_shard::command::{Attachments, Merge, OwnedArgs, Protocol, Reply, error_wording};
use shardis_shard::text::parse_integer;
use slab::Slab;

use super::batch::Batch;
use super::outbox::Tracked;
use super::scan::Scan;
use crate::base::clock::OrderKey;
use crate::engine::runner::{Call, ThreadContext};
use crate::state::clients::Client;
use crate::state::stats::Sample;

/// Where one reply will be: a batch's place in the outbox, and a request's place in the batch.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    pub batch_id: u32,
    pub index: u32,
}

/// A command that was split.
pub(super) struct Split {
    /// Those of the run that make its reply.
    pub pieces: Range<usize>,
    /// Those of the run that order its reply's elements. Without any, the pieces are in order.
    pub sources: Range<usize>,
    pub merge: Merge,
}

#[derive(Clone, Copy, Default)]
pub(super) enum Shape {
    #[default]
    Empty,
    /// Each shard runs its share alone. `last` got the latest request.
    Separable { last: ShardId },
    /// All of it is in this joint batch.
    Joint { batch_id: usize },
}

#[derive(Default)]
pub struct Run {
    pub(super) client: Option<Arc<Client>>,
    pub(super) shape: Shape,
    pub(super) pieces: Vec<Piece>,
    pub(super) splits: Vec<Split>,
    /// For each element of a split command's reply, which of the command's pieces has it.
    pub(super) sources: Vec<u8>,
    /// The batches that hold its requests.
    pub(super) batch_ids: Vec<usize>,
    pub(super) answered: usize,
    /// It ends with a command that the sequencer knows as a joint waiter.
    pub(super) declared_waiter: bool,
    /// It ends with a command that may block, or that changes the connection's state.
    pub(super) sealed: bool,
    pub(super) checks_watches: bool,
    /// Set if its one request is a visit of this call to a shard.
    pub(super) scan: Option<Box<Scan>>,
    /// Its one request is a script that may have to run again on all shards.
    pub(super) is_tentative: bool,
}

impl Run {
    /// Notes that one of its batches is back. Returns whether that was the last.
    pub fn note_answer(&mut self) -> bool {
        self.answered += 1;
        self.answered == self.batch_ids.len()
    }

    pub fn is_scan(&self) -> bool {
        self.scan.is_some()
    }

    pub fn is_tentative(&self) -> bool {
        self.is_tentative
    }

    /// Commands in the run.
    pub fn len(&self) -> usize {
        self.pieces.len() - self.splits.iter().map(|split| split.pieces.len() - 1).sum::<usize>()
    }

    /// Empties the run, and returns about how many bytes it still holds.
    pub(super) fn recycle(&mut self) -> usize {
        self.pieces.clear();
        self.splits.clear();
        self.sources.clear();
        self.batch_ids.clear();
        (self.scan, self.is_tentative) = (None, false);
        (self.client, self.shape, self.answered) = (None, Shape::Empty, 0);
        (self.declared_waiter, self.sealed, self.checks_watches) = (false, false, false);
        size_of::<Self>() + self.pieces.capacity() * size_of::<Piece>() + self.sources.capacity()
    }
}

/// Reads out the replies of a run whose batches are all back, one for each command.
pub struct Replies<'a> {
    checks_watches: bool,
    tracked: &'a Slab<Tracked>,
    pieces: &'a [Piece],
    splits: &'a [Split],
    sources: &'a [u8],
    scan: Option<&'a Scan>,
    next: usize,
}

impl<'a> Replies<'a> {
    pub(super) fn new(run: &'a Run, tracked: &'a Slab<Tracked>) -> Self {
        Self {
            checks_watches: run.checks_watches,
            tracked,
            pieces: &run.pieces,
            splits: &run.splits,
            sources: &run.sources,
            scan: run.scan.as_deref(),
            next: 0,
        }
    }

    #[inline]
    fn batch(&self, piece: &Piece) -> &'a Batch {
        self.tracked[piece.batch_id as usize].batch.as_ref().expect("the batch is back")
    }

    /// Whether the first reply is that of a transaction's check of its watched keys.
    pub fn starts_with_watch_check(&self) -> bool {
        self.checks_watches
    }

    /// When the next command ran, if there is one.
    pub fn next_order_key(&self) -> Option<OrderKey> {
        self.pieces.get(self.next).map(|piece| self.batch(piece).order_key(piece.index as usize))
    }

    #[inline]
    pub fn write_next(&mut self, out: &mut Vec<u8>) {
        self.write(out, None);
    }

    #[inline]
    fn write(&mut self, out: &mut Vec<u8>, attachments: Option<&mut Attachments>) {
        let reply_of = |piece: &Piece| self.batch(piece).reply(piece.index as usize);
        match self.splits {
            [split, later @ ..] if split.pieces.start == self.next => {
                let replies = self.pieces[split.pieces.clone()].iter().map(reply_of);
                merge(
                    split.merge,
                    replies.filter(|reply| !reply.is_empty()),
                    &self.sources[split.sources.clone()],
                    out,
                );
                (self.splits, self.next) = (later, split.pieces.end);
            }
            _ if let Some(scan) = self.scan => {
                scan.write_reply(out);
                self.next += 1;
            }
            _ => {
                let piece = &self.pieces[self.next];
                self.batch(piece).write_reply(piece.index as usize, out, attachments);
                self.next += 1;
            }
        }
    }

    /// Counts and times each command that was split, as one call that took as long as its shares.
    #[inline]
    pub fn account_for_splits(&self, context: &ThreadContext, client: &Client) {
        for split in self.splits {
            let pieces = &self.pieces[split.pieces.clone()];
            let ran = |piece: &Piece| self.batch(piece).ran(piece.index as usize);
            let (call, ..) = ran(&pieces[0]);
            let mut replies = pieces.iter().map(|it| self.batch(it).reply(it.index as usize));
            let ns = pieces.iter().map(|piece| ran(piece).2).sum();
            account(context, client, call, replies.find_map(error_wording), ns, || {
                self.rejoin(split)
            });
        }
        if let Some(scan) = self.scan {
            let (error, args) = (scan.error().and_then(error_wording), scan.args.args());
            account(context, client, &scan.call, error, scan.spent_ns, || args.iter().collect());
        }
    }

    /// The arguments of a command that was split.
    fn rejoin(&self, split: &Split) -> OwnedArgs {
        let pieces = self.pieces[split.pieces.clone()].iter();
        let shares: Vec<_> = pieces.map(|it| self.batch(it).ran(it.index as usize)).collect();
        let (call, first, _) = shares[0];
        // A share that has a name is a copy of the whole.
        if !first[0].is_empty() {
            return first.iter().collect();
        }
        let name = std::iter::once(call.command.spec.name.as_bytes());
        let mut unread: Vec<_> = shares.iter().map(|(_, args, _)| args.from(1)).collect();
        match &self.sources[split.sources.clone()] {
            [] => name.chain(unread.into_iter().flatten()).collect(),
            sources => name
                .chain(sources.iter().filter_map(|&it| unread[usize::from(it)].next()))
                .collect(),
        }
    }

    pub fn write_rest(&mut self, out: &mut Vec<u8>, attachments: &mut Attachments) {
        while self.next < self.pieces.len() {
            self.write(out, Some(attachments));
        }
    }
}

fn account(
    context: &ThreadContext,
    client: &Client,
    call: &Call,
    error: Option<&[u8]>,
    ns: u64,
    args: impl FnOnce() -> OwnedArgs,
) {
    context.counters.meter.counter(call.command).count_call();
    error.inspect(|wording| context.count_failure(call.command, wording));
    let sample = Sample { ns, is_drawn: call.is_drawn };
    if ns > 0 && context.record_time(call.command, sample) {
        context.core.monitoring.slowlog.add(call.command, &args().args(), client, sample);
    }
}

/// The number in a reply's first line, and what follows that line.
#[inline]
pub(super) fn split_header(reply: &[u8]) -> (usize, &[u8]) {
    match reply {
        [_, ones, b'\r', _, rest @ ..] => return (usize::from(ones - b'0'), rest),
        [_, tens, ones, b'\r', _, rest @ ..] => {
            return (usize::from((tens - b'0') * 10 + (ones - b'0')), rest);
        }
        _ => {}
    }
    let end = memchr::memchr(b'\r', reply).expect("a reply starts with a line");
    (
        parse_integer(&reply[1..end]).expect("a merged reply starts with a count") as usize,
        &reply[end + 2..],
    )
}

/// Takes the string or null that `elements` start with.
#[inline]
fn take_string<'a>(elements: &mut &'a [u8]) -> &'a [u8] {
    let len = match elements {
        [b'_', ..] => 3,
        [b'$', b'-', ..] => 5,
        _ => {
            let (string_len, rest) = split_header(elements);
            elements.len() - rest.len() + string_len + 2
        }
    };
    elements.split_off(..len).expect("a reply is whole")
}

fn merge<'a>(
    how: Merge,
    mut replies: impl Iterator<Item = &'a [u8]> + Clone,
    sources: &[u8],
    out: &mut Vec<u8>,
) {
    let mut total = 0;
    for reply in replies.clone() {
        if reply.starts_with(b"-") {
            return out.extend_from_slice(reply);
        } else if matches!(how, Merge::Sum | Merge::Concat) {
            total += split_header(reply).0;
        }
    }
    // Integers and arrays are the same in both protocols.
    let mut merged = Reply::new(out, Protocol::Resp2, usize::MAX);
    match how {
        Merge::Same => merged.raw(replies.next().unwrap_or_default()),
        Merge::Sum => merged.count(total),
        Merge::Lowest => {
            let ranked = replies.clone().filter(|reply| reply.starts_with(b":")).map(split_header);
            merged.raw(ranked.min().map(|(_, reply)| reply).or(replies.next()).unwrap_or_default())
        }
        Merge::Concat if !sources.is_empty() => {
            merged.array(total);
            let mut unread: Vec<_> = replies.map(|reply| split_header(reply).1).collect();
            sources
                .iter()
                .for_each(|&source| merged.raw(take_string(&mut unread[usize::from(source)])));
        }
        Merge::Concat => {
            merged.array(total);
            replies.for_each(|reply| merged.raw(split_header(reply).1));
        }
    }
}
