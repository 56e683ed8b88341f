//! What an operator can tell a node.

use shardis_shard::Slot;

use super::heartbeat::BAN_SECONDS;
use super::{Membership, Node};
use crate::state::topology::node::{Address, Epoch, Health, Role};
use crate::state::topology::record::Transfer;
use crate::state::topology::{Id, SlotSet};

/// Why a command was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objection {
    UnknownNode,
    /// The other end of a slot's move is unknown.
    UnknownPeer,
    SlotBusy(Slot),
    SlotUnassigned(Slot),
    SlotsOnReplica,
    SetSlotOnReplica,
    NotOwner(Slot),
    AlreadyOwner(Slot),
    TargetIsReplica,
    TargetIsMyself,
    SlotHasKeys(Slot),
    FlushWithKeys,
    ForgetMyself,
    ForgetPrimary,
    ReplicateMyself,
    ReplicateReplica,
    ReplicateWithData,
    FailoverOnPrimary,
    PrimaryUnknown,
    PrimaryDown,
    EpochWithPeers,
    EpochSet,
    ResetWithKeys,
}

#[derive(Clone, Copy)]
pub enum SlotChange {
    Start(Transfer),
    Stable,
    Owner(Id),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failover {
    /// The primary stops writes until the replica has them all.
    Coordinated,
    /// Without the primary.
    Forced,
    /// Without the primary or an election.
    Takeover,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reset {
    Soft,
    /// Also takes a new id, and starts the epochs again.
    Hard,
}

type Outcome = Result<(), Objection>;

fn object_if(is_wrong: bool, objection: Objection) -> Outcome {
    if is_wrong { Err(objection) } else { Ok(()) }
}

impl Membership {
    fn named(&self, id: Id) -> Result<&Node, Objection> {
        self.nodes.get(id).ok_or(Objection::UnknownNode)
    }

    pub fn is_primary(&self) -> bool {
        self.nodes.me().is_primary()
    }

    pub fn my_epoch(&self) -> Epoch {
        self.nodes.me().claim.epoch
    }

    pub fn meet(&mut self, address: Address) {
        self.start_handshake(address, true);
    }

    pub fn add_slots(&mut self, slots: &SlotSet) -> Outcome {
        if let Some(busy) = self.nodes.assigned().intersection(slots).iter().next() {
            return Err(Objection::SlotBusy(busy));
        }
        object_if(!self.nodes.me().is_primary(), Objection::SlotsOnReplica)?;
        self.transfers.retain(|&slot, _| !slots.contains(slot));
        self.nodes.assign(slots, Some(self.nodes.myself));
        self.note_change();
        Ok(())
    }

    pub fn delete_slots(&mut self, slots: &SlotSet) -> Outcome {
        if let Some(free) = slots.without(&self.nodes.assigned()).iter().next() {
            return Err(Objection::SlotUnassigned(free));
        }
        self.transfers
            .retain(|&slot, it| !slots.contains(slot) || matches!(it, Transfer::MigratingTo(_)));
        self.nodes.assign(slots, None);
        self.note_change();
        Ok(())
    }

    pub fn flush_slots(&mut self, has_keys: bool) -> Outcome {
        object_if(has_keys, Objection::FlushWithKeys)?;
        self.delete_slots(&self.nodes.me().claim.slots.clone())
    }

    /// `has_keys` is of this slot.
    pub fn set_slot(&mut self, slot: Slot, change: SlotChange, has_keys: bool) -> Outcome {
        let me = self.nodes.me();
        let is_mine = me.claim.slots.contains(slot);
        object_if(!me.is_primary(), Objection::SetSlotOnReplica)?;
        let check_target =
            |id| object_if(!self.named(id)?.is_primary(), Objection::TargetIsReplica);
        match change {
            SlotChange::Start(transfer) => {
                match transfer {
                    Transfer::MigratingTo(_) => object_if(!is_mine, Objection::NotOwner(slot))?,
                    Transfer::ImportingFrom(_) => {
                        object_if(is_mine, Objection::AlreadyOwner(slot))?
                    }
                }
                let peer = self.nodes.get(transfer.peer()).filter(|node| !node.is_handshaking);
                check_target(peer.ok_or(Objection::UnknownPeer)?.id)?;
                object_if(transfer.peer() == me.id, Objection::TargetIsMyself)?;
                self.transfers.insert(slot, transfer);
            }
            SlotChange::Stable => _ = self.transfers.remove(&slot),
            SlotChange::Owner(owner) => {
                check_target(owner)?;
                object_if(self.named(owner)?.is_handshaking, Objection::UnknownNode)?;
                object_if(is_mine && has_keys && owner != me.id, Objection::SlotHasKeys(slot))?;
                self.set_owner(slot, owner, has_keys);
            }
        }
        self.note_change();
        Ok(())
    }

    fn set_owner(&mut self, slot: Slot, owner: Id, has_keys: bool) {
        let was_mine = self.nodes.me().claim.slots.contains(slot);
        self.nodes.assign(&SlotSet::only(slot), Some(owner));
        match self.transfers.get(&slot) {
            Some(Transfer::MigratingTo(_)) if !has_keys => _ = self.transfers.remove(&slot),
            Some(Transfer::ImportingFrom(_)) if owner == self.nodes.myself => {
                self.transfers.remove(&slot);
                // The others believe the new owner only if its claim is the newer.
                self.bump_epoch();
                self.announce(|_| true);
            }
            _ => {}
        }
        if was_mine && !self.nodes.me().is_voter() && self.settings.allows_replica_migration {
            self.follow(owner);
        }
    }

    /// For a primary that has loaded keys of the slots in `filled`. It takes those that no one owns.
    /// The others' keys may be the only copies, so their slots count as being imported.
    pub fn reconcile(&mut self, filled: &SlotSet) {
        let me = self.nodes.me();
        let moving: SlotSet = self.transfers.keys().copied().collect();
        let foreign = filled.without(&me.claim.slots).without(&moving).without(&self.lost);
        if !me.is_primary() || foreign.is_empty() {
            return;
        }
        log::warn!("The loaded data has keys of {} slots that are not this node's", foreign.len());
        for owner in self.nodes.voters() {
            let slots = owner.claim.slots.intersection(&foreign);
            self.transfers.extend(slots.iter().map(|it| (it, Transfer::ImportingFrom(owner.id))));
        }
        self.nodes.assign(&foreign.without(&self.nodes.assigned()), Some(self.nodes.myself));
        self.note_change();
    }

    pub fn forget(&mut self, id: Id) -> Outcome {
        // Gossip may have brought the word before the operator did.
        if self.nodes.get(id).is_none() && self.banned.contains_key(&id) {
            return Ok(());
        }
        object_if(self.named(id)?.id == self.nodes.myself, Objection::ForgetMyself)?;
        object_if(self.nodes.me().replicates(id), Objection::ForgetPrimary)?;
        self.ban(id, BAN_SECONDS);
        Ok(())
    }

    pub fn replicate(&mut self, id: Id, has_keys: bool) -> Outcome {
        let (me, primary) = (self.nodes.me(), self.named(id)?);
        object_if(primary.is_handshaking, Objection::UnknownNode)?;
        object_if(id == me.id, Objection::ReplicateMyself)?;
        object_if(!primary.is_primary(), Objection::ReplicateReplica)?;
        object_if(me.is_primary() && (me.is_voter() || has_keys), Objection::ReplicateWithData)?;
        self.follow(id);
        Ok(())
    }

    pub fn fail_over(&mut self, how: Failover) -> Outcome {
        let me = self.nodes.me();
        object_if(me.is_primary(), Objection::FailoverOnPrimary)?;
        let primary = self.nodes.primary_of(me).ok_or(Objection::PrimaryUnknown)?;
        let (id, is_down) = (primary.id, primary.health == Health::Failed || !primary.is_connected);
        object_if(how == Failover::Coordinated && is_down, Objection::PrimaryDown)?;
        if how == Failover::Takeover {
            self.claim_in_new_epoch();
            self.succeed(id);
        } else {
            self.request_handover(id, how == Failover::Forced);
        }
        Ok(())
    }

    pub fn set_epoch(&mut self, epoch: Epoch) -> Outcome {
        object_if(self.nodes.len() > 1, Objection::EpochWithPeers)?;
        object_if(self.my_epoch() != 0, Objection::EpochSet)?;
        self.nodes.me_mut().claim.epoch = epoch;
        self.raise_current_epoch(epoch);
        self.note_new_claim();
        Ok(())
    }

    /// Leaves the cluster. Returns whether this was a replica, whose keys are then to be deleted.
    pub fn reset(&mut self, how: Reset, has_keys: bool) -> Result<bool, Objection> {
        let was_replica = !self.nodes.me().is_primary();
        object_if(!was_replica && has_keys, Objection::ResetWithKeys)?;
        self.nodes.others(|_| true).into_iter().for_each(|id| self.remove_node(id));
        let mut me = self.nodes.remove(self.nodes.myself).expect("a node knows itself").record;
        (me.role, me.claim.slots) = (Role::Primary, SlotSet::default());
        if was_replica || how == Reset::Hard {
            me.shard_id = Id::random(&mut self.rng);
        }
        if how == Reset::Hard {
            (me.id, me.claim.epoch) = (Id::random(&mut self.rng), 0);
            (self.current_epoch, self.last_vote_epoch) = (0, 0);
        }
        self.nodes.myself = me.id;
        self.nodes.insert(Node::new(me, self.now));
        self.banned.clear();
        (self.candidacy, self.handover, self.lost) = (None, None, SlotSet::default());
        self.note_new_claim();
        Ok(was_replica)
    }
}
