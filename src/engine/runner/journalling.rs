//! Copies what commands have changed into their thread's draft of the journal.
//!
//! The keyspace records each change as it is made: either as a command in a form that replays the
//! same, or as a mark that the request itself will do. Here each record gets a [`Label`], which has
//! its place in the order and its *unit*. The records of one unit, on whichever threads they were
//! drafted, come out of the merge as one MULTI, so that a replay never stops between them.

use shardis_shard::command::{Args, Flag, Spec};
use shardis_shard::keyspace::WaiterId;
use shardis_shard::{DbIndex, ShardId};

use super::Runner;
use crate::state::journal::{Kind, Label, Place, Targets, Unit};

/// How the request now running belongs in the journal.
#[derive(Clone, Copy)]
pub struct JournalScope {
    /// The shard of a job that has no ticket.
    pub alone: Option<ShardId>,
    /// The command or transaction that the request is part of, if it is not one by itself.
    pub unit: Option<Unit>,
    /// Every shard runs the same request, and another's is the one that is journalled.
    pub is_copy: bool,
    /// What the script now running has chosen with `redis.set_repl`.
    pub targets: Targets,
}

impl JournalScope {
    #[inline]
    pub(super) fn of_job_on(shard: ShardId) -> Self {
        Self { alone: Some(shard), unit: None, is_copy: false, targets: Targets::ALL }
    }
}

#[inline]
fn kind_of(spec: &Spec) -> Kind {
    if spec.has(Flag::PubSub) { Kind::Message } else { Kind::Write }
}

impl Runner<'_> {
    #[inline]
    fn label(&self, kind: Kind, db: DbIndex) -> Label {
        // Background work has the request number `u64::MAX`, which is no unit: each key that it
        // removes is journalled by itself.
        let unit =
            self.journal_scope.unit.or_else(|| self.order_key.request.try_into().ok().map(Unit));
        Label { place: Place::new(self.order_key, self.journal_scope.alone), unit, kind, db }
    }

    /// `request` is the command that has just run, if any has.
    #[inline]
    pub(super) fn journal_effects(&mut self, request: Option<(&Spec, &Args)>) {
        let (label, draft) = (self.label(Kind::Write, self.db.index()), &mut self.context.draft);
        if self.db.take_journal(|db, command| draft.push_encoded(Label { db, ..label }, command))
            && let Some((spec, args)) = request.filter(|_| !self.journal_scope.is_copy)
        {
            draft.push_request(Label { kind: kind_of(spec), ..label }, spec, args);
        }
    }

    /// For a command of a script that has narrowed its targets. Every reader still learns of what
    /// has expired, since later commands depend on that.
    #[cold]
    pub(super) fn journal_selectively(&mut self, spec: &Spec, args: &Args) {
        let (label, draft) = (self.label(Kind::Write, self.db.index()), &mut self.context.draft);
        let chosen = kind_of(spec).limited_to(self.journal_scope.targets);
        let is_as_sent = self.db.sort_out_journal(|db, is_unasked, command| {
            if let Some(kind) = if is_unasked { Some(Kind::Write) } else { chosen } {
                draft.push_encoded(Label { db, kind, ..label }, command);
            }
        });
        if let Some(kind) = chosen.filter(|_| is_as_sent) {
            draft.push_request(Label { kind, ..label }, spec, args);
        }
    }

    /// Journals what has been recorded so far as commands that each stand alone.
    pub(super) fn journal_separately(&mut self) {
        let label = Label { unit: None, ..self.label(Kind::Write, self.db.index()) };
        let draft = &mut self.context.draft;
        if self.db.take_journal(|db, command| draft.push_encoded(Label { db, ..label }, command)) {
            self.db.journal_as_sent();
        }
    }

    /// Serves the blocked clients that can be served, and returns their replies.
    ///
    /// What each one writes is normally a unit of its own, after the command that served it. But if
    /// that command is split among shards, its other parts may sort after these records, and a unit
    /// in between would cut it in two. The waiters' writes then join the command's unit.
    pub(super) fn serve_and_journal_waiters(
        &mut self,
        is_whole: bool,
        reply_bytes_max: usize,
    ) -> Vec<(WaiterId, Vec<u8>)> {
        let is_unit_over = is_whole
            || self.journal_scope.alone.is_some()
            || self.db.shards().len() == self.db.map().shard_count();
        let (label, mut served) = (self.label(Kind::Write, self.db.index()), Vec::new());
        let (host, draft) = (&self.context.core.host, &mut self.context.draft);
        let clock = || host.now().unix;
        self.db.serve_waiters(clock, reply_bytes_max, |view, id, reply| {
            let unit = if is_unit_over { Some(Unit::of_waiter(served.len())) } else { label.unit };
            view.take_journal(|db, command| {
                draft.push_encoded(Label { db, unit, ..label }, command)
            });
            served.push((id, reply));
        });
        self.journal_effects(None);
        served
    }

    /// Cuts the journal here, with every shard at hand. `at_cut` runs when the readers have all
    /// that comes before, and nothing after. Shards journal from now on only if a reader is expected.
    pub fn cut_journal(&mut self, at_cut: impl FnOnce() + Send + 'static) {
        let journal = &self.context.core.journal;
        let is_journalling = journal.expects_readers();
        self.db.shards_mut().iter_mut().for_each(|shard| shard.is_journalling = is_journalling);
        journal.add_cut(Box::new(at_cut));
        let label = Label { unit: None, ..self.label(Kind::Cut, self.db.index()) };
        self.context.draft.push_encoded(label, b"");
    }
}
