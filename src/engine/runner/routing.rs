//! Where requests meet the [`Routes`]: at admission, on their shard, and inside scripts.
//!
//! Admission finds a request's slot, once, and turns away what is plainly for another node. What
//! depends on which keys exist is left to the slot's shard, just before the command runs.

use shardis_shard::command::{
    Args, CommandError, CommandResult, Flag, OwnedArgs, Reply, Route, Spec,
};
use shardis_shard::keyspace::Expiry;
use shardis_shard::{Db, Slot};

use super::{Call, Runner};
use crate::state::clients::transaction::Transaction;
use crate::state::clients::{Client, Session};
use crate::state::pubsub::ShardExtension;
use crate::state::registry::CommandEntry;
use crate::state::topology::routes::Presence;
use crate::state::topology::{ClusterFlags, Redirect, Routes};

/// The slots that some requests name.
#[derive(Default)]
struct Spread {
    first: Option<Slot>,
    is_crossed: bool,
}

impl Spread {
    fn of(spec: &Spec, args: &Args) -> Self {
        let mut spread = Self::default();
        spread.add(spec, args);
        spread
    }

    fn add(&mut self, spec: &Spec, args: &Args) {
        spec.each_key(args, |index, _| {
            let slot = Slot::of(&args[index]);
            self.is_crossed |= *self.first.get_or_insert(slot) != slot;
        });
    }

    fn slot(self, routes: &Routes) -> Result<Option<Slot>, Redirect> {
        match self.first.filter(|_| self.is_crossed).map(|first| routes.owner(first)) {
            Some(None) => Err(Redirect::Unserved),
            Some(Some(_)) => Err(Redirect::CrossSlot),
            None => Ok(self.first),
        }
    }
}

fn slots_of(transaction: &Transaction, session: &Session) -> (Spread, ClusterFlags) {
    let (mut spread, mut cluster_flags) = (Spread::default(), session.cluster_flags);
    for (command, args) in transaction.commands() {
        spread.add(&command.spec, &args);
        cluster_flags = cluster_flags.with(ClusterFlags::of(&command.spec));
    }
    // One MIGRATE does not excuse the rest.
    cluster_flags.set(ClusterFlags::MOVES_KEYS, false);
    (spread, cluster_flags)
}

/// The request's slot, if it has keys and may be served here. EXEC has those of its commands.
#[inline]
pub fn admit(
    routes: &Routes,
    spec: &Spec,
    args: &Args,
    session: &Session,
) -> Result<Option<Slot>, Redirect> {
    let (slot, cluster_flags) = match (spec.route, &session.transaction) {
        (Route::Key(index), _) if spec.keys.len() == 1 => {
            (Some(Slot::of(&args[index])), session.cluster_flags)
        }
        (_, Some(transaction)) if spec.has(Flag::RunsQueued) => {
            let (spread, cluster_flags) = slots_of(transaction, session);
            (spread.slot(routes)?, cluster_flags)
        }
        _ => (Spread::of(spec, args).slot(routes)?, session.cluster_flags),
    };
    if let Some(slot) = slot.filter(|&slot| !routes.is_settled(slot)) {
        routes.judge(slot, cluster_flags.with(ClusterFlags::of(spec)), Presence::default)?;
    }
    Ok(slot)
}

/// What a transaction's first request has to check, so that all of it runs here or none.
pub struct TransactionCheck {
    pub slot: Slot,
    pub cluster_flags: ClusterFlags,
    /// EXEC, followed by every key.
    pub args: OwnedArgs,
}

impl TransactionCheck {
    pub fn of(transaction: &Transaction, session: &Session) -> Option<Self> {
        let (spread, cluster_flags) = slots_of(transaction, session);
        let (slot, mut keys) = (spread.first?, OwnedArgs::default());
        keys.push(b"exec");
        for (command, args) in transaction.commands() {
            command.spec.each_key(&args, |index, _| keys.push(&args[index]));
        }
        Some(Self { slot, cluster_flags, args: keys })
    }
}

/// The table in force where these shards are.
#[inline]
pub fn routes_of<'a>(db: &'a Db) -> &'a Routes {
    ShardExtension::of(&db.shards()[0]).routes.as_deref().expect("cluster mode is on")
}

fn presence(db: &Db, slot: Slot, command: &CommandEntry, args: &Args) -> Presence {
    let mut presence = Presence::default();
    // A command that was not routed by its keys is about to be refused for its arguments.
    if db.dict_of(db.map().owner_of_slot(slot)).is_some() {
        let mut first = None;
        let mut look_up = |index: usize| {
            let (key, exists) = (args.at(index), db.reread_key(args.at(index)).is_some());
            presence.has_some |= exists;
            presence.lacks_some |= !exists;
            presence.names_several |= *first.get_or_insert(key) != key;
        };
        if command.is_internal() {
            (1..args.len()).for_each(look_up);
        } else {
            command.spec.each_key(args, |index, _| look_up(index));
        }
    }
    presence
}

