//! Which nodes have failed, and whether the cluster is up.
//!
//! A node is suspected once a ping has gone unanswered for the timeout. It has failed once a
//! majority of the voters suspect it at about the same time.

use shardis_shard::Slot;

use super::{Membership, Node};
use crate::features::cluster::packet::Body;
use crate::state::topology::Id;
use crate::state::topology::node::Health;

/// In timeouts: how long a report of a suspicion counts.
const ACCUSATION_TIMEOUTS: u64 = 2;
/// In timeouts: how long a failed voter's replicas get to replace it, even if it is back.
const SUCCESSION_TIMEOUTS: u64 = 2;
/// After a time in the minority, a primary listens for a timeout, within these limits.
const REJOIN_DELAY_MS: (u64, u64) = (500, 5000);

impl Membership {
    pub(super) fn suspect_silent_nodes(&mut self) {
        let (now, timeout_ms) = (self.now, self.settings.node_timeout_ms);
        let silent = self.nodes.others(|node| {
            node.ping_sent.is_some_and(|sent| now - sent.max(node.heard_at) > timeout_ms)
                && node.health == Health::Reachable
                && !node.is_handshaking
        });
        let mut is_urgent = false;
        for id in silent {
            let Some(node) = self.nodes.peer(id) else { continue };
            log::debug!("Node {id} has not answered in time");
            node.health = Health::Suspected;
            is_urgent |= node.is_voter();
            self.judge(id);
        }
        // Left to the next pings, a majority would take up to half a timeout longer to form.
        if is_urgent && self.nodes.me().is_voter() {
            self.announce(|node| node.is_voter() && node.health == Health::Reachable);
        }
    }

    pub(super) fn hear_accusation(&mut self, accuser: Id, accused: Id) {
        if self.nodes.get(accuser).is_some_and(|node| node.is_voter())
            && let Some(node) = self.nodes.peer(accused)
        {
            node.accusers.insert(accuser, self.now);
            self.judge(accused);
        }
    }

    /// The other voters that have suspected this node of late. `None` if it is unknown.
    pub fn accusations(&mut self, id: Id) -> Option<usize> {
        let oldest = self.now.saturating_sub(ACCUSATION_TIMEOUTS * self.settings.node_timeout_ms);
        self.nodes.get_mut(id)?.accusers.retain(|_, reported_at| *reported_at >= oldest);
        let accusers = self.nodes.get(id)?.accusers.keys();
        Some(accusers.filter(|&&it| self.nodes.get(it).is_some_and(|it| it.is_voter())).count())
    }

    fn judge(&mut self, id: Id) {
        let Some(node) = self.nodes.get(id).filter(|it| it.health == Health::Suspected) else {
            return;
        };
        let (own, quorum) = (usize::from(self.nodes.me().is_voter()), self.nodes.quorum());
        if node.accusers.len() + own >= quorum && self.accusations(id).unwrap_or(0) + own >= quorum
        {
            self.accept_failure(id);
            self.broadcast(Body::Fail(id), |_| true);
        }
    }

    pub(super) fn accept_failure(&mut self, id: Id) {
        if let Some(node) = self.nodes.peer(id).filter(|node| node.health != Health::Failed) {
            log::info!("Node {id} has failed");
            (node.health, node.failed_at) = (Health::Failed, self.now);
            self.note_change();
            self.pursue_election();
        }
    }

    /// The node has answered a ping.
    pub(super) fn note_reachable(&mut self, id: Id) {
        let grace_ms = SUCCESSION_TIMEOUTS * self.settings.node_timeout_ms;
        let Some(node) = self.nodes.peer(id) else { return };
        match node.health {
            Health::Reachable => {}
            Health::Suspected => (node.health, self.must_reassess) = (Health::Reachable, true),
            Health::Failed if node.is_voter() && self.now - node.failed_at <= grace_ms => {}
            Health::Failed => {
                log::info!("Node {id} is back");
                node.health = Health::Reachable;
                self.note_change();
            }
        }
    }

    pub(super) fn reassess(&mut self) {
        let (mut voters, mut reachable, mut served) = (0, 0, 0);
        for Node { record, .. } in self.nodes.voters() {
            voters += 1;
            reachable += usize::from(record.health == Health::Reachable);
            served += if record.health == Health::Failed { 0 } else { record.claim.slots.len() };
        }
        let has_majority = reachable > voters / 2;
        if !has_majority && voters > 0 {
            let delay_ms =
                self.settings.node_timeout_ms.clamp(REJOIN_DELAY_MS.0, REJOIN_DELAY_MS.1);
            self.rejoins_at = self.rejoins_at.max(self.now + delay_ms);
        }
        let is_up = has_majority
            && (served == Slot::COUNT || !self.settings.requires_full_coverage)
            && (self.is_up || self.now >= self.rejoins_at || !self.nodes.me().is_primary());
        if is_up != self.is_up {
            log::info!("The cluster is {}", if is_up { "up" } else { "down" });
            (self.is_up, self.has_new_view) = (is_up, true);
        }
    }
}
