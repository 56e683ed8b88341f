//! The work that a thread's connections send to shards: at most one batch for each shard in a
//! turn, and one ticket for all of it that spans shards.

use std::ops::ControlFlow;
use std::sync::Arc;

use shardis_shard::command::{Args, Merge, OwnedArgs};
use shardis_shard::dict::KeyHash;
use shardis_shard::keyspace::Waiter;
use shardis_shard::{ShardId, ShardMap, ShardSet};
use slab::Slab;

use super::batch::Batch;
use super::joint::Joint;
use super::joint_waiters::JointWaiter;
use super::run::{Piece, Replies, Run, Shape, Split};
use super::scan::Scan;
use super::sequencer::TicketWork;
use super::{Message, Sender};
use crate::base::ids::{ConnectionAddress, ConnectionKey};
use crate::base::spares::Spares;
use crate::engine::runner::{Call, Reach};
use crate::state::clients::Client;
use crate::state::journal::Unit;

pub(super) struct Tracked {
    /// `None` while it is away.
    pub batch: Option<Box<Batch>>,
    /// Runs that have yet to take their replies from it.
    readers: usize,
}

/// How a finished run ended.
pub struct Outcome {
    /// Its last command is blocked.
    pub waiter: Option<Arc<Waiter>>,
    /// The sequencer must be told to forget the connection's waiter, once that is answered.
    pub declared_waiter: bool,
}

pub struct Outbox {
    /// Whether a command's keys must be looked up in its order, because that can be observed.
    pub keeps_key_order: bool,
    thread: ShardId,
    map: Arc<ShardMap>,
    tracked: Slab<Tracked>,
    /// For each shard, the batch that this turn is filling.
    open: Box<[Option<usize>]>,
    opened: ShardSet,
    /// The open batches that hold part of a run that spans shards.
    ticketed: ShardSet,
    open_joint: Vec<(usize, ShardSet)>,
    work: TicketWork,
    /// How many batches the run being filled is in, and the fewest for any earlier run of the turn.
    run_width: Option<usize>,
    narrowest_run: Option<usize>,
    next_order: u32,
    /// The command or transaction that requests are being added for.
    unit: Unit,
    /// For the command being split, the place of each shard's request among its pieces.
    source_of: [u8; ShardId::LIMIT],
    spare_batches: Spares<Box<Batch>>,
    spare_runs: Spares<Box<Run>>,
}

impl Outbox {
    pub fn new(thread: ShardId, map: Arc<ShardMap>) -> Self {
        Self {
            thread,
            open: vec![None; map.shard_count()].into(),
            map,
            tracked: Slab::new(),
            opened: ShardSet::default(),
            ticketed: ShardSet::default(),
            open_joint: Vec::new(),
            work: TicketWork::default(),
            run_width: None,
            narrowest_run: None,
            next_order: 0,
            unit: Unit(0),
            keeps_key_order: false,
            source_of: [0; ShardId::LIMIT],
            spare_batches: Spares::default(),
            spare_runs: Spares::default(),
        }
    }

    /// An empty run, which takes any request. It must be filled before the next one is started.
    pub fn start_run(&mut self, client: &Arc<Client>) -> Box<Run> {
        self.close_run();
        let mut run = self.spare_runs.take();
        run.client = Some(client.clone());
        run
    }

    /// Fills a run with a transaction. With `watched` shards, the first request checks the watches.
    ///
    /// A ticket makes even a separable run atomic. It has to be joint only if one of its commands
    /// is, or if one shard's watches decide whether another's commands run.
    pub fn add_transaction(
        &mut self,
        run: &mut Run,
        requests: &[(Call, Args, Reach)],
        watched: ShardSet,
    ) {
        run.checks_watches = !watched.is_empty();
        let has_joint_command = requests.iter().any(|(.., reach)| {
            matches!(reach, Reach::Joint(_) | Reach::Scan { .. } | Reach::Tentative(_))
        });
        let mut together = None;
        if run.checks_watches || has_joint_command {
            let shards = requests.iter().fold(watched, |shards, (_, args, reach)| {
                shards.union(reach.shards(args, &self.map))
            });
            together = Some(
                shards
                    .iter()
                    .next()
                    .filter(|_| shards.len() == 1)
                    .map_or(Reach::Joint(shards), Reach::One),
            );
        }
        for (call, args, reach) in requests {
            let is_added = self.add(run, *call, args, together.as_ref().unwrap_or(reach));
            debug_assert!(is_added);
        }
    }

