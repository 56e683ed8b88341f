//! Packets as bytes: version 1 of Redis Cluster's bus. Numbers are big-endian.
//!
//! A packet's first port is of the kind that the bus uses, TLS or plain, so both directions take
//! `is_tls`.
//!
//! Redis 8 and Valkey have each added to the protocol, and disagree about the meaning of extension
//! 4. We claim none of Valkey's capabilities in our flags, so it sends us no light headers, and we
//! skip every type of packet and extension that Redis 7.4 does not have.

mod decode;
mod encode;
#[cfg(test)]
mod tests;

pub use decode::{Malformed, decode, frame_len};
pub use encode::encode;

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const IP_BYTES: usize = 46;
const RESERVED_BYTES: usize = 30;
const HEADER_BYTES: usize = 2256;
const EXTENSION_HEADER_BYTES: usize = 8;

mod node_flag {
    pub const PRIMARY: u16 = 1;
    pub const REPLICA: u16 = 1 << 1;
    pub const SUSPECTED: u16 = 1 << 2;
    pub const FAILED: u16 = 1 << 3;
    pub const MYSELF: u16 = 1 << 4;
    pub const NO_ADDRESS: u16 = 1 << 6;
    pub const NO_FAILOVER: u16 = 1 << 9;
}

mod packet_flag {
    pub const PAUSED: u8 = 1;
    pub const FORCED: u8 = 1 << 1;
    pub const EXTENSIONS: u8 = 1 << 2;
}

mod extension {
    pub const HOSTNAME: u16 = 0;
    pub const NODENAME: u16 = 1;
    pub const FORGOTTEN: u16 = 2;
    pub const SHARD_ID: u16 = 3;
}
