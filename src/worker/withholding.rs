//! Replies that must not leave yet: under `appendfsync always` until the writes that they may
//! reveal are on disk, and during the last save before a shutdown, which later writes miss.

use std::collections::VecDeque;

use super::Worker;
use crate::clients::ConnectionKey;
use crate::conditions::Condition;

/// A connection's withheld output, each piece with the stamp that has to be durable first.
#[derive(Default)]
pub struct Withheld {
    pieces: VecDeque<(Option<u64>, Vec<u8>)>,
    bytes: usize,
}

impl Withheld {
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Worker {
    /// Whether output made until now may have to wait.
    #[inline]
    pub(super) fn must_withhold(&self) -> bool {
        self.server.journal.holds_replies()
            || self.server.conditions.active().has(Condition::Stopping)
    }

    /// Takes what has to wait out of the connection's output, and puts back what has waited enough.
    pub(super) fn withhold_output(&mut self, key: ConnectionKey) {
        let (journal, conditions) = (&self.server.journal, self.server.conditions.active());
        let connection = &mut self.connections[key];
        connection.merge_attachments();
        let is_listed = connection.withheld.is_some();
        let mut withheld = connection.withheld.take().unwrap_or_default();
        // While the disk fails, only writers wait for it, so that an operator can still look.
        let minds_disk = connection.has_unsettled_write || !conditions.has(Condition::AofFailed);
        let fresh =
            connection.output.split_off(connection.cleared_len.min(connection.output.len()));
        if !fresh.is_empty() {
            withheld.bytes += fresh.len();
            withheld.pieces.push_back((journal.undurable_ns(), fresh));
        }
        let may_leave = |(stamp_ns, _): &mut (Option<u64>, _)| {
            !conditions.has(Condition::Stopping)
                && stamp_ns.is_none_or(|stamp_ns| !minds_disk || journal.is_durable(stamp_ns))
        };
        while let Some((_, bytes)) = withheld.pieces.pop_front_if(may_leave) {
            withheld.bytes -= bytes.len();
            connection.output.extend(bytes);
        }
        if withheld.pieces.is_empty() || connection.dropped {
            connection.has_unsettled_write &= connection.awaits_answer();
        } else {
            connection.withheld = Some(withheld);
            self.withholding.extend((!is_listed).then_some(key));
        }
    }

    /// Has the connections with withheld output reviewed.
    pub(super) fn revisit_withheld(&mut self) {
        let connections = &mut self.connections;
        self.withholding
            .retain(|&key| connections.get_mut(key).is_some_and(|it| it.withheld.is_some()));
        self.withholding.sort_unstable();
        self.withholding.dedup();
        self.withholding.iter().for_each(|&key| _ = connections.touch(key));
    }
}