    /// [`Outbox::add`] for the commonest request: one for a single shard, outside a transaction.
    #[inline(always)]
    pub fn add_for_owner(
        &mut self,
        run: &mut Run,
        call: &Call,
        args: &Args,
        owner: ShardId,
    ) -> bool {
        if run.sealed || matches!(run.shape, Shape::Joint { .. }) {
            return self.add(run, *call, args, &Reach::One(owner));
        }
        self.unit = Unit(self.next_order + 1);
        let batch_id = self.batch_for(run, owner);
        self.push(run, batch_id, call, args);
        run.sealed = call.ends_run();
        true
    }

    /// Adds a request to a run, unless it has to wait for the next run.
    pub fn add(&mut self, run: &mut Run, call: Call, args: &Args, reach: &Reach) -> bool {
        if run.sealed {
            return false;
        }
        if !call.is_inner || run.pieces.is_empty() {
            self.unit = Unit(self.next_order + 1);
        }
        match (run.shape, *reach) {
            (Shape::Empty | Shape::Separable { .. }, Reach::One(shard))
            | (Shape::Separable { last: shard }, Reach::Any) => {
                let batch_id = self.batch_for(run, shard);
                self.push(run, batch_id, &call, args);
            }
            (Shape::Empty, Reach::Any) => {
                return self.add(run, call, args, &Reach::One(self.thread));
            }
            (Shape::Empty | Shape::Separable { .. }, Reach::PerKey { stride, merge }) => {
                let (first, first_source) = (run.pieces.len(), run.sources.len());
                if merge == Merge::Concat && stride == 1 && !self.keeps_key_order {
                    self.push_by_shard(run, call, args);
                } else {
                    let shares = (1..args.len())
                        .step_by(stride)
                        .map(|start| args.slice(start..start + stride));
                    shares.for_each(|share| {
                        self.push_share(run, call, self.map.owner(&share[0]), share.iter())
                    });
                }
                run.splits.push(Split {
                    pieces: first..run.pieces.len(),
                    sources: first_source..run.sources.len(),
                    merge,
                });
            }
            (Shape::Empty | Shape::Separable { .. }, Reach::EveryShard(merge)) => {
                let first = run.pieces.len();
                for shard in self.map.all().iter() {
                    let batch_id = self.batch_for(run, shard);
                    self.push(run, batch_id, &Call { is_share: true, ..call }, args);
                    if shard.index() > 0 {
                        self.batch_at(batch_id).mark_last_as_copy();
                    }
                }
                run.splits.push(Split { pieces: first..run.pieces.len(), sources: 0..0, merge });
            }
            (Shape::Empty, Reach::Scan { first, cursor_index }) => {
                self.add_visit(run, Box::new(Scan::new(call, args, cursor_index)), first, args);
                return true;
            }
            // It runs alone, or its rerun would see the writes of its pipeline's later commands.
            (Shape::Empty, Reach::Tentative(shards)) => {
                self.add(run, Call { is_tentative: true, ..call }, args, &Reach::together(shards));
                (run.is_tentative, run.sealed) = (true, true);
                return true;
            }
            (
                Shape::Separable { .. },
                Reach::Joint(_) | Reach::Scan { .. } | Reach::Tentative(_),
            ) => return false,
            (Shape::Empty | Shape::Joint { .. }, Reach::Joint(shards)) => {
                self.push_joint(run, call, args, shards)
            }
            // A joint run takes along what needs no further shard.
            (Shape::Joint { batch_id }, reach) => {
                let shards = *self.shards_of_joint(batch_id);
                let is_covered = match reach {
                    Reach::One(shard) => shards.contains(shard),
                    _ => matches!(reach, Reach::Any) || shards.len() == self.map.shard_count(),
                };
                if !is_covered {
                    return false;
                }
                self.push(run, batch_id, &call, args);
            }
        }
        run.sealed = call.ends_run();
        true
    }

