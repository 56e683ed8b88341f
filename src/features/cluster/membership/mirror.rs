//! A replica's copy of its primary's open slots: those that are migrating or importing.
//!
//! A Valkey primary passes them on, so that a move survives a failover. Its stream may be behind
//! the bus, and the primary has accepted each change already, so one that no longer fits is dropped
//! without an objection.

use shardis_shard::Slot;
use shardis_shard::text::parse_integer;

use super::{Membership, SlotChange};
use crate::state::topology::record::Transfer;
use crate::state::topology::{Id, SlotSet};

fn parse_open_slot(entry: &[u8]) -> Option<(Slot, Transfer)> {
    let arrow = entry.iter().position(|byte| b"<>".contains(byte))?;
    let slot = Slot::new(parse_integer(&entry[..arrow])?.try_into().ok()?)?;
    let kind = if entry[arrow] == b'>' { Transfer::MigratingTo } else { Transfer::ImportingFrom };
    Some((slot, kind(Id::parse(&entry[arrow + 1..])?)))
}

impl Membership {
    /// For a SETSLOT in the primary's stream.
    pub fn mirror_slot_change(&mut self, slot: Slot, change: SlotChange) {
        if self.is_primary() {
            return;
        }
        self.transfers.remove(&slot);
        let known = |id| self.nodes.get(id).filter(|node| !node.is_handshaking);
        match change {
            SlotChange::Start(transfer) if known(transfer.peer()).is_some() => {
                self.transfers.insert(slot, transfer);
            }
            SlotChange::Owner(owner) if known(owner).is_some_and(|node| node.is_primary()) => {
                self.nodes.assign(&SlotSet::only(slot), Some(owner));
            }
            _ => {}
        }
        self.note_change();
    }

    /// After a full sync, with the list of open slots from its RDB.
    pub fn mirror_open_slots(&mut self, fact: &[u8]) {
        if !self.is_primary() && !std::mem::take(&mut self.transfers).is_empty() {
            self.note_change();
        }
        for (slot, transfer) in fact.split(|&byte| byte == b',').filter_map(parse_open_slot) {
            self.mirror_slot_change(slot, SlotChange::Start(transfer));
        }
    }

    /// A primary that learns from the bus that a move is over does not tell its replicas.
    pub(super) fn close_mirrored_slots(&mut self, reassigned: &SlotSet) {
        if self.is_primary() {
            return;
        }
        let copied = &self.nodes.my_primary().claim.slots;
        self.transfers.retain(|&slot, transfer| {
            let is_migrating = matches!(transfer, Transfer::MigratingTo(_));
            !reassigned.contains(slot) || is_migrating == copied.contains(slot)
        });
    }
}
