//! Makes the server behave as the membership says: its routes, its role and a failover's pause.
//!
//! This happens with all shards together, so no command sees a mixture of two views.

use std::collections::HashSet;
use std::sync::Arc;

use shardis_shard::Slot;
use shardis_shard::command::encode_error;
use shardis_shard::keyspace::{Waiter, WaiterId};

use super::membership::View;
use super::{Cluster, settings};
use crate::base::clock;
use crate::base::ids::ConnectionAddress;
use crate::config::Config;
use crate::config::settings::replication::Primary;
use crate::engine::runner::Runner;
use crate::engine::runner::routing::routes_of;
use crate::io::service::Urgency;
use crate::state::pause::{Scope, Terms};
use crate::state::pubsub::{Audience, Content, PubSubTable, Push, ShardExtension};
use crate::state::subscriptions::Topic;
use crate::state::topology::node::Time;
use crate::state::topology::record::Topology;
use crate::state::topology::{ClusterFlags, Redirect, Routes, SlotSet};

#[derive(Clone, Copy)]
pub struct Pause {
    until: Time,
    until_ns: u64,
}

pub async fn follow_views(cluster: &'static Cluster) {
    loop {
        cluster.due.view.raised().await;
        if cluster.state().membership.has_new_view() {
            cluster.coordinator.ask_all_shards(move |runner| cluster.enact(runner)).await;
        }
    }
}

/// Follows the primary that the routes name, or none.
pub fn assume_role(cluster: &Cluster) {
    let (config, routes) = (cluster.core.config(), cluster.core.routes());
    let Some(Routes { topology, .. }) = routes.as_deref() else { return };
    let (me, is_tls) = (topology.me(), config.replication.uses_tls);
    let address = &topology.head_of(me).address;
    // A replica whose primary is nowhere to be found keeps trying where it was.
    if me.is_primary() {
        cluster.replication.follow(None);
    } else if me.role.primary().is_some() && !address.ip.is_empty() {
        cluster
            .replication
            .follow(Some(Primary { host: address.ip.clone(), port: address.client_port(is_tls) }));
    }
}

impl Cluster {
    /// Ends a command that has changed the membership: the change is on disk and in force before
    /// any client hears of it.
    pub fn commit(&'static self, runner: &mut Runner) {
        // The bus may change this node's epoch meanwhile, which holds a view back until it is saved.
        loop {
            self.save_changes();
            if !self.state().membership.is_withholding_view() {
                return self.enact(runner);
            }
        }
    }

    /// For CONFIG SET.
    pub fn configure(&'static self, runner: &mut Runner, config: &Config) {
        self.update(|state| {
            state.membership.configure(settings(config, self.bus_port));
            state.bus_queues.configure(config);
        });
        self.commit(runner);
        // The server has the old settings until CONFIG SET ends.
        reissue(runner, routes_of(&runner.db).clearing.clone(), config);
    }

    fn enact(&'static self, runner: &mut Runner) {
        let view = self.state().membership.take_view();
        let Some(View { topology, is_up, pause_until, lost }) = view else { return };
        let old = routes_of(&runner.db);
        let was_copied = old.copied_slots().clone();
        let may_strand_waiters = !is_up || has_given_up_slots(&old.topology, &topology);
        let was_clearing = old.clearing.clone();
        let clearing = if topology.me().is_primary() {
            let filled = lost.iter().filter(|&slot| runner.db.count_in_slot(slot) > 0);
            was_clearing.union(&filled.collect())
        } else {
            SlotSet::default()
        };
        self.due.clearing.raise_if(!clearing.is_empty(), self.core);
        let routes =
            install(runner, Routes::new(topology, is_up, clearing, &self.core.config().cluster));
        let departed = was_copied.without(routes.copied_slots());
        if may_strand_waiters || !departed.is_empty() {
            redirect_waiters(runner, &routes);
        }
        if !departed.is_empty() {
            unsubscribe(runner, &departed);
        }
        assume_role(self);
        self.pause_writes(pause_until);
    }

