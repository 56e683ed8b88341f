//! Which slots this node serves, and where to send a client for the others.
//!
//! A table never changes. Admission reads its thread's, and each shard has the one in force at its
//! place in the order of things, so a request is judged again, atomically, where it runs.

use shardis_shard::Slot;
use shardis_shard::command::{CommandError, Flag, Group, Spec};

use super::SlotSet;
use super::record::{Record, Topology, Transfer};
use super::slots::BITMAP_BYTES;
use crate::config::settings::cluster::{Cluster as Settings, EndpointKind};

const NO_OWNER: u16 = u16::MAX;

impl Record {
    pub fn endpoint(&self, kind: EndpointKind) -> &str {
        match kind {
            EndpointKind::Ip => &self.address.ip,
            EndpointKind::Hostname if self.hostname.is_empty() => "?",
            EndpointKind::Hostname => &self.hostname,
            EndpointKind::Unknown => "",
        }
    }
}

/// What, besides its slot, decides whether a request is served here.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ClusterFlags(u8);

impl ClusterFlags {
    /// It follows ASKING.
    pub const ASKING: Self = Self(1);
    /// Its connection has sent READONLY.
    pub const READS_REPLICAS: Self = Self(1 << 1);
    pub const WRITES: Self = Self(1 << 2);
    /// It names shard channels, which are where their slot is whatever keys exist.
    const CHANNELS: Self = Self(1 << 3);
    /// MIGRATE, which works on whatever keys of a moving slot are here.
    pub const MOVES_KEYS: Self = Self(1 << 4);

    pub fn of(spec: &Spec) -> Self {
        let mut cluster_flags = Self::default();
        cluster_flags.set(Self::ASKING, spec.has(Flag::Asking));
        cluster_flags.set(Self::WRITES, spec.has(Flag::Write));
        cluster_flags.set(Self::CHANNELS, spec.group == Group::PubSub && !spec.keys.is_empty());
        cluster_flags.set(Self::MOVES_KEYS, spec.has(Flag::MovesKeys));
        cluster_flags
    }

    pub fn has(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline]
    pub fn set(&mut self, part: Self, is_on: bool) {
        self.0 = if is_on { self.0 | part.0 } else { self.0 & !part.0 };
    }
}

/// Which of a request's keys are on this node. The default is that none is missing.
#[derive(Clone, Copy, Default)]
pub struct Presence {
    pub has_some: bool,
    pub lacks_some: bool,
    pub names_several: bool,
}

/// Why a request is not served here.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Redirect {
    CrossSlot,
    Unserved,
    Down,
    DownForWrites,
    TryAgain,
    Moved(Slot),
    Ask(Slot),
}

pub struct Routes {
    /// The slots that are simply served: ours, not moving, with the cluster up.
    settled: [u8; BITMAP_BYTES],
    /// For each slot, its owner's place in the topology.
    owners: Box<[u16]>,
    pub topology: Topology,
    pub is_up: bool,
    /// Slots that were lost, and whose keys have yet to be deleted.
    pub clearing: SlotSet,
    endpoint_kind: EndpointKind,
    reads_when_down: bool,
    publishes_when_down: bool,
}

impl Routes {
    pub fn new(topology: Topology, is_up: bool, clearing: SlotSet, settings: &Settings) -> Self {
        let mut owners = vec![NO_OWNER; Slot::COUNT].into_boxed_slice();
        for (place, node) in topology.nodes.iter().enumerate() {
            node.claim.slots.ranges().for_each(|range| owners[range].fill(place as u16));
        }
        let unsettled = clearing.union(&topology.transfers.keys().copied().collect());
        let settled = topology.me().claim.slots.without(&unsettled);
        Self {
            settled: if is_up { settled.to_bitmap() } else { [0; BITMAP_BYTES] },
            owners,
            topology,
            is_up,
            clearing,
            endpoint_kind: settings.endpoint_kind,
            reads_when_down: settings.reads_when_down,
            publishes_when_down: settings.publishes_when_down,
        }
    }

