//! Who is in the cluster, who has failed, and who owns each slot: Redis Cluster's protocol as a
//! state machine, free of I/O.
//!
//! Its inputs are packets, ticks, commands, the time and [`Replication`]. It gives [`Output`]s for
//! the bus, a [`Topology`] to save and a [`View`] to serve clients by. Whatever follows from a vote
//! or an epoch is held back until the caller has said that it is on disk.

mod admin;
mod claims;
mod election;
mod failure;
mod heartbeat;
mod links;
mod migration;
mod mirror;
mod nodes;

use std::collections::BTreeMap;

pub use admin::{Failover, Objection, Reset, SlotChange};
use election::{Candidacy, Handover};
pub use links::{Direction, LinkId, Output};
use nodes::{Node, Nodes};
use shardis_shard::Slot;

use super::packet::{Body, Packet, Publication};
use crate::state::topology::node::{Address, Epoch, Role, Time};
use crate::state::topology::record::{Record, Topology, Transfer};
use crate::state::topology::{Id, SlotSet};

/// How often [`Membership::tick`] is to be called.
pub const TICK_MS: u64 = 100;
const TICKS_PER_ROUND: u64 = 1000 / TICK_MS;
/// A primary that has restarted listens for this long, in case it has been replaced.
const RESTART_DELAY_MS: u64 = 2000;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Settings {
    /// Without an `ip`, the node learns its own from those who reach it.
    pub address: Address,
    pub hostname: String,
    pub nodename: String,
    pub node_timeout_ms: u64,
    /// 0 for half the timeout.
    pub ping_interval_ms: u64,
    pub requires_full_coverage: bool,
    pub never_fails_over: bool,
    /// A replica whose data is older does not stand for election.
    pub data_age_max_ms: Option<u64>,
    pub allows_replica_migration: bool,
    pub migration_barrier: usize,
}

/// What the protocol has to know of this node's replication.
#[derive(Clone, Copy, Default)]
pub struct Replication {
    pub offset: u64,
    /// For how long a replica has been out of touch with its primary. `None` if it has no copy.
    pub data_age_ms: Option<u64>,
    /// Its data is only partly there, so it cannot take over.
    pub is_loading: bool,
}

/// What the rest of the server is to act on.
pub struct View {
    pub topology: Topology,
    pub is_up: bool,
    /// Writes are to stop for a manual failover, until this time at the latest.
    pub pause_until: Option<Time>,
    /// Slots that have gone to other primaries since the last view. Their keys are to be deleted.
    pub lost: SlotSet,
}

/// Counts the changes to what nodes.conf holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(u64);

#[derive(Default)]
struct Revisions {
    latest: Revision,
    saved: Revision,
    /// The last change to an epoch or a vote. No packet leaves before it is saved.
    deferred: Revision,
    /// The last change to this node's own epoch. No view is given before it is saved.
    claimed: Revision,
}

pub struct Membership {
    settings: Settings,
    replication: Replication,
    now: Time,
    ticks: u64,
    rng: fastrand::Rng,
    nodes: Nodes,
    transfers: BTreeMap<Slot, Transfer>,
    current_epoch: Epoch,
    last_vote_epoch: Epoch,
    /// Forgotten nodes, and until when gossip does not bring them back.
    banned: BTreeMap<Id, Time>,
    links: links::Links,
    candidacy: Option<Candidacy>,
    handover: Option<Handover>,
    is_up: bool,
    /// A primary that was away does not serve before this.
    rejoins_at: Time,
    lost: SlotSet,
    revisions: Revisions,
    has_new_view: bool,
    /// Something has happened that may bring the cluster up or down.
    must_reassess: bool,
}

impl Membership {
    /// Without a saved topology it is a new node, alone and without slots.
    pub fn new(saved: Option<Topology>, settings: Settings, now: Time, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let Topology { myself, nodes, transfers, current_epoch, last_vote_epoch } = saved
            .unwrap_or_else(|| {
                let (myself, shard_id) = (Id::random(&mut rng), Id::random(&mut rng));
                let nodes = vec![Record::new(myself, shard_id, Address::default())];
                let transfers = BTreeMap::new();
                Topology { myself, nodes, transfers, current_epoch: 0, last_vote_epoch: 0 }
            });
        let mut membership = Self {
            settings: Settings::default(),
            replication: Replication::default(),
            now,
            ticks: 0,
            rng,
            rejoins_at: if nodes.len() > 1 { now + RESTART_DELAY_MS } else { now },
            nodes: Nodes::new(myself, nodes, now),
            transfers,
            current_epoch,
            last_vote_epoch,
            banned: BTreeMap::new(),
            links: links::Links::default(),
            candidacy: None,
            handover: None,
            is_up: false,
            lost: SlotSet::default(),
            revisions: Revisions::default(),
            has_new_view: false,
            must_reassess: false,
        };
        membership.configure(settings);
        membership.note_new_claim();
        membership
    }

    pub fn configure(&mut self, settings: Settings) {
        if settings == self.settings {
            return;
        }
        let me = self.nodes.me_mut();
        let learned = std::mem::replace(&mut me.address, settings.address.clone()).ip;
        if settings.address.ip.is_empty() && self.settings.address.ip.is_empty() {
            me.address.ip = learned;
        }
        me.hostname.clone_from(&settings.hostname);
        me.nodename.clone_from(&settings.nodename);
        me.never_fails_over = settings.never_fails_over;
        self.settings = settings;
        self.note_change();
    }