    fn add_visit(&mut self, run: &mut Run, scan: Box<Scan>, shard: ShardId, args: &Args) {
        self.unit = Unit(self.next_order + 1);
        let batch_id = self.batch_for(run, shard);
        self.push(run, batch_id, &Call { is_share: true, ..scan.call }, args);
        (run.scan, run.sealed) = (Some(scan), true);
    }

    /// For a run that is back from a scan's visit to a shard. Sends the call to the next shard if
    /// it has more to do and `may_go_on`. Returns the run that is then in flight, or else this one.
    pub fn continue_scan(
        &mut self,
        mut run: Box<Run>,
        may_go_on: impl FnOnce(&Args) -> bool,
    ) -> ControlFlow<Box<Run>, Box<Run>> {
        let (Some(mut scan), Piece { batch_id, index }) = (run.scan.take(), run.pieces[0]) else {
            return ControlFlow::Break(run);
        };
        let batch = self.batch_at(batch_id as usize);
        scan.absorb(batch.reply(index as usize), batch.ran(index as usize).2);
        if let Some(request) = scan.next_request().filter(|request| may_go_on(&request.args()))
            && let Reach::Scan { first, .. } =
                Reach::of(&scan.call.command.spec, &request.args(), &self.map)
        {
            let mut next =
                self.start_run(run.client.as_ref().expect("a started run has its client"));
            self.finish(run, scan.call.connection);
            self.add_visit(&mut next, scan, first, &request.args());
            return ControlFlow::Continue(next);
        }
        run.scan = Some(scan);
        ControlFlow::Break(run)
    }

    /// For a tentative run that is back. Sends its script to all shards if it was abandoned, which
    /// leaves its reply empty. Returns the run that is then in flight, or else this one.
    pub fn rerun_if_abandoned(&mut self, run: Box<Run>) -> ControlFlow<Box<Run>, Box<Run>> {
        let Piece { batch_id, index } = run.pieces[0];
        let batch = self.batch_at(batch_id as usize);
        if !batch.reply(index as usize).is_empty() {
            return ControlFlow::Break(run);
        }
        let (call, args, _) = batch.ran(index as usize);
        let (call, args) =
            (Call { is_tentative: false, ..*call }, OwnedArgs::from_iter(args.iter()));
        let mut next = self.start_run(run.client.as_ref().expect("a started run has its client"));
        self.finish(run, call.connection);
        self.add(&mut next, call, &args.args(), &Reach::Joint(self.map.all()));
        ControlFlow::Continue(next)
    }

    #[inline]
    fn close_run(&mut self) {
        self.narrowest_run = self.narrowest_run.into_iter().chain(self.run_width.take()).min();
    }

    fn open_batch(&mut self) -> usize {
        let mut batch = self.spare_batches.take();
        (batch.origin, batch.id) = (self.thread, self.tracked.vacant_key());
        self.tracked.insert(Tracked { batch: Some(batch), readers: 0 })
    }

    #[inline]
    fn open_for(&mut self, shard: ShardId) -> usize {
        self.open[shard.index()].unwrap_or_else(|| {
            let batch_id = self.open_batch();
            self.opened.insert(shard);
            *self.open[shard.index()].insert(batch_id)
        })
    }

    /// The batch for a run's request to `shard`. A run that reaches a second shard needs the ticket.
    #[inline]
    fn batch_for(&mut self, run: &mut Run, shard: ShardId) -> usize {
        if let Shape::Separable { last } =
            std::mem::replace(&mut run.shape, Shape::Separable { last: shard })
            && last != shard
        {
            self.ticketed.insert(last);
            self.ticketed.insert(shard);
        }
        self.open_for(shard)
    }

