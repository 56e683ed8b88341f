//! Runs commands on the shards at hand, and acts on what their writes leave to do.

mod context;
mod eviction;
mod journalling;
mod reach;
pub mod routing;
mod timing;

use std::sync::Arc;

pub use context::{Handlers, ThreadContext, Unblocked};
use journalling::JournalScope;
pub use reach::Reach;
use timing::{Origin, Stopwatch};

use shardis_shard::command::{
    Args, Attachments, CommandError, CommandResult, Flag, Protocol, Reply,
};
use shardis_shard::dict::KeyHash;
use shardis_shard::keyspace::{Change, Lookup, Waiter};
use shardis_shard::{Db, DbIndex, Shard, ShardId, ShardSet, Slot};

use crate::base::clock::OrderKey;
use crate::base::ids::{ClientId, ConnectionAddress, ConnectionKey};
use crate::state::clients::{Client, Session};
use crate::state::journal::Targets;
use crate::state::monitoring::latency;
use crate::state::pubsub::{notifications, tracking};
use crate::state::registry::{CommandEntry, Handler};
use crate::state::stats::Counter;
use crate::state::topology::ClusterFlags;

/// A request without its arguments.
#[derive(Clone, Copy)]
pub struct Call {
    pub command: &'static CommandEntry,
    pub connection: ConnectionKey,
    pub db: DbIndex,
    pub protocol: Protocol,
    /// The hash of the key to prefetch, if the command has one.
    pub hash: KeyHash,
    /// It is part of a transaction or a script: it cannot block, and no waiter is served after it.
    pub is_inner: bool,
    /// Its client may be tracking the keys that it reads.
    pub may_track: bool,
    pub follows_caching: bool,
    /// In cluster mode, the slot that must still be served here when it runs.
    pub slot: Option<Slot>,
    pub cluster_flags: ClusterFlags,
    pub touches: bool,
    /// It is one shard's part of a command that was split.
    pub is_share: bool,
    /// For a share: its command is being timed.
    pub is_drawn: bool,
    /// It is a script that can be abandoned, to run again on all shards.
    pub is_tentative: bool,
}

impl Call {
    #[inline]
    pub fn new(
        command: &'static CommandEntry,
        args: &Args,
        connection: ConnectionKey,
        session: &Session,
    ) -> Self {
        Self::with_hash(command, Self::hash_of(command, args), connection, session)
    }

    #[inline]
    pub fn hash_of(command: &CommandEntry, args: &Args) -> KeyHash {
        KeyHash::of(&args[command.prefetched_arg])
    }

    #[inline]
    pub fn with_hash(
        command: &'static CommandEntry,
        hash: KeyHash,
        connection: ConnectionKey,
        session: &Session,
    ) -> Self {
        Self {
            command,
            connection,
            db: session.db,
            protocol: session.protocol,
            hash,
            is_inner: false,
            may_track: session.is_listening,
            follows_caching: session.follows_caching,
            slot: None,
            cluster_flags: session.cluster_flags,
            touches: !session.no_touch,
            is_share: false,
            is_drawn: false,
            is_tentative: false,
        }
    }

    #[inline]
    pub fn lookup(&self) -> Lookup {
        Lookup { db: self.db, hash: self.hash, wants_object: self.command.expects_object() }
    }

    /// It may block, or change what is admitted after it. So does a subscription, but more of them
    /// may follow it: staging sees to it that nothing else does.
    #[inline]
    pub fn ends_run(&self) -> bool {
        let spec = &self.command.spec;
        !self.is_inner
            && spec.has_any([Flag::Blocking, Flag::Listens, Flag::Admin])
            && !spec.changes_subscriptions()
    }
}

/// Where a command's reply goes.
pub struct ReplySink<'a> {
    pub bytes: &'a mut Vec<u8>,
    /// Without these, long strings are copied into the bytes.
    pub attachments: Option<&'a mut Attachments>,
    /// The length of the earlier replies of the command's run, which share its limit.
    pub run_bytes: usize,
}

