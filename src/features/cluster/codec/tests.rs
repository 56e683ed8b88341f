use shardis_shard::Slot;

use super::*;
use crate::features::cluster::packet::*;
use crate::state::topology::node::{Address, Claim, Health, Role};
use crate::state::topology::{Id, SlotSet};

fn samples() -> Vec<Packet> {
    let rng = &mut fastrand::Rng::with_seed(1);
    let slots: SlotSet = [0, 9, 10, 16383].into_iter().filter_map(Slot::new).collect();
    let address = Address { ip: "fe80::1".into(), port: 1, tls_port: 2, bus_port: 3 };
    let (other, claim) = (Id::random(rng), Claim { epoch: 7, slots });
    let header = Header {
        sender: Id::random(rng),
        address: address.clone(),
        role: Role::Replica(Some(other)),
        current_epoch: 8,
        claim: claim.clone(),
        offset: 1 << 40,
        never_fails_over: true,
        is_cluster_down: true,
        is_paused: true,
        reads_extensions: true,
    };
    let gossip_entries =
        [Health::Reachable, Health::Suspected, Health::Failed].map(|health| Gossip {
            id: Id::random(rng),
            address: address.clone(),
            is_primary: health == Health::Failed,
            health,
            ping_sent: 5000,
            pong_received: 4000,
        });
    let extensions = Extensions {
        hostname: "eight.ch".into(),
        nodename: "first".into(),
        shard_id: Some(other),
        forgotten: vec![(other, 60)],
    };
    let publication =
        |is_sharded| Publication { is_sharded, channel: b"news".into(), message: b"\0!".into() };
    let bodies = [
        Body::Heartbeat(Beat::Ping, gossip_entries.into(), extensions),
        Body::Heartbeat(Beat::Pong, Vec::new(), Extensions::default()),
        Body::Heartbeat(Beat::Meet, Vec::new(), Extensions::default()),
        Body::Fail(other),
        Body::Publish(publication(false)),
        Body::Publish(publication(true)),
        Body::VoteRequest { is_forced: true },
        Body::VoteRequest { is_forced: false },
        Body::Vote,
        Body::Update(other, claim),
        Body::PauseRequest,
    ];
    bodies.into_iter().map(|body| Packet { header: header.clone(), body }).collect()
}

#[test]
fn every_kind_of_packet_is_read_as_it_was_written() {
    for (packet, is_tls) in samples().into_iter().flat_map(|it| [(it.clone(), false), (it, true)]) {
        let bytes = encode(&packet, is_tls);
        assert_eq!(frame_len(&bytes, 0), Ok(Some(bytes.len())));
        assert_eq!(decode(&bytes, is_tls), Ok(Some(packet)));
    }
}

#[test]
fn fields_are_at_the_protocols_offsets() {
    let bytes = encode(&samples()[8], true);
    assert_eq!(bytes.len(), HEADER_BYTES);
    assert_eq!(bytes[..16], *b"RCmb\0\0\x08\xD0\0\x01\0\x02\0\x06\0\0");
    assert_eq!((bytes[80], bytes[81], bytes[2127]), (1, 0b110, 0x80));
    assert_eq!(bytes[2168..2176], *b"fe80::1\0");
    assert_eq!(bytes[2246..], [0, 1, 0, 3, 2, 0x12, 1, 0b101, 0, 0]);
}

#[test]
fn module_packets_and_light_headers_are_skipped() {
    for kind in [9, 11, 0x8004_u16] {
        let bytes = [&b"RCmb\0\0\0\x10\0\x01\0\0"[..], &kind.to_be_bytes(), &[0, 0]].concat();
        assert_eq!(frame_len(&bytes, 0), Ok(Some(16)));
        assert_eq!(decode(&bytes, false), Ok(None));
    }
}

#[test]
fn only_a_publication_may_be_long() {
    let claiming_4_mib = |index: usize| {
        let mut bytes = encode(&samples()[index], false);
        bytes[4..8].copy_from_slice(&(4_u32 << 20).to_be_bytes());
        bytes
    };
    assert!(frame_len(&claiming_4_mib(0), 8 << 20).is_err());
    assert!(frame_len(&claiming_4_mib(4), 0).is_err());
    assert_eq!(frame_len(&claiming_4_mib(4), 8 << 20), Ok(Some(4 << 20)));
}

#[test]
fn a_damaged_packet_is_refused_or_read_as_one_that_can_be_written() {
    let (mut rng, mut refused) = (fastrand::Rng::with_seed(2), 0);
    for packet in samples() {
        let whole = encode(&packet, false);
        assert!(decode(&whole[..whole.len() - 1], false).is_err());
        assert!(decode(&[&whole[..], &[0]].concat(), false).is_err());
        for _ in 0..400 {
            let mut bytes = whole.clone();
            for _ in 0..3 {
                // Anywhere but in the bitmap of slots, where any bytes are valid.
                let place = (2128 + rng.usize(..whole.len() - 2048)) % whole.len();
                bytes[place] = rng.u8(..);
            }
            match decode(&bytes, false) {
                Ok(Some(read)) => assert_eq!(decode(&encode(&read, false), false), Ok(Some(read))),
                Ok(None) => {}
                Err(_) => refused += 1,
            }
        }
    }
    assert!(refused > 1000, "only {refused} were refused");
}

#[test]
fn a_rumour_says_that_it_has_no_address() {
    const FLAGS_AT: usize = HEADER_BYTES + 98;
    let mut packet = samples().remove(0);
    let Body::Heartbeat(_, gossip_entries, _) = &mut packet.body else {
        panic!("a ping comes first")
    };
    gossip_entries[0].address = Address::default();
    let flags = node_flag::REPLICA | node_flag::NO_ADDRESS;
    assert_eq!(encode(&packet, false)[FLAGS_AT..][..2], flags.to_be_bytes());
}
