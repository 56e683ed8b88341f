//! Replica migration: a primary that has lost its replicas gets one from those that have most.
//!
//! Every replica works out by itself which of them is to move, so no agreement is needed.

use std::collections::BTreeMap;

use super::Membership;
use crate::state::topology::Id;
use crate::state::topology::node::Health;

/// After a failover the other replicas need a moment to turn to their new primary.
const ORPHANED_MS_MIN: u64 = 5000;

impl Membership {
    pub(super) fn consider_migrating(&mut self) {
        if self.nodes.me().is_primary() {
            return;
        }
        // For each primary, its working replicas, in order of id.
        let mut broods: BTreeMap<Id, Vec<Id>> = BTreeMap::new();
        for node in self.nodes.iter().filter(|node| node.health == Health::Reachable) {
            if let Some(primary) = node.role.primary() {
                broods.entry(primary).or_default().push(node.id);
            }
        }
        let (now, mut neediest) = (self.now, None);
        for node in self.nodes.iter_mut() {
            let is_orphaned = node.is_voter()
                && node.wants_replica
                && node.health != Health::Failed
                && !broods.contains_key(&node.id);
            node.orphaned_at = is_orphaned.then(|| node.orphaned_at.unwrap_or(now));
            if node.orphaned_at.is_some_and(|since| now - since > ORPHANED_MS_MIN) {
                neediest = neediest.or(Some(node.id));
            }
        }
        let most = broods.values().map(Vec::len).max().unwrap_or(0);
        let mover = broods.values().filter(|it| it.len() == most).map(|brood| brood[0]).min();
        if let Some(orphan) = neediest
            && mover == Some(self.nodes.myself)
            && most > self.settings.migration_barrier
            && self.settings.allows_replica_migration
            && self.handover.is_none()
            && self.is_up()
        {
            self.follow(orphan);
        }
    }
}
