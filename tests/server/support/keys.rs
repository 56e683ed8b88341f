//! Which shard of a standalone server owns a key, worked out without the server's own code.

const SLOTS: usize = 16384;

pub fn shard_of(key: &[u8], shards: usize) -> usize {
    slot_of(key) * shards / SLOTS
}

/// Endless distinct keys that begin with `prefix` and live on `shard`.
pub fn keys_on_shard(prefix: &str, shard: usize, shards: usize) -> impl Iterator<Item = String> {
    assert!(shard < shards);
    (0_u64..)
        .map(move |number| format!("{prefix}:{number}"))
        .filter(move |key| shard_of(key.as_bytes(), shards) == shard)
}

/// One key for each shard, in shard order.
pub fn key_on_each_shard(prefix: &str, shards: usize) -> Vec<String> {
    (0..shards).flat_map(|shard| keys_on_shard(prefix, shard, shards).take(1)).collect()
}

fn slot_of(key: &[u8]) -> usize {
    let crc = hash_tag(key).unwrap_or(key).iter().fold(0_u16, |crc, &byte| {
        (0..8).fold(crc ^ (u16::from(byte) << 8), |crc, _| (crc << 1) ^ ((crc >> 15) * 0x1021))
    });
    usize::from(crc) % SLOTS
}

fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

#[test]
fn slots_are_those_of_redis_cluster() {
    let redis = super::Launcher::peer(super::Peer::Redis).set("cluster-enabled", "yes");
    // The bus's default port, 10,000 above the client's, may be taken or out of range.
    let redis = redis.set_free_port("cluster-port").start();
    let mut client = redis.client();
    for key in ["", "123456789", "{user}:1", "a{}{b}", "a{{b}}", "a{b"] {
        let slot = client.call(request!["CLUSTER", "KEYSLOT", key]).int();
        assert_eq!(slot_of(key.as_bytes()) as i64, slot, "{key}");
    }
}