impl<'a> From<&'a mut Vec<u8>> for ReplySink<'a> {
    fn from(bytes: &'a mut Vec<u8>) -> Self {
        Self { bytes, attachments: None, run_bytes: 0 }
    }
}

/// Serves the thread's sockets for a moment, from inside a command that is taking very long.
pub type Pump<'a> = &'a mut dyn FnMut();

pub struct Runner<'a> {
    pub db: Db<'a>,
    pub context: &'a mut ThreadContext,
    /// The place of the command now running in the order of things.
    pub order_key: OrderKey,
    pub journal_scope: JournalScope,
    stopwatch: Stopwatch,
    /// What the latest call of the script now running failed with.
    nested_error: Option<Box<[u8]>>,
    reply_bytes_max: usize,
    pump: Option<Pump<'a>>,
    /// Set while a server command runs.
    caller: Option<(Call, Arc<Client>)>,
    /// The connection whose transaction is under way, and whether the rest of it is skipped.
    transaction: Option<(ConnectionKey, bool)>,
}

impl<'a> Runner<'a> {
    #[inline]
    pub fn new(
        shards: &'a mut [Box<Shard>],
        order_key: OrderKey,
        context: &'a mut ThreadContext,
        reply_bytes_max: usize,
    ) -> Self {
        let admission_flags = context.core.admission_flags.raised();
        for shard in shards.iter_mut() {
            (shard.expiry, shard.may_evict) =
                (admission_flags.expiry(), admission_flags.allows_eviction());
        }
        let journal_scope = JournalScope::of_job_on(context.thread);
        let db = Db::new(shards, order_key.stamp.unix);
        Self {
            db,
            stopwatch: Stopwatch::new(context),
            nested_error: None,
            context,
            order_key,
            journal_scope,
            reply_bytes_max,
            pump: None,
            caller: None,
            transaction: None,
        }
    }

    pub fn with_pump(self, pump: Pump<'a>) -> Self {
        Self { pump: Some(pump), ..self }
    }

    /// For a script that has run past the busy threshold.
    pub fn pump(&mut self) {
        self.pump.as_mut().expect("scripts run only in jobs")();
    }

    /// How long the share of a split command that has just run took, if it was timed.
    #[inline]
    pub fn take_share_ns(&mut self) -> Option<u64> {
        (self.stopwatch.share_ns > 0).then(|| std::mem::take(&mut self.stopwatch.share_ns))
    }

    /// The client that sent the server command now running.
    pub fn caller(&self) -> &Arc<Client> {
        &self.caller.as_ref().expect("a server command is running").1
    }

    pub fn db_and_caller(&mut self) -> (&mut Db<'a>, &Arc<Client>) {
        (&mut self.db, &self.caller.as_ref().expect("a server command is running").1)
    }

    pub fn current_call(&self) -> &Call {
        &self.caller.as_ref().expect("a server command is running").0
    }

    pub fn is_in_transaction(&self) -> bool {
        self.transaction.is_some()
    }

    /// Skips what is left of the transaction now running.
    pub fn abandon_transaction(&mut self) {
        self.transaction.iter_mut().for_each(|(_, is_abandoned)| *is_abandoned = true);
    }

    /// Whether the shards at hand are enough for this command.
    pub fn covers(&self, command: &CommandEntry, args: &Args) -> bool {
        let (map, shards) = (self.db.map(), self.db.shards());
        shards.len() == map.shard_count() || {
            let at_hand: ShardSet = shards.iter().map(|shard| shard.id()).collect();
            at_hand.includes(Reach::of(&command.spec, args, map).shards(args, map))
        }
    }