    /// Comes before each input.
    pub fn observe(&mut self, now: Time, replication: Replication) {
        self.now = self.now.max(now);
        self.replication = replication;
    }

    pub fn tick(&mut self) {
        self.ticks += 1;
        self.tend_links();
        self.send_pings();
        self.suspect_silent_nodes();
        self.tend_failover();
        if self.ticks.is_multiple_of(TICKS_PER_ROUND) {
            self.banned.retain(|_, until| *until > self.now);
            self.ping_a_random_node();
            self.consider_migrating();
        }
        self.must_reassess = true;
    }

    /// Returns the packet's message, if it has one for this node's subscribers.
    pub fn receive(&mut self, link: LinkId, packet: Packet) -> Option<Publication> {
        let Packet { header, body } = packet;
        self.links.open.get_mut(&link)?.heard_at = self.now;
        let is_known = self.nodes.peer(header.sender).is_some();
        if is_known {
            self.hear_from(link, &header);
        }
        match body {
            Body::Heartbeat(beat, gossip_entries, extensions) => {
                self.receive_heartbeat(link, &header, beat, gossip_entries, extensions)
            }
            _ if !is_known => {}
            Body::Fail(id) => self.accept_failure(id),
            Body::Publish(publication) => return Some(publication),
            Body::VoteRequest { is_forced } => self.consider_voting(&header, is_forced),
            Body::Vote => self.count_vote(&header),
            Body::Update(id, claim) => self.accept_update(id, &claim),
            Body::PauseRequest => self.start_handover(header.sender),
        }
        None
    }

    /// Sends a client's message to every node, or for a shard channel to those with the same slots.
    pub fn publish(&mut self, publication: Publication) {
        let (primary, is_sharded) = (self.nodes.my_primary().id, publication.is_sharded);
        let is_addressed = |it: &Node| !is_sharded || it.id == primary || it.replicates(primary);
        self.broadcast(Body::Publish(publication), is_addressed);
    }

    pub fn topology(&self) -> Topology {
        let record = |node: &Node| {
            let is_myself = node.id == self.nodes.myself;
            Record {
                shard_id: self.nodes.shard_id_of(node),
                offset: if is_myself { self.replication.offset } else { node.offset },
                ..node.record.clone()
            }
        };
        Topology {
            myself: self.nodes.myself,
            nodes: self.nodes.iter().map(record).collect(),
            transfers: self.transfers.clone(),
            current_epoch: self.current_epoch,
            last_vote_epoch: self.last_vote_epoch,
        }
    }

    pub fn has_unsaved_changes(&self) -> bool {
        self.revisions.saved < self.revisions.latest
    }

    /// What to save, and what to pass to [`Self::note_saved`] once it is on disk.
    pub fn to_save(&self) -> (Revision, Topology) {
        (self.revisions.latest, self.topology())
    }

    pub fn note_saved(&mut self, revision: Revision) {
        self.revisions.saved = self.revisions.saved.max(revision);
    }

    pub fn is_up(&mut self) -> bool {
        if std::mem::take(&mut self.must_reassess) {
            self.reassess();
        }
        self.is_up
    }

    pub fn is_withholding_view(&self) -> bool {
        self.revisions.saved < self.revisions.claimed
    }

    pub fn has_new_view(&mut self) -> bool {
        self.is_up();
        self.has_new_view && !self.is_withholding_view()
    }

    pub fn take_view(&mut self) -> Option<View> {
        self.has_new_view().then(|| {
            self.has_new_view = false;
            View {
                topology: self.topology(),
                is_up: self.is_up,
                pause_until: self.pause_until(),
                lost: std::mem::take(&mut self.lost),
            }
        })
    }

    fn note_change(&mut self) {
        self.revisions.latest.0 += 1;
        (self.has_new_view, self.must_reassess) = (true, true);
    }

    fn note_promise(&mut self) {
        self.revisions.latest.0 += 1;
        self.revisions.deferred = self.revisions.latest;
    }

    fn note_new_claim(&mut self) {
        self.note_change();
        self.note_promise();
        self.revisions.claimed = self.revisions.latest;
    }

    /// Commands set at most half of the range, so only a forged packet or file reaches its end.
    fn next_epoch(&self) -> Epoch {
        self.current_epoch.saturating_add(1)
    }

    fn raise_current_epoch(&mut self, epoch: Epoch) {
        if epoch > self.current_epoch {
            self.current_epoch = epoch;
            self.note_promise();
        }
    }

    fn remove_node(&mut self, id: Id) {
        let Some(node) = self.nodes.remove(id) else { return };
        [node.outbound, node.inbound].into_iter().flatten().for_each(|link| self.close(link));
        self.transfers.retain(|_, transfer| transfer.peer() != id);
        for node in self.nodes.iter_mut() {
            node.accusers.remove(&id);
            if node.replicates(id) {
                node.role = Role::Replica(None);
            }
        }
        if !node.is_handshaking {
            self.note_change();
        }
    }
}