fn judge(
    db: &Db,
    slot: Slot,
    cluster_flags: ClusterFlags,
    it: &CommandEntry,
    args: &Args,
) -> Result<(), Redirect> {
    let cluster_flags = cluster_flags.with(ClusterFlags::of(&it.spec));
    routes_of(db).judge(slot, cluster_flags, || presence(db, slot, it, args))
}

impl Runner<'_> {
    /// Answers a request that is not to run here after all, and returns whether it did.
    #[inline]
    pub fn redirects(
        &mut self,
        call: &Call,
        client: &Client,
        args: &Args,
        out: &mut Vec<u8>,
    ) -> bool {
        let unsettled = call.slot.filter(|&slot| !routes_of(&self.db).is_settled(slot));
        unsettled.is_some_and(|slot| self.redirects_from(slot, call, client, args, out))
    }

    /// A cluster that is down may serve reads, but no write would end a wait.
    pub fn refusal_to_block(&self, call: &Call) -> Option<CommandError> {
        let routes = call.slot.map(|_| routes_of(&self.db))?;
        (!routes.is_up).then(|| routes.error(Redirect::Down, false))
    }

    #[cold]
    fn redirects_from(
        &mut self,
        slot: Slot,
        call: &Call,
        client: &Client,
        args: &Args,
        out: &mut Vec<u8>,
    ) -> bool {
        let Err(redirect) = judge(&self.db, slot, call.cluster_flags, call.command, args) else {
            return false;
        };
        let wording = routes_of(&self.db).error(redirect, client.uses_tls()).wording("");
        Reply::new(out, call.protocol, usize::MAX).error(&wording);
        // The error of a command that every shard runs is counted once, by its connection's thread.
        if !call.is_share {
            self.context.count_refusal(args, &wording);
        }
        if call.is_inner {
            client.profile().watch = None;
            self.abandon_transaction();
        }
        true
    }
}

/// What a script's shebang says, as far as a cluster cares.
#[derive(Clone, Copy)]
pub struct ScriptTerms {
    pub is_refused: bool,
    pub writes: bool,
    pub may_cross_slots: bool,
}

/// Holds a script's calls to what this node serves.
pub struct ScriptFence {
    cluster_flags: ClusterFlags,
    slot: Option<Slot>,
    may_cross_slots: bool,
}

impl ScriptFence {
    /// There is none outside cluster mode, or for a script that is being replayed. One without a
    /// shebang has no `terms`.
    pub fn around(
        runner: &Runner,
        args: &Args,
        terms: Option<ScriptTerms>,
    ) -> CommandResult<Option<Self>> {
        let db = &runner.db;
        if !db.map().is_clustered() || db.shards()[0].expiry == Expiry::Ignore {
            return Ok(None);
        }
        let (call, routes) = (runner.current_call(), routes_of(db));
        let slot = Spread::of(&call.command.spec, args).first;
        if terms.is_some_and(|terms| terms.is_refused) {
            let wording = "ERR Can not run script on cluster, 'no-cluster' flag is set.";
            return Err(CommandError::Fixed(wording));
        }
        if let Some(slot) = slot.filter(|_| terms.is_some_and(|terms| terms.writes)) {
            let verdict = routes.judge(
                slot,
                call.cluster_flags.with(ClusterFlags::WRITES),
                Presence::default,
            );
            verdict.map_err(|redirect| routes.error(redirect, runner.caller().uses_tls()))?;
        }
        let may_cross_slots = terms.is_none_or(|terms| terms.may_cross_slots);
        Ok(Some(Self { cluster_flags: call.cluster_flags, slot, may_cross_slots }))
    }

    pub fn admit(&mut self, db: &Db, command: &CommandEntry, args: &Args) -> CommandResult {
        let (routes, name) = (routes_of(db), command.spec.name);
        let verdict = Spread::of(&command.spec, args).slot(routes).and_then(|slot| match slot {
            Some(it) if !routes.is_settled(it) => {
                judge(db, it, self.cluster_flags, command, args).map(|()| slot)
            }
            _ => Ok(slot),
        });
        let problem = match verdict {
            Ok(Some(slot)) if !self.may_cross_slots && *self.slot.get_or_insert(slot) != slot => {
                "Script attempted to access keys that do not hash to the same slot".into()
            }
            Ok(_) => return Ok(()),
            Err(Redirect::DownForWrites) => {
                "Script attempted to execute a write command while the cluster is down and readonly"
                    .into()
            }
            Err(Redirect::Down) => {
                "Script attempted to execute a command while the cluster is down".into()
            }
            Err(Redirect::CrossSlot) => format!(
                "Command '{name}' in script attempted to access keys that don't hash to the same slot"
            ),
            Err(Redirect::TryAgain) => format!(
                "Unable to execute command '{name}' in script because undeclared keys were accessed during rehashing of the slot"
            ),
            Err(Redirect::Unserved) => "Script attempted to access a slot not served".into(),
            Err(Redirect::Moved(_) | Redirect::Ask(_)) => {
                "Script attempted to access a non local key in a cluster node".into()
            }
        };
        Err(format!("ERR {problem}").into())
    }
}