    fn pause_writes(&'static self, until: Option<Time>) {
        let mut pause = self.pause.lock();
        if pause.map(|pause| pause.until) == until {
            return;
        }
        let Some(until) = until else {
            // A longer CLIENT PAUSE goes on.
            return pause.take().into_iter().for_each(|it| self.core.pause.end_by(it.until_ns));
        };
        let until_ns = clock::monotonic_ns() + until.saturating_sub(self.now()) * 1_000_000;
        *pause = Some(Pause { until, until_ns });
        self.core.pause.begin(Terms { scope: Scope::Writes, until_ns });
        self.core.service.spawn(Urgency::Prompt, move || async move {
            self.coordinator.admitted_work_done().await;
            self.core.journal.caught_up().await;
            self.update(|state| state.membership.note_paused(until));
        });
    }
}

/// Whether a slot that this node owned or was importing may now be neither.
fn has_given_up_slots(old: &Topology, new: &Topology) -> bool {
    !old.me().claim.slots.without(&new.me().claim.slots).is_empty()
        || old.transfers.keys().any(|slot| !new.transfers.contains_key(slot))
}

fn install(runner: &mut Runner, routes: Routes) -> Arc<Routes> {
    let routes = Arc::new(routes);
    for shard in runner.db.shards_mut() {
        ShardExtension::of_mut(shard).routes = Some(routes.clone());
    }
    runner.context.core.routes.iter().for_each(|current| current.set(routes.clone()));
    // A request that is being held may now be for another node.
    runner.context.core.doorbells.retry_all();
    routes
}

/// Replaces the routes with ones for the same view.
pub fn reissue(runner: &mut Runner, clearing: SlotSet, config: &Config) {
    let Routes { topology, is_up, .. } = routes_of(&runner.db);
    let routes = Routes::new(topology.clone(), *is_up, clearing, &config.cluster);
    install(runner, routes);
}

/// Answers the blocked clients whose keys can no longer be written here.
fn redirect_waiters(runner: &mut Runner, routes: &Routes) {
    let verdict = |waiter: &Waiter| {
        let ((spec, _), slot) = (waiter.request(), Slot::of(waiter.keys().next()?));
        let cluster_flags =
            ClusterFlags::of(spec).with(ClusterFlags::ASKING).with(ClusterFlags::READS_REPLICAS);
        let served = || routes.judge(slot, cluster_flags, Default::default).err();
        if routes.is_up { served() } else { Some(Redirect::Down) }
    };
    let waiters = runner.db.shards().iter().flat_map(|shard| shard.waiters());
    let stranded: Vec<_> = waiters.filter_map(|it| Some((verdict(it)?, it.clone()))).collect();
    if stranded.is_empty() {
        return;
    }
    let clients = runner.context.core.clients.list();
    let secure = clients.iter().filter(|client| client.uses_tls());
    let secure: HashSet<WaiterId> = secure.map(|client| client.address().into()).collect();
    for (redirect, waiter) in stranded {
        let error = routes.error(redirect, secure.contains(&waiter.id));
        runner.withdraw(&waiter, Some(encode_error(&error.wording(""))));
    }
}

/// Ends the subscriptions to shard channels in these slots, and tells the subscribers.
fn unsubscribe(runner: &mut Runner, departed: &SlotSet) {
    const TOPIC: Topic = Topic::ShardChannel;
    let has_left = |channel: &&Arc<[u8]>| departed.contains(Slot::of(channel));
    if !PubSubTable::of(&runner.db).topics[TOPIC as usize].names().any(|channel| has_left(&channel))
    {
        return;
    }
    let (context, order_key) = (&mut *runner.context, runner.order_key);
    PubSubTable::change(&mut runner.db, |table| {
        // A client that is being closed is not listed, and unsubscribes by itself.
        for client in context.core.clients.list() {
            let (address @ ConnectionAddress { thread, .. }, subscriptions) =
                (client.address(), &mut client.profile().subscriptions);
            let channels: Vec<_> =
                subscriptions.of(TOPIC).iter().filter(has_left).cloned().collect();
            for channel in channels {
                table.unsubscribe(subscriptions, address, TOPIC, &channel);
                let content = Content::SlotLeft { channel, count: subscriptions.count_with(TOPIC) };
                context.pushes.add(
                    thread,
                    Push { order_key, audience: Audience::Client(client.clone()), content },
                );
            }
        }
    });
}