    /// Runs one of a client's commands and appends its reply. If the command blocks, there is no
    /// reply but a waiter.
    #[inline]
    pub fn run(
        &mut self,
        call: &Call,
        origin: ShardId,
        client: &Arc<Client>,
        args: &Args,
        ReplySink { bytes: out, attachments, run_bytes }: ReplySink,
    ) -> Option<Arc<Waiter>> {
        let meets_transaction = call.is_inner | self.transaction.is_some();
        if (meets_transaction | call.slot.is_some())
            && ((meets_transaction && self.follow_transactions(call))
                || self.redirects(call, client, args, out))
        {
            return None;
        }
        let timing = self.begin_call(call, client, args, out, Origin::Client);
        let len_max = out.len() + self.reply_bytes_max.saturating_sub(run_bytes);
        let mut reply = Reply::new(out, call.protocol, len_max).with_attachments(attachments);
        self.db.select(call.db);
        self.db.touches = call.touches;
        let result = self.call_handler(call, client, args, &mut reply);
        let waiter = match result {
            Ok(()) if reply.ensure_room(0).is_ok() => None,
            _ => self.park_or_fail(call, origin, args, &mut reply, result),
        };
        if self.db.has_effects() | call.may_track {
            self.settle(call, client, args);
        }
        match &waiter {
            None => self.end_call(timing, call, client, args, out, Origin::Client),
            Some(waiter) => self.suspend_call(timing, call, client, args, waiter),
        }
        waiter
    }

    #[cold]
    fn park_or_fail(
        &mut self,
        call: &Call,
        origin: ShardId,
        args: &Args,
        reply: &mut Reply,
        result: CommandResult,
    ) -> Option<Arc<Waiter>> {
        match (result, call.command.handler) {
            (Err(CommandError::Blocked(wait)), Handler::Data(run)) if !call.is_inner => {
                if let Some(refusal) = self.refusal_to_block(call) {
                    self.finish_reply(call, reply, Err(refusal));
                    return None;
                }
                reply.clear();
                let id = ConnectionAddress { thread: origin, key: call.connection }.into();
                Some(self.db.park(id, (&call.command.spec, run), args, call.protocol, *wait))
            }
            (result, _) => {
                self.finish_reply(call, reply, result);
                None
            }
        }
    }

    /// Runs a command for the script now running.
    pub fn run_nested(
        &mut self,
        command: &'static CommandEntry,
        args: &Args,
        protocol: Protocol,
        out: &mut Vec<u8>,
    ) {
        let (outer, client) = self.caller.take().expect("a script is running");
        let call = Call { command, protocol, is_inner: true, ..outer };
        let timing = self.begin_call(&call, &client, args, out, Origin::Script);
        let len_max = out.len() + self.reply_bytes_max;
        let mut reply = Reply::new(out, protocol, len_max);
        let result = self.call_handler(&call, &client, args, &mut reply);
        self.finish_reply(&call, &mut reply, result);
        self.context.counters.add(Counter::Commands, 1);
        if self.journal_scope.targets != Targets::ALL {
            self.journal_selectively(&command.spec, args);
        }
        self.settle(&call, &client, args);
        self.end_call(timing, &call, &client, args, out, Origin::Script);
        self.caller = Some((outer, client));
    }

    #[inline]
    fn call_handler(
        &mut self,
        call: &Call,
        client: &Arc<Client>,
        args: &Args,
        reply: &mut Reply,
    ) -> CommandResult {
        match call.command.handler {
            Handler::Data(run) => run(&mut self.db, args, reply),
            Handler::Server(index) => {
                self.caller = Some((*call, client.clone()));
                let result = self.context.handlers.run_on_shards(index, self, args, reply);
                self.caller = None;
                // A transaction's scripts do mind what the transaction itself has changed.
                if call.is_inner && call.command.spec.has(Flag::Admin) {
                    let flags = self.context.core.admission_flags.raised();
                    client.activity.transaction_flags.update_all_but_memory(flags);
                }
                // A script can return an error as its value.
                if result.is_ok() {
                    self.count_failure(call, reply);
                }
                result
            }
            Handler::Connection(_) | Handler::Container => {
                self.call_without_session(call, client, args, reply)
            }
        }
    }

    /// For a connection command in a script or a transaction. Only its choice of database lasts.
    #[cold]
    fn call_without_session(
        &mut self,
        call: &Call,
        client: &Arc<Client>,
        args: &Args,
        reply: &mut Reply,
    ) -> CommandResult {
        let mut session = Session {
            db: self.db.index(),
            protocol: call.protocol,
            is_nested: true,
            ..Session::new(client.clone(), true)
        };
        let result = self.context.run_on_connection(call.command, &mut session, args, reply);
        self.db.select(session.db);
        result
    }

