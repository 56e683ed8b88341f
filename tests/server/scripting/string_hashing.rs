//! Lua hashes every byte of a string, as it does in Redis. Otherwise long strings that are nearly
//! the same share a hash, and each new one is compared with all before it.
//!
//! A table gives up its keys in an order that follows from their hashes, which shows them here.

use crate::support::{Peer, Server};

#[test]
fn similar_long_strings_hash_as_in_redis_however_they_are_made() {
    let texts: Vec<_> = (0..200).map(|number| format!("{number:03}{}", "x".repeat(400))).collect();
    let makers = [
        "KEYS[i]",
        "ARGV[i]",
        "redis.call('lindex', 'texts', i - 1)",
        "cjson.decode('\"b' .. ARGV[i] .. '\"')",
        "cmsgpack.unpack(cmsgpack.pack('c' .. ARGV[i]))",
        "i .. string.rep('y', 400)",
        "table.concat({i, string.rep('y', 400)})",
        "string.format('%d%s', i, string.rep('y', 400))",
        "loadstring('return [[' .. ARGV[i] .. ']]')()",
    ];
    let servers = [Server::shardis(1), Server::peer(Peer::Redis)];
    let mut clients = servers.each_ref().map(Server::client);
    clients.iter_mut().for_each(|client| _ = client.call(request!["RPUSH", "texts"].with(&texts)));
    for maker in makers {
        let source = format!(
            "local positions, order = {{}}, {{}}
             for i = 1, #ARGV do positions[{maker}] = i end
             for _, i in pairs(positions) do order[#order + 1] = i end
             return order"
        );
        let request = request!["EVAL", source, texts.len()].with(&texts).with(&texts);
        let [ours, theirs] = clients.each_mut().map(|client| client.call(&request));
        assert_eq!(theirs.items().len(), texts.len(), "{maker}");
        assert!(ours == theirs, "the order differs for {maker}");
    }
}