    /// Runs that need the same shards share a batch, and so one loan.
    fn open_joint_for(&mut self, shards: ShardSet) -> usize {
        let found = self
            .open_joint
            .iter()
            .find(|(_, open)| open.includes(shards))
            .map(|&(batch_id, _)| batch_id);
        found.unwrap_or_else(|| {
            let batch_id = self.open_batch();
            self.open_joint.push((batch_id, shards));
            batch_id
        })
    }

    fn shards_of_joint(&mut self, batch_id: usize) -> &mut ShardSet {
        let open = self.open_joint.iter_mut().rfind(|(open, _)| *open == batch_id);
        &mut open.expect("a run is filled within one turn").1
    }

    #[inline]
    fn batch_at(&mut self, batch_id: usize) -> &mut Batch {
        self.tracked[batch_id].batch.as_mut().expect("the batch is here")
    }

    /// Records the request that `push` puts into the batch as the run's next piece.
    #[inline(always)]
    fn enlist(
        &mut self,
        run: &mut Run,
        batch_id: usize,
        connection: ConnectionKey,
        push: impl FnOnce(&mut Batch, u32) -> usize,
    ) {
        self.next_order += 1;
        let (order, unit) = (self.next_order, self.unit);
        let batch = self.batch_at(batch_id);
        if batch.clients.last().is_none_or(|(last, _)| *last != connection) {
            batch
                .clients
                .push((connection, run.client.clone().expect("a started run has its client")));
            run.batch_ids.push(batch_id);
        }
        let index = push(batch, order);
        batch.set_unit(index, unit);
        self.run_width = Some(run.batch_ids.len());
        run.pieces.push(Piece { batch_id: batch_id as u32, index: index as u32 });
    }

    #[inline(always)]
    fn push(&mut self, run: &mut Run, batch_id: usize, call: &Call, args: &Args) {
        self.enlist(run, batch_id, call.connection, |batch, order| batch.push(call, order, args));
    }

