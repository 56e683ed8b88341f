//! Replies that must not leave yet: until the append-only file has committed the writes that they
//! may reveal, and during the last save before a shutdown, which later writes miss.

use std::collections::VecDeque;

use super::Worker;
use crate::admission_flags::AdmissionFlag;
use crate::clients::ConnectionKey;
use crate::journal::CommitPoint;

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
    has_waited: bool,
}

impl Withholding {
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

impl Worker {
    /// Whether output made until now may have to wait.
    #[inline]
    pub(super) fn must_withhold(&self) -> bool {
        self.server.journal.commits.holds_replies()
            || self.server.admission_flags.active().has(AdmissionFlag::Stopping)
    }

    /// What a push, or a reply that did not come with a batch, has to wait for.
    pub(super) fn point_of_all_shards(&self) -> CommitPoint {
        let commits = &self.server.journal.commits;
        if commits.holds_replies() { commits.point_of_all_shards() } else { CommitPoint::default() }
    }

    /// Before the turn's replies are sent, commits what they may reveal.
    pub(super) fn commit_for_replies(&mut self) {
        let commits = &self.server.journal.commits;
        let point = self.withholding.reveals.resolve(commits.point_of(self.id));
        if !commits.has_reached(point) {
            // Other shards should not wait for the write.
            self.outbox.dispatch(&mut self.context);
            self.context.wake_receivers();
            self.server.commit_journal(self.id, point);
            self.withholding.has_waited = true;
        }
        if self.withholding.has_waited && commits.has_reached(point) {
            self.withholding.has_waited = false;
            self.revisit_withheld();
        }
    }

    /// Takes what has to wait out of the connection's output, and puts back what has waited enough.
    pub(super) fn withhold_output(&mut self, key: ConnectionKey) {
        let (commits, admission_flags) =
            (&self.server.journal.commits, self.server.admission_flags.active());
        let connection = &mut self.connections[key];
        // While the disk fails, only writers wait for it, so that an operator can still look.
        let minds_disk =
            connection.has_unsettled_write || !admission_flags.has(AdmissionFlag::AofFailed);
        let may_leave = |point| {
            !admission_flags.has(AdmissionFlag::Stopping)
                && (!minds_disk || commits.has_reached(point))
        };
        let point = connection.reveals.resolve(commits.point_of(self.id));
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
    pub(super) fn revisit_withheld(&mut self) {
        let (connections, keys) = (&mut self.connections, &mut self.withholding.connections);
        keys.retain(|&key| connections.get_mut(key).is_some_and(|it| it.withheld.is_some()));
        keys.sort_unstable();
        keys.dedup();
        keys.iter().for_each(|&key| _ = connections.touch(key));
    }
}