    #[inline]
    fn finish_reply(&mut self, call: &Call, reply: &mut Reply, result: CommandResult) {
        if !reply.finish(&call.command.spec, result) {
            self.count_failure(call, reply);
        }
    }

    /// Notes where transactions start and end. Returns whether `call` is to be skipped.
    fn follow_transactions(&mut self, call: &Call) -> bool {
        match self.transaction {
            Some((connection, is_abandoned)) if call.is_inner && connection == call.connection => {
                return is_abandoned;
            }
            Some(_) => self.serve_waiters(),
            None => {}
        }
        self.transaction = call.is_inner.then_some((call.connection, false));
        false
    }

    fn settle(&mut self, call: &Call, client: &Arc<Client>, args: &Args) {
        let spec = &call.command.spec;
        // The expired keys that SCAN or RANDOMKEY comes across have nothing to do with each other.
        if spec.keys.is_empty() && spec.has(Flag::ReadOnly) && !call.is_inner {
            self.journal_separately();
        }
        self.journal_effects(Some((spec, args)));
        self.act_on_changes(Some(client.id));
        if call.may_track && spec.has(Flag::ReadOnly) && !spec.has(Flag::RunsScript) {
            spec.each_key(args, |index, _| {
                tracking::remember(
                    &mut self.db,
                    &mut self.context.pushes,
                    self.order_key,
                    client,
                    &args[index],
                    call.follows_caching,
                )
            });
        }
        if !call.is_inner {
            self.serve_waiters_after(!call.is_share);
        }
    }

    /// `author` is the client that made them, if one did.
    fn act_on_changes(&mut self, author: Option<ClientId>) {
        if !self.db.has_effects() {
            return;
        }
        for change in self.db.take_changes() {
            match change {
                Change::Key { db, key, event } => {
                    tracking::invalidate(
                        &mut self.db,
                        &mut self.context.pushes,
                        self.order_key,
                        &key,
                        event,
                        author,
                    );
                    notifications::notify(
                        &self.db,
                        &mut self.context.pushes,
                        self.order_key,
                        db,
                        &key,
                        event,
                    );
                }
                Change::Flush => {
                    tracking::invalidate_all(&mut self.db, &mut self.context.pushes, self.order_key)
                }
                Change::SaveDue if self.journal_scope.is_copy => {}
                Change::SaveDue => self.context.handlers.save_after_flush(),
            }
        }
    }

    /// Blocked clients are served before the next command. Whoever uses a runner calls this last.
    #[inline]
    pub fn serve_waiters(&mut self) {
        self.serve_waiters_after(false);
    }

    /// `is_whole` says that what has just run is all of a command, and no part of a transaction.
    #[inline]
    fn serve_waiters_after(&mut self, is_whole: bool) {
        if self.db.has_effects() {
            self.journal_effects(None);
            for (id, reply) in self.serve_and_journal_waiters(is_whole, self.reply_bytes_max) {
                self.context
                    .unblocked
                    .push((id.into(), Unblocked { reply: Some(reply), order_key: self.order_key }));
            }
            self.act_on_changes(None);
        }
    }

    /// Ends a job: evicts what its writes have displaced, after all its requests in the order.
    #[inline]
    pub fn keep_within_memory(&mut self) {
        if eviction::has_limit(&self.db) {
            self.order_key.request = u64::MAX;
            self.enforce_memory_limit();
        }
    }

    pub fn enforce_memory_limit(&mut self) {
        let core = self.context.core;
        core.monitoring.latency.time(&latency::EVICTION, || eviction::enforce_limit(self));
    }

    /// Takes a blocked client off its queues, with this reply or else as if it had timed out.
    /// Returns false if it has been served already.
    pub fn withdraw(&mut self, waiter: &Arc<Waiter>, reply: Option<Vec<u8>>) -> bool {
        let (was_waiting, address) = (self.db.unpark(waiter), ConnectionAddress::from(waiter.id));
        if was_waiting {
            self.context.unblocked.push((address, Unblocked { reply, order_key: self.order_key }));
        }
        was_waiting
    }
}
