//! The sizes at which values change their encoding. [`Limits`] has the fields and their defaults.

use shardis_shard::Limits;

use super::prelude::*;

macro_rules! limits {
    ($(#[doc = $help:literal] $field:ident, $names:expr, $format:expr;)*) => {
        pub const SUBJECT: Subject = Subject::new("Encodings", &[$(setting!(limits.$field, $names, Live, $format, [], $help)),*]);
    };
}

limits! {
    /// The longest argument, and the longest string.
    proto_max_bulk_len, ["proto-max-bulk-len"], AT_LEAST_1_MB;
    /// The most fields in a packed hash.
    hash_max_listpack_entries, ["hash-max-listpack-entries", "hash-max-ziplist-entries"], ANY_COUNT;
    /// The longest field or value in a packed hash.
    hash_max_listpack_value, ["hash-max-listpack-value", "hash-max-ziplist-value"], ANY_SIZE;
    /// The most members in a set that is kept as an array of integers.
    set_max_intset_entries, ["set-max-intset-entries"], ANY_COUNT;
    /// The most members in a packed set.
    set_max_listpack_entries, ["set-max-listpack-entries"], ANY_COUNT;
    /// The longest member in a packed set.
    set_max_listpack_value, ["set-max-listpack-value"], ANY_COUNT;
    /// The most members in a packed sorted set.
    zset_max_listpack_entries, ["zset-max-listpack-entries", "zset-max-ziplist-entries"], ANY_COUNT;
    /// The longest member in a packed sorted set.
    zset_max_listpack_value, ["zset-max-listpack-value", "zset-max-ziplist-value"], ANY_SIZE;
    /// Elements in a list's node, or -1 to -5 for 4 to 64 KiB.
    list_max_listpack_size, ["list-max-listpack-size", "list-max-ziplist-size"], Integer(-INT_MAX - 1..=INT_MAX);
    /// Nodes left uncompressed at each end of a list; 0 compresses none.
    list_compress_depth, ["list-compress-depth"], Integer(0..=INT_MAX);
    /// The most bytes in a stream's node; 0 for no limit.
    stream_node_max_bytes, ["stream-node-max-bytes"], ANY_SIZE;
    /// The most entries in a stream's node; 0 for no limit.
    stream_node_max_entries, ["stream-node-max-entries"], ANY_COUNT;
    /// The size at which a HyperLogLog becomes dense.
    hll_sparse_max_bytes, ["hll-sparse-max-bytes"], ANY_SIZE;
}

impl Config {
    /// No string may pass 4 GiB, whatever the setting says: lengths are stored in 32 bits.
    pub fn shard_limits(&self) -> Limits {
        Limits {
            proto_max_bulk_len: self.limits.proto_max_bulk_len.min(u32::MAX as usize),
            rdb_compression: self.persistence.compresses,
            ..self.limits
        }
    }
}
