//! Writing a packet.

use super::*;
use crate::features::cluster::packet::{Body, Extensions, Gossip, Packet};
use crate::state::topology::Id;
use crate::state::topology::node::{Health, Role};

struct Writer(Vec<u8>);

impl Writer {
    fn bytes(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// Fills a field of `len` bytes with zeros after `bytes`.
    fn padded(&mut self, bytes: &[u8], len: usize) {
        let end = self.0.len() + len;
        self.bytes(bytes);
        self.0.resize(end, 0);
    }

    fn shorts(&mut self, numbers: &[u16]) {
        numbers.iter().for_each(|number| self.bytes(&number.to_be_bytes()));
    }

    fn int(&mut self, number: u64) {
        self.bytes(&(number as u32).to_be_bytes());
    }

    fn long(&mut self, number: u64) {
        self.bytes(&number.to_be_bytes());
    }

    fn gossip(&mut self, gossip: &Gossip, is_tls: bool) {
        let Gossip { id, address, is_primary, health, ping_sent, pong_received } = gossip;
        self.bytes(id.as_bytes());
        self.int(ping_sent / 1000);
        self.int(pong_received / 1000);
        self.padded(address.ip.as_bytes(), IP_BYTES);
        let role = if *is_primary { node_flag::PRIMARY } else { node_flag::REPLICA };
        let health = match health {
            Health::Reachable => 0,
            Health::Suspected => node_flag::SUSPECTED,
            Health::Failed => node_flag::FAILED,
        };
        let whereabouts = if address.ip.is_empty() { node_flag::NO_ADDRESS } else { 0 };
        let [first, second] = [is_tls, !is_tls].map(|is_tls| address.client_port(is_tls));
        self.shorts(&[first, address.bus_port, role | health | whereabouts, second, 0]);
    }

    fn extension(&mut self, kind: u16, content: &[u8]) {
        let len = content.len().next_multiple_of(8);
        self.int((EXTENSION_HEADER_BYTES + len) as u64);
        self.shorts(&[kind, 0]);
        self.padded(content, len);
    }
}

fn list(extensions: &Extensions) -> Vec<(u16, Vec<u8>)> {
    let Extensions { hostname, nodename, shard_id, forgotten } = extensions;
    let names = [(extension::HOSTNAME, hostname), (extension::NODENAME, nodename)];
    let names = names.into_iter().filter(|(_, name)| !name.is_empty());
    let banned = forgotten.iter().map(|(id, seconds)| {
        (extension::FORGOTTEN, [id.as_bytes(), &seconds.to_be_bytes()].concat())
    });
    (names.map(|(kind, name)| (kind, [name.as_bytes(), b"\0"].concat())))
        .chain(banned)
        .chain(shard_id.map(|id| (extension::SHARD_ID, id.as_bytes().into())))
        .collect()
}

pub fn encode(Packet { header, body }: &Packet, is_tls: bool) -> Vec<u8> {
    let (gossip_entries, extensions) = match body {
        Body::Heartbeat(_, gossip_entries, extensions) => (&gossip_entries[..], list(extensions)),
        _ => (&[][..], Vec::new()),
    };
    let mut out = Writer(Vec::with_capacity(HEADER_BYTES + 512));
    let address = &header.address;
    out.padded(SIGNATURE, 8);
    out.shorts(&[
        VERSION,
        address.client_port(is_tls),
        body.kind() as u16,
        gossip_entries.len() as u16,
    ]);
    [header.current_epoch, header.claim.epoch, header.offset]
        .into_iter()
        .for_each(|it| out.long(it));
    out.bytes(header.sender.as_bytes());
    out.bytes(&header.claim.slots.to_bitmap());
    out.padded(header.role.primary().as_ref().map_or(&[], Id::as_bytes), Id::LEN);
    out.padded(address.ip.as_bytes(), IP_BYTES);
    out.padded(&(extensions.len() as u16).to_be_bytes(), 2 + RESERVED_BYTES);
    let node_flags = node_flag::MYSELF
        | if header.role == Role::Primary { node_flag::PRIMARY } else { node_flag::REPLICA }
        | if header.never_fails_over { node_flag::NO_FAILOVER } else { 0 };
    out.shorts(&[address.client_port(!is_tls), address.bus_port, node_flags]);
    let flags = (u8::from(header.is_paused) * packet_flag::PAUSED)
        | (u8::from(*body == Body::VoteRequest { is_forced: true }) * packet_flag::FORCED)
        | (u8::from(header.reads_extensions) * packet_flag::EXTENSIONS);
    out.bytes(&[header.is_cluster_down.into(), flags, 0, 0]);

    gossip_entries.iter().for_each(|gossip| out.gossip(gossip, is_tls));
    extensions.iter().for_each(|(kind, content)| out.extension(*kind, content));
    match body {
        Body::Fail(id) => out.bytes(id.as_bytes()),
        Body::Publish(publication) => {
            let parts = [&publication.channel, &publication.message];
            parts.iter().for_each(|part| out.int(part.len() as u64));
            parts.iter().for_each(|part| out.bytes(part));
        }
        Body::Update(id, claim) => {
            out.long(claim.epoch);
            out.bytes(id.as_bytes());
            out.bytes(&claim.slots.to_bitmap());
        }
        Body::Heartbeat(..) | Body::VoteRequest { .. } | Body::Vote | Body::PauseRequest => {}
    }
    let len = out.0.len() as u32;
    out.0[SIGNATURE.len()..][..4].copy_from_slice(&len.to_be_bytes());
    out.0
}