    #[inline]
    fn push_share<'a>(
        &mut self,
        run: &mut Run,
        call: Call,
        owner: ShardId,
        mut share: impl Iterator<Item = &'a [u8]>,
    ) {
        let (batch_id, key) = (self.batch_for(run, owner), share.next().unwrap_or_default());
        let call = Call { hash: KeyHash::of(key), is_share: true, ..call };
        self.enlist(run, batch_id, call.connection, |batch, order| {
            batch.push_nameless(&call, order)
        });
        let batch = self.batch_at(batch_id);
        batch.extend_last(key);
        share.for_each(|arg| batch.extend_last(arg));
    }

    /// Sends each shard one request with all of its keys, and notes which reply has which key's.
    fn push_by_shard(&mut self, run: &mut Run, call: Call, args: &Args) {
        let (first, mut reached) = (run.pieces.len(), ShardSet::default());
        for key in args.from(1) {
            let owner = self.map.owner(key);
            if reached.contains(owner) {
                let piece = run.pieces[first + usize::from(self.source_of[owner.index()])];
                self.batch_at(piece.batch_id as usize).extend_last_by_key(key);
            } else {
                reached.insert(owner);
                self.source_of[owner.index()] = (run.pieces.len() - first) as u8;
                self.push_share(run, call, owner, std::iter::once(key));
            }
            run.sources.push(self.source_of[owner.index()]);
        }
    }

    fn push_joint(&mut self, run: &mut Run, call: Call, args: &Args, shards: ShardSet) {
        let batch_id = if let Shape::Joint { batch_id } = run.shape {
            batch_id
        } else {
            self.open_joint_for(shards)
        };
        let lent = self.shards_of_joint(batch_id);
        *lent = lent.union(shards);
        run.shape = Shape::Joint { batch_id };
        self.push(run, batch_id, &call, args);
        let spec = &call.command.spec;
        if !call.is_inner && Waiter::would_be_joint(spec, shards, &self.map) {
            let id = ConnectionAddress { thread: self.thread, key: call.connection }.into();
            self.work.new_waiters.push((id, JointWaiter::new(spec, args, shards)));
            run.declared_waiter = true;
        }
    }

    /// Asks for a blocked client to be taken off its queues, unless it is served first.
    pub fn withdraw(&mut self, waiter: Arc<Waiter>) {
        let batch_id = match waiter.shards.iter().next() {
            Some(only) if waiter.shards.len() == 1 => self.open_for(only),
            _ => self.open_joint_for(waiter.shards),
        };
        self.batch_at(batch_id).withdrawals.push(waiter);
    }

    /// Sends this turn's batches.
    #[inline]
    pub fn dispatch(&mut self, sender: &mut Sender) {
        if self.opened.is_empty() && self.open_joint.is_empty() {
            return;
        }
        self.close_run();
        let fewest = self.narrowest_run.take().filter(|&batches| batches > 1);
        let answers_wanted = fewest.map(|batches| Arc::new(batches.cast_signed().into()));
        let mut take =
            |batch_id: usize| self.tracked[batch_id].batch.take().expect("an open batch is here");
        let ticketed = std::mem::take(&mut self.ticketed);
        for shard in std::mem::take(&mut self.opened).iter() {
            let mut batch =
                take(self.open[shard.index()].take().expect("the shard has an open batch"));
            if ticketed.contains(shard) {
                batch.answers_wanted.clone_from(&answers_wanted);
                self.work.separable.push((shard, batch));
            } else {
                sender.send(shard, Message::Work(batch));
            }
        }
        let joint = self
            .open_joint
            .drain(..)
            .map(|(batch_id, shards)| Joint { shards, batches: vec![take(batch_id)] });
        self.work.joint.extend(joint);
        if !self.work.is_empty() {
            sender.coordinator.sequencer.issue(&mut self.work, sender);
        }
        self.next_order = 0;
    }

    /// Takes a batch back, and appends the connections that have replies in it.
    pub fn take_back(&mut self, batch: Box<Batch>, connections: &mut Vec<ConnectionKey>) {
        connections.extend(batch.clients.iter().map(|&(key, _)| key));
        let (batch_id, readers) = (batch.id, batch.clients.len());
        self.tracked[batch_id] = Tracked { batch: Some(batch), readers };
        self.release_if_read(batch_id);
    }

    fn release_if_read(&mut self, batch_id: usize) {
        if self.tracked[batch_id].readers == 0
            && let Some(mut batch) = self.tracked.remove(batch_id).batch
        {
            let bytes = batch.recycle();
            self.spare_batches.keep(batch, bytes);
        }
    }

    pub fn shed_spares(&mut self) {
        self.spare_batches.shed();
        self.spare_runs.shed();
    }

    /// For a run whose batches are all back.
    pub fn replies<'a>(&'a self, run: &'a Run) -> Replies<'a> {
        Replies::new(run, &self.tracked)
    }

    /// Lets go of a run once its replies have been read.
    pub fn finish(&mut self, mut run: Box<Run>, connection: ConnectionKey) -> Outcome {
        let batch_at =
            |batch_id: usize| self.tracked[batch_id].batch.as_ref().expect("the batch is back");
        let id = ConnectionAddress { thread: self.thread, key: connection }.into();
        let last = run.pieces.last().filter(|_| run.sealed);
        let waiter = last.and_then(|last| {
            batch_at(last.batch_id as usize).parked.iter().find(|waiter| waiter.id == id)
        });
        let outcome = Outcome { waiter: waiter.cloned(), declared_waiter: run.declared_waiter };
        for &batch_id in &run.batch_ids {
            self.tracked[batch_id].readers -= 1;
            self.release_if_read(batch_id);
        }
        let bytes = run.recycle();
        self.spare_runs.keep(run, bytes);
        outcome
    }
}
