//! HyperLogLog strings moving between Shardis and its peers, and strings that only pose as one.

use crate::replication::{self, await_equal, replica_of, syncs};
use crate::support::{Client, Peer, Server, Value, assert_script_matches_redis};

const SPARSE_HEADER: &[u8] = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80";

fn add(client: &mut Client, key: &str, elements: std::ops::Range<u32>) {
    assert_eq!(client.call(request!["PFADD", key].with(elements)), Value::Int(1));
}

#[test]
fn a_sketch_passed_back_and_forth_equals_one_that_never_left_the_peer() {
    for peer in [Peer::Redis, Peer::Valkey] {
        let (shardis, peer) = (Server::shardis(4), Server::peer(peer));
        let (mut holder, mut other, mut reference) =
            (shardis.client(), peer.client(), peer.client());
        let mut forms = Vec::new();
        for bounds in [0, 10, 300, 900, 1500, 2500, 6000, 30_000, 80_000].windows(2) {
            add(&mut holder, "moving", bounds[0]..bounds[1]);
            add(&mut reference, "still", bounds[0]..bounds[1]);
            let string = holder.call("GET moving");
            assert!(string == reference.call("GET still"), "after {} elements", bounds[1]);

            other.ok(request!["SET", "moving", string.bytes()]);
            let estimate = reference.call("PFCOUNT still");
            for client in [&mut holder, &mut other] {
                assert_eq!(client.call("PFCOUNT moving"), estimate);
                assert!(client.call("GET moving") == reference.call("GET still"), "once cached");
            }
            forms.push(other.call("PFDEBUG ENCODING moving").text());
            std::mem::swap(&mut holder, &mut other);
        }
        assert_eq!(forms, [["sparse"; 4], ["dense"; 4]].concat());
    }
}

#[test]
fn runs_that_miss_or_overshoot_the_last_register_are_refused() {
    let server = Server::shardis(4);
    let mut client = server.client();
    // The last would wrap a 32-bit count of registers back to the right number.
    let bodies = [vec![], vec![0x7f], vec![0x7f, 0xff, 0x83], [0x7f, 0xff].repeat((1 << 18) + 1)];
    for body in bodies {
        let forged = [SPARSE_HEADER, &body].concat();
        client.ok(request!["SET", "forged", forged]);
        for line in
            ["PFCOUNT forged", "PFCOUNT a forged", "PFMERGE a forged", "PFDEBUG GETREG forged"]
        {
            let refusal = Value::error("INVALIDOBJ Corrupted HLL object detected");
            assert_eq!(client.call(line), refusal, "{line}, on {} bytes", body.len());
        }
        assert!(client.call("GET forged").bytes() == forged);
        assert_eq!(client.call("EXISTS a"), Value::Int(0));
    }
}

#[test]
fn an_addition_that_fails_partway_reaches_a_replica_without_breaking_its_link() {
    let primary = replication::shardis(2).start();
    let (replica, mut client) = (replica_of(&primary, replication::shardis(1)), primary.client());
    // It has only the first half of its registers.
    let forged = [SPARSE_HEADER, &[0x5f, 0xff]].concat();
    client.ok(request!["SET", "forged", forged]);
    for first in 0..20 {
        let reply = client.call(request!["PFADD", "forged"].with(first..100));
        assert!(reply.is_error("INVALIDOBJ"));
    }
    assert!(client.call("GET forged").bytes() != forged);
    await_equal(&primary, &replica);
    assert_eq!(syncs(&primary), [1, 0]);
}

#[test]
fn dense_registers_of_any_rank_give_the_estimate_of_redis() {
    let servers = [Server::shardis(1), Server::peer(Peer::Redis)];
    let mut clients = servers.each_ref().map(Server::client);
    let mut rng = fastrand::Rng::with_seed(1);
    for mask in [0, 0x04, 0x41, 0xc3, 0xf3, 0xff] {
        let random = (0..12288).map(|_| rng.u8(..) & mask).collect();
        for body in [random, vec![mask; 12288]] {
            let forged = [b"HYLL\0", &SPARSE_HEADER[5..], &body].concat();
            let [ours, theirs] = clients.each_mut().map(|client| {
                client.ok(request!["SET", "forged", forged]);
                client.pipeline(["PFCOUNT forged", "PFMERGE sum forged", "PFCOUNT sum", "DEL sum"])
            });
            assert_eq!(ours, theirs, "mask {mask:#x}");
        }
    }
}

#[test]
fn the_self_test_passes() {
    Server::shardis(1).client().ok("PFSELFTEST");
}

#[test]
fn a_string_that_is_no_sketch_is_refused_and_keeps_its_encoding() {
    assert_script_matches_redis(
        &[],
        "SET n 12; SET s HYLL; PFADD n a; PFCOUNT n; PFMERGE s; PFDEBUG ENCODING s;
         OBJECT ENCODING n; OBJECT ENCODING s",
    );
}
