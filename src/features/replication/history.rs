//! Which stream the data has followed, and how far: what a partial sync is decided by.

use shardis_shard::DbIndex;

use super::backlog::Backlog;
use crate::base::ids::StreamId;
use crate::features::persistence::position::Position;

pub struct History {
    pub position: Position,
    /// The id before the last promotion, and the offset up to which the two streams agree.
    pub previous: Option<(StreamId, u64)>,
    /// Without one, writes are not counted, and `position` does not describe the data.
    pub backlog: Option<Backlog>,
}

impl History {
    /// One that no other server shares.
    pub fn fresh(offset: u64) -> Self {
        let position = Position { id: StreamId::random(), offset, db: DbIndex::default() };
        Self { position, previous: None, backlog: None }
    }

    pub fn at(position: Position) -> Self {
        Self { position, previous: None, backlog: Some(Backlog::at(position.offset)) }
    }

    /// Where the data stands, if that is known.
    pub fn known_position(&self) -> Option<Position> {
        self.backlog.as_ref().map(|_| self.position)
    }

    /// The stream goes on under another name.
    pub fn rename(&mut self, id: StreamId) {
        self.previous = Some((std::mem::replace(&mut self.position.id, id), self.position.offset));
    }

    /// Whether a replica that has `offset` bytes of stream `id` needs only the backlog.
    pub fn can_continue(&self, id: StreamId, offset: u64) -> bool {
        let is_shared = id == self.position.id
            || self.previous.is_some_and(|(previous, end)| id == previous && offset <= end);
        let is_kept =
            |backlog: &Backlog| (backlog.range().start..=backlog.range().end).contains(&offset);
        is_shared && self.backlog.as_ref().is_some_and(is_kept)
    }
}
