//! The nodes that this one knows, itself among them.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use super::LinkId;
use crate::state::topology::node::Time;
use crate::state::topology::record::Record;
use crate::state::topology::{Id, SlotSet};

/// A [`Record`], with what only the protocol needs.
pub struct Node {
    pub record: Record,
    pub known_since: Time,
    pub outbound: Option<LinkId>,
    pub inbound: Option<LinkId>,
    /// When any packet last came from it.
    pub heard_at: Time,
    /// CLUSTER MEET named it, and it has yet to answer.
    pub must_meet: bool,
    pub reads_extensions: bool,
    /// The voters that suspect it, and when each last said so.
    pub accusers: BTreeMap<Id, Time>,
    pub failed_at: Time,
    pub promoted_at: Option<Time>,
    /// When we last voted for one of its replicas.
    pub succession_vote_at: Option<Time>,
    /// Slots that it no longer claims. They stay its own until another node does.
    pub disowned: SlotSet,
    /// It is meant to have replicas, so one migrates to it when it has none.
    pub wants_replica: bool,
    pub orphaned_at: Option<Time>,
}

impl Node {
    pub fn new(record: Record, now: Time) -> Self {
        Self {
            record,
            known_since: now,
            outbound: None,
            inbound: None,
            heard_at: 0,
            must_meet: false,
            reads_extensions: false,
            accusers: BTreeMap::new(),
            failed_at: now,
            promoted_at: None,
            succession_vote_at: None,
            disowned: SlotSet::default(),
            wants_replica: false,
            orphaned_at: None,
        }
    }
}

impl Deref for Node {
    type Target = Record;

    fn deref(&self) -> &Record {
        &self.record
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Record {
        &mut self.record
    }
}

pub struct Nodes {
    pub myself: Id,
    /// In order of id. No two have a slot in common, and a replica has none.
    all: Vec<Node>,
}

impl Nodes {
    /// There can be no more primaries than slots, and this bounds what gossip can make us store.
    pub const COUNT_MAX: usize = 16384;

    pub fn new(myself: Id, records: Vec<Record>, now: Time) -> Self {
        let mut nodes = Self { myself, all: Vec::new() };
        let replicated: Vec<_> = records.iter().filter_map(|it| it.role.primary()).collect();
        for record in records {
            let wants_replica = replicated.contains(&record.id);
            nodes.insert(Node { wants_replica, ..Node::new(record, now) });
        }
        nodes
    }

    fn place(&self, id: Id) -> Result<usize, usize> {
        self.all.binary_search_by(|node| node.record.id.cmp(&id))
    }

    pub fn insert(&mut self, node: Node) {
        if let Err(place) = self.place(node.id) {
            self.all.insert(place, node);
        }
    }

    pub fn remove(&mut self, id: Id) -> Option<Node> {
        Some(self.all.remove(self.place(id).ok()?))
    }

    pub fn get(&self, id: Id) -> Option<&Node> {
        Some(&self.all[self.place(id).ok()?])
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut Node> {
        let place = self.place(id).ok()?;
        Some(&mut self.all[place])
    }

    /// Another node, whose identity is settled.
    pub fn peer(&mut self, id: Id) -> Option<&mut Node> {
        let is_other = id != self.myself;
        self.get_mut(id).filter(|node| is_other && !node.is_handshaking)
    }

    pub fn me(&self) -> &Node {
        self.get(self.myself).expect("a node knows itself")
    }

    pub fn me_mut(&mut self) -> &mut Node {
        self.get_mut(self.myself).expect("a node knows itself")
    }

    pub fn primary_of(&self, node: &Node) -> Option<&Node> {
        self.get(node.role.primary()?)
    }

    /// This node itself, unless it is a replica.
    pub fn my_primary(&self) -> &Node {
        let me = self.me();
        self.primary_of(me).unwrap_or(me)
    }

    /// A replica's is its primary's, even while that one is known as a replica itself.
    pub fn shard_id_of(&self, node: &Node) -> Id {
        let chain = std::iter::successors(Some(node), |node| self.primary_of(node));
        chain.take(4).last().unwrap_or(node).shard_id
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Node> {
        self.all.iter()
    }

    pub fn iter_mut(&mut self) -> std::slice::IterMut<'_, Node> {
        self.all.iter_mut()
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn at(&self, place: usize) -> &Node {
        &self.all[place]
    }

    /// The ids of the other nodes that are `chosen`.
    pub fn others(&self, chosen: impl Fn(&Node) -> bool) -> Vec<Id> {
        self.iter().filter(|it| chosen(it) && it.id != self.myself).map(|it| it.id).collect()
    }

    pub fn voters(&self) -> impl Iterator<Item = &Node> {
        self.iter().filter(|node| node.is_voter())
    }

    pub fn quorum(&self) -> usize {
        self.voters().count() / 2 + 1
    }

    pub fn assigned(&self) -> SlotSet {
        self.voters().fold(SlotSet::default(), |all, node| all.union(&node.claim.slots))
    }

    /// Takes the slots from whoever has them, and gives them to `owner`, if anyone.
    pub fn assign(&mut self, slots: &SlotSet, owner: Option<Id>) {
        let has_replicas = self.iter().any(|node| !node.is_primary());
        for node in &mut self.all {
            if node.is_voter() {
                node.claim.slots = node.claim.slots.without(slots);
                node.disowned = node.disowned.without(slots);
            }
        }
        if let Some(node) = owner.and_then(|id| self.get_mut(id)) {
            node.wants_replica |= has_replicas && !node.is_voter();
            node.claim.slots = node.claim.slots.union(slots);
        }
    }
}
