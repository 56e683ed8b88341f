//! Replies that must not leave yet: until the append-only file has committed the writes that they
//! may reveal, and during the last save before a shutdown, which later writes miss.

use std::collections::VecDeque;

use super::Connections;
use crate::base::ids::ConnectionKey;
use crate::state::admission_flags::AdmissionFlag;
use crate::state::journal::CommitPoint;
use crate::worker::thread::Thread;

/// The writes that some output may reveal.
#[derive(Default)]
pub struct Revealed {
    point: CommitPoint,
    /// Also those of the thread's own shard, which have a point only at the end of the turn.
    has_own_shard: bool,
}

/// A thread's side of withholding.
#[derive(Default)]
pub struct Withholding {
    /// The connections whose output is withheld. Some may have left.
    connections: Vec<ConnectionKey>,
    /// What all its connections' output may reveal.
    reveals: Revealed,
    /// Some of that has been found uncommitted.
    pub has_waited: bool,
}

impl Withholding {
    /// What all the thread's output may reveal, given the point of its own shard's writes.
    pub fn point(&mut self, own_shard: CommitPoint) -> CommitPoint {
        self.reveals.resolve(own_shard)
    }

    /// For a connection that gets a reply which waits for `point`.
    #[inline]
    pub fn note(&mut self, connection: &mut Revealed, point: CommitPoint) {
        connection.point = connection.point.max(point);
        self.reveals.point = self.reveals.point.max(point);
    }

    /// For a connection whose requests have run on the thread's own shard.
    #[inline]
    pub fn note_own_shard(&mut self, connection: &mut Revealed) {
        (connection.has_own_shard, self.reveals.has_own_shard) = (true, true);
    }
}

impl Revealed {
    fn resolve(&mut self, own_shard: CommitPoint) -> CommitPoint {
        if std::mem::take(&mut self.has_own_shard) {
            self.point = self.point.max(own_shard);
        }
        self.point
    }
}

/// A connection's withheld output, each piece with what has to be committed first.
#[derive(Default)]
pub struct Withheld {
    pieces: VecDeque<(CommitPoint, Vec<u8>)>,
    bytes: usize,
}

impl Withheld {
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Connections {
    /// Takes what has to wait out of the connection's output, and puts back what has waited enough.
    pub fn withhold_output(&mut self, thread: &mut Thread, key: ConnectionKey) {
        let (commits, admission_flags) =
            (&thread.core.journal.commits, thread.core.admission_flags.raised());
        let connection = &mut self.table[key];
        // While the disk fails, only writers wait for it, so that an operator can still look.
        let minds_disk =
            connection.has_unsettled_write || !admission_flags.has(AdmissionFlag::AofFailed);
        let may_leave = |point| {
            !admission_flags.has(AdmissionFlag::Stopping)
                && (!minds_disk || commits.has_reached(point))
        };
        let point = connection.reveals.resolve(commits.point_of(thread.id));
        let is_listed = connection.withheld.is_some();
        if !is_listed && may_leave(point) {
            connection.has_unsettled_write &= connection.awaits_answer();
            return;
        }
        connection.merge_attachments();
        let mut withheld = connection.withheld.take().unwrap_or_default();
        let fresh =
            connection.output.split_off(connection.cleared_len.min(connection.output.len()));
        if !fresh.is_empty() {
            withheld.bytes += fresh.len();
            withheld.pieces.push_back((point, fresh));
        }
        while let Some((_, bytes)) = withheld.pieces.pop_front_if(|(point, _)| may_leave(*point)) {
            withheld.bytes -= bytes.len();
            connection.output.extend(bytes);
        }
        if withheld.pieces.is_empty() || connection.dropped {
            connection.has_unsettled_write &= connection.awaits_answer();
        } else {
            connection.withheld = Some(withheld);
            self.withholding.connections.extend((!is_listed).then_some(key));
        }
    }

    /// Has the connections with withheld output reviewed.
    pub fn revisit_withheld(&mut self) {
        let (connections, keys) = (&mut self.table, &mut self.withholding.connections);
        keys.retain(|&key| connections.get_mut(key).is_some_and(|it| it.withheld.is_some()));
        keys.sort_unstable();
        keys.dedup();
        keys.iter().for_each(|&key| _ = connections.touch(key));
    }
}
