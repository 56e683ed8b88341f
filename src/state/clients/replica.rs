//! What a connection says on its way to becoming a replica.

use crate::base::ids::StreamId;

/// What a connection has said of itself with REPLCONF.
#[derive(Clone, Default)]
pub struct ReplicaHandshake {
    pub port: u16,
    pub ip: Option<String>,
    /// It can take an RDB whose length is not known beforehand.
    pub takes_unsized_rdb: bool,
    pub takes_new_id: bool,
    pub wants_only_rdb: bool,
    pub wants_only_functions: bool,
}

/// How a connection asks to become a replica.
#[derive(Clone, Copy)]
pub enum SyncRequest {
    Sync,
    /// With the stream that it has followed and how many bytes of it, if any.
    Psync(Option<(StreamId, u64)>),
}
