//! The sizes at which values change their encoding, and other settings of data commands.

/// The settings that data commands obey, under their names in redis.conf.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub proto_max_bulk_len: usize,
    pub hash_max_listpack_entries: usize,
    pub hash_max_listpack_value: usize,
    pub set_max_intset_entries: usize,
    pub set_max_listpack_entries: usize,
    pub set_max_listpack_value: usize,
    pub zset_max_listpack_entries: usize,
    pub zset_max_listpack_value: usize,
    /// A count of elements, or -1 to -5 for 4 to 64 KiB.
    pub list_max_listpack_size: i32,
    pub list_compress_depth: usize,
    /// For tests: a quicklist gives an element of this size a node to itself. Zero for none.
    pub list_lone_element_bytes: u32,
    pub stream_node_max_bytes: usize,
    pub stream_node_max_entries: usize,
    pub hll_sparse_max_bytes: usize,
    pub rdb_compression: bool,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            proto_max_bulk_len: 512 << 20,
            hash_max_listpack_entries: 512,
            hash_max_listpack_value: 64,
            set_max_intset_entries: 512,
            set_max_listpack_entries: 128,
            set_max_listpack_value: 64,
            zset_max_listpack_entries: 128,
            zset_max_listpack_value: 64,
            list_max_listpack_size: -2,
            list_compress_depth: 0,
            list_lone_element_bytes: 0,
            stream_node_max_bytes: 4096,
            stream_node_max_entries: 100,
            hll_sparse_max_bytes: 3000,
            rdb_compression: true,
        }
    }
}