    #[inline]
    pub fn is_settled(&self, slot: Slot) -> bool {
        self.settled[slot.index() / 8] >> (slot.index() % 8) & 1 == 1
    }

    pub fn owner(&self, slot: Slot) -> Option<&Record> {
        self.topology.nodes.get(usize::from(self.owners[slot.index()]))
    }

    /// The slots of this node, or of its primary.
    pub fn copied_slots(&self) -> &SlotSet {
        &self.topology.head_of(self.topology.me()).claim.slots
    }

    /// `presence` is asked only about a slot that is moving.
    pub fn judge(
        &self,
        slot: Slot,
        cluster_flags: ClusterFlags,
        presence: impl FnOnce() -> Presence,
    ) -> Result<(), Redirect> {
        let owner = self.owner(slot).ok_or(Redirect::Unserved)?;
        let (is_channel, writes) =
            (cluster_flags.has(ClusterFlags::CHANNELS), cluster_flags.has(ClusterFlags::WRITES));
        match self.is_up {
            true => {}
            false if is_channel && self.publishes_when_down => {}
            false if is_channel || !self.reads_when_down => return Err(Redirect::Down),
            false if writes => return Err(Redirect::DownForWrites),
            false => {}
        }
        let me = self.topology.me();
        // A replica answers for its primary, but only the reads that are meant for it.
        let reads_replica =
            (is_channel || cluster_flags.has(ClusterFlags::READS_REPLICAS)) && !writes;
        let is_mine = owner.id == me.id || (reads_replica && me.replicates(owner.id));
        let presence = || if is_channel { Presence::default() } else { presence() };
        match self.topology.transfers.get(&slot).filter(|_| me.is_primary() || reads_replica) {
            Some(_) if cluster_flags.has(ClusterFlags::MOVES_KEYS) => Ok(()),
            Some(Transfer::MigratingTo(_)) if is_mine => match presence() {
                Presence { lacks_some: false, .. } => Ok(()),
                Presence { has_some: true, .. } => Err(Redirect::TryAgain),
                _ => Err(Redirect::Ask(slot)),
            },
            Some(Transfer::ImportingFrom(_)) if cluster_flags.has(ClusterFlags::ASKING) => {
                match presence() {
                    Presence { lacks_some: true, names_several: true, .. } => {
                        Err(Redirect::TryAgain)
                    }
                    _ => Ok(()),
                }
            }
            _ if is_mine => Ok(()),
            _ => Err(Redirect::Moved(slot)),
        }?;
        // A slot that has come back so soon still has keys from before it left.
        if self.clearing.contains(slot) { Err(Redirect::TryAgain) } else { Ok(()) }
    }

    pub fn error(&self, redirect: Redirect, is_tls: bool) -> CommandError {
        let (code, slot, target) = match redirect {
            Redirect::Moved(slot) => ("MOVED", slot, self.owner(slot)),
            Redirect::Ask(slot) => {
                let transfer = self.topology.transfers.get(&slot);
                ("ASK", slot, transfer.and_then(|transfer| self.topology.node(transfer.peer())))
            }
            Redirect::CrossSlot => {
                return CommandError::Fixed(
                    "CROSSSLOT Keys in request don't hash to the same slot",
                );
            }
            Redirect::Unserved => return CommandError::Fixed("CLUSTERDOWN Hash slot not served"),
            Redirect::Down => return CommandError::Fixed("CLUSTERDOWN The cluster is down"),
            Redirect::DownForWrites => {
                let wording = "CLUSTERDOWN The cluster is down and only accepts read commands";
                return CommandError::Fixed(wording);
            }
            Redirect::TryAgain => {
                let wording = "TRYAGAIN Multiple keys request during rehashing of slot";
                return CommandError::Fixed(wording);
            }
        };
        // Admission may have judged by the table before this one.
        let Some(node) = target else { return self.error(Redirect::Unserved, is_tls) };
        let (host, port) = (node.endpoint(self.endpoint_kind), node.address.client_port(is_tls));
        format!("{code} {} {host}:{port}", slot.index()).into()
    }
}
