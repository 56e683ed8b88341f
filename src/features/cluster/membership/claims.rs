//! Roles, and who owns each slot: the claim with the greatest epoch wins.

use super::{LinkId, Membership};
use crate::features::cluster::packet::{Body, Header};
use crate::state::topology::node::{Claim, Role};
use crate::state::topology::record::Transfer;
use crate::state::topology::{Id, SlotSet};

impl Membership {
    pub(super) fn learn_role_and_claim(&mut self, header: &Header) {
        match header.role {
            Role::Primary => {
                self.weigh_claim(header.sender, &header.claim);
                self.resolve_collision(header);
            }
            Role::Replica(Some(primary)) => self.learn_of_replica(header, primary),
            Role::Replica(None) => {}
        }
    }

    fn learn_of_replica(&mut self, header: &Header, primary: Id) {
        let (id, now, timeout_ms) = (header.sender, self.now, self.settings.node_timeout_ms);
        let Some(node) = self.nodes.peer(id) else { return };
        if node.is_primary() {
            // With two links, a packet from before its promotion can come after the news of it.
            let is_recent = node.promoted_at.is_some_and(|at| now - at <= timeout_ms);
            if is_recent && header.claim.epoch < node.claim.epoch {
                return;
            }
            // It was replaced by its own replica, from whom we have yet to hear.
            if header.claim.epoch > node.claim.epoch
                && self.nodes.peer(primary).is_some_and(|successor| successor.replicates(id))
            {
                self.weigh_claim(primary, &header.claim);
            }
        }
        let role = Role::Replica(self.nodes.get(primary).map(|node| node.id));
        self.set_role(id, role);
        // Replicas of replicas have no place in a cluster.
        let leads = self.nodes.peer(primary).is_some_and(|node| node.is_primary());
        if leads && self.nodes.me().replicates(id) {
            self.follow(primary);
        }
    }

    pub(super) fn set_role(&mut self, id: Id, role: Role) {
        let Some(node) = self.nodes.get(id).filter(|node| node.role != role) else { return };
        let shard_id = self.nodes.shard_id_of(node);
        let Some(node) = self.nodes.get_mut(id) else { return };
        if role == Role::Primary {
            node.wants_replica = node.role.primary().is_some();
            (node.promoted_at, node.shard_id) = (Some(self.now), shard_id);
        } else {
            (node.claim.slots, node.disowned) = Default::default();
        }
        node.role = role;
        if let Some(primary) = role.primary().and_then(|primary| self.nodes.get_mut(primary)) {
            primary.wants_replica = true;
        }
        self.note_change();
    }

    /// Makes this node a replica.
    pub(super) fn follow(&mut self, primary: Id) {
        log::info!("Becoming a replica of {primary}");
        self.set_role(self.nodes.myself, Role::Replica(Some(primary)));
        self.transfers.clear();
        (self.candidacy, self.handover, self.lost) = (None, None, SlotSet::default());
        self.announce(|_| true);
    }

    pub(super) fn accept_update(&mut self, id: Id, claim: &Claim) {
        if self.nodes.peer(id).is_some_and(|node| node.claim.epoch < claim.epoch) {
            self.weigh_claim(id, claim);
        }
    }

    /// Gives a primary those of its slots to which no one has a newer claim.
    fn weigh_claim(&mut self, id: Id, claim: &Claim) {
        self.set_role(id, Role::Primary);
        self.raise_current_epoch(claim.epoch);
        let Some(node) = self.nodes.peer(id) else { return };
        let is_newer = claim.epoch > node.claim.epoch;
        node.claim.epoch = node.claim.epoch.max(claim.epoch);
        node.disowned = node.claim.slots.without(&claim.slots);
        let mut won = claim.slots.without(&node.claim.slots);
        if is_newer {
            self.note_change();
        }
        if won.is_empty() {
            return;
        }
        for rival in self.nodes.voters().filter(|rival| rival.claim.epoch >= claim.epoch) {
            won = won.without(&rival.claim.slots.without(&rival.disowned));
        }
        if self.is_primary() {
            // An operator is moving these here, and will say when that is done.
            let imports =
                self.transfers.iter().filter(|it| matches!(it.1, Transfer::ImportingFrom(_)));
            imports.for_each(|(&slot, _)| won = won.without(&SlotSet::only(slot)));
        }
        if !won.is_empty() {
            self.hand_over_slots(id, &won, claim);
        }
    }

    fn hand_over_slots(&mut self, winner: Id, won: &SlotSet, claim: &Claim) {
        let taken = self.nodes.my_primary().claim.slots.intersection(won);
        self.nodes.assign(won, Some(winner));
        self.close_mirrored_slots(won);
        self.note_change();
        if taken.is_empty() {
            return;
        }
        let is_failover = taken == claim.slots
            || self.nodes.get(winner).map(|it| it.shard_id)
                == Some(self.nodes.my_primary().shard_id);
        let may_follow = is_failover || self.settings.allows_replica_migration;
        if may_follow && !self.nodes.my_primary().is_voter() {
            self.follow(winner);
        } else if self.nodes.me().is_primary() {
            self.lost = self.lost.union(&taken);
        }
    }

    /// Tells a node that claims slots, for itself or its primary, of a newer claim to them.
    pub(super) fn correct_stale_claim(&mut self, link: LinkId, header: &Header) {
        let (claim, claimant) = (&header.claim, header.role.primary().unwrap_or(header.sender));
        if self.nodes.peer(header.sender).is_none()
            || self.nodes.get(claimant).is_some_and(|node| node.claim.slots == claim.slots)
        {
            return;
        }
        let newer = self.nodes.voters().filter(|node| node.claim.epoch > claim.epoch);
        let updates = newer.filter(|node| node.id != header.sender).filter_map(|node| {
            let slots = node.claim.slots.without(&node.disowned);
            let is_rival = slots.overlaps(&claim.slots);
            is_rival.then_some(Body::Update(node.id, Claim { slots, ..node.claim }))
        });
        let updates: Vec<_> = updates.collect();
        updates.into_iter().for_each(|update| self.send_on(vec![link], update));
    }

    /// Of two primaries with one epoch, the one with the lesser id takes a new one.
    fn resolve_collision(&mut self, header: &Header) {
        let me = self.nodes.me();
        let collides = me.is_primary() && me.claim.epoch == header.claim.epoch;
        if collides && me.id < header.sender && me.claim.epoch < self.next_epoch() {
            self.claim_in_new_epoch();
        }
    }

    /// Takes the next epoch without an election, unless this node alone has the greatest already.
    pub fn bump_epoch(&mut self) -> bool {
        let own = self.nodes.me().claim.epoch;
        let is_behind = own == 0 || own < self.current_epoch;
        let must_bump = is_behind || !self.nodes.others(|it| it.claim.epoch >= own).is_empty();
        if must_bump {
            self.claim_in_new_epoch();
        }
        must_bump
    }

    pub(super) fn claim_in_new_epoch(&mut self) {
        self.current_epoch = self.next_epoch();
        self.nodes.me_mut().claim.epoch = self.current_epoch;
        self.note_new_claim();
    }
}
