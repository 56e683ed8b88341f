//! What must hold at every moment, checked against all that nodes have said and acted on.

use std::collections::{BTreeMap, BTreeSet};

use crate::features::cluster::packet::{Body, Packet};
use crate::state::topology::node::{Claim, Epoch, Role};
use crate::state::topology::record::Topology;
use crate::state::topology::{Id, SlotSet};

#[derive(Default)]
pub struct Ledger {
    claims: BTreeMap<Epoch, BTreeMap<Id, SlotSet>>,
    /// The epochs in which votes were cast.
    pub elections: BTreeSet<Epoch>,
}

impl Ledger {
    /// `saved` is what is on its sender's disk.
    pub fn witness(&mut self, Packet { header, body }: &Packet, saved: &Topology) {
        assert!(header.current_epoch <= saved.current_epoch, "an unsaved epoch was announced");
        if *body == Body::Vote {
            assert!(header.current_epoch <= saved.last_vote_epoch, "an unsaved vote was cast");
            self.elections.insert(header.current_epoch);
        }
        if matches!(header.role, Role::Primary) {
            self.note_claim(header.sender, &header.claim);
        }
    }

    pub fn note_claim(&mut self, primary: Id, Claim { epoch, slots }: &Claim) {
        let claims = self.claims.entry(*epoch).or_default();
        if slots.is_empty() || claims.get(&primary) == Some(slots) {
            return;
        }
        for (rival, theirs) in claims.iter().filter(|(rival, _)| **rival != primary) {
            let both = theirs.intersection(slots);
            assert!(both.is_empty(), "{primary} and {rival} both own {both:?} in epoch {epoch}");
        }
        let own = claims.entry(primary).or_default();
        *own = own.union(slots);
    }
}
