//! Where an RDB file stands in a replication stream, so that a partial sync can go on from it.

use shardis_shard::DbIndex;
use shardis_shard::text::parse_integer;

use super::load::rdb::Contents;
use super::snapshot::framing::Facts;
use crate::base::ids::StreamId;

/// A point in a stream.
#[derive(Clone, Copy)]
pub struct Position {
    pub id: StreamId,
    pub offset: u64,
    /// The database that the stream has selected there.
    pub db: DbIndex,
}

impl Position {
    pub fn facts(self) -> Facts {
        let (db, offset) = (self.db.get().to_string(), self.offset.to_string());
        vec![("repl-stream-db", db), ("repl-id", self.id.to_string()), ("repl-offset", offset)]
    }

    pub fn of(contents: &Contents, databases: usize) -> Option<Self> {
        Some(Self {
            id: StreamId::parse(contents.fact("repl-id")?)?,
            offset: parse_integer(contents.fact("repl-offset")?)?.try_into().ok()?,
            db: Self::db_of(contents, databases)?,
        })
    }

    pub fn db_of(contents: &Contents, databases: usize) -> Option<DbIndex> {
        DbIndex::new(parse_integer(contents.fact("repl-stream-db")?)?, databases)
    }
}

/// What a snapshot asks of replication.
pub trait StreamPosition: Sync {
    /// For a primary, at a cut in the journal: where the stream stands.
    fn fed_position(&self) -> Option<Position>;

    /// For a replica, on the service executor. A task on all shards that is issued now calls the
    /// result, to learn where it has found the data.
    fn followed_position(&self) -> Box<dyn FnOnce() -> Option<Position> + Send>;
}
