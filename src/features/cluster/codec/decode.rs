//! Reading a packet. Whatever it accepts can be written to nodes.conf and read back.

use super::*;
use crate::config::settings::cluster::{is_host, is_label};
use crate::features::cluster::packet::*;
use crate::state::topology::node::{Address, Claim, Health, Role};
use crate::state::topology::{Id, SlotSet};

/// Valkey's light header, the shortest that a packet can have.
const FRAME_BYTES_MIN: usize = 16;
/// Room for gossip about 16,384 nodes. Only a message that a client published can be longer.
const CONTROL_BYTES_MAX: usize = 2 << 20;
const NAME_LEN_MAX: usize = 255;

/// What is wrong with a packet.
#[derive(Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn bytes(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(Malformed("it is shorter than its contents"))
    }

    fn array<const LEN: usize>(&mut self) -> Result<[u8; LEN], Malformed> {
        Ok(self.bytes(LEN)?.try_into().expect("that many were taken"))
    }

    fn short(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_be_bytes)
    }

    fn int(&mut self) -> Result<usize, Malformed> {
        Ok(u32::from_be_bytes(self.array()?) as usize)
    }

    fn long(&mut self) -> Result<u64, Malformed> {
        self.array().map(u64::from_be_bytes)
    }

    fn optional_id(&mut self) -> Result<Option<Id>, Malformed> {
        match self.array::<{ Id::LEN }>()? {
            none if none == [0; Id::LEN] => Ok(None),
            id => Id::parse(&id).map(Some).ok_or(Malformed("an id is invalid")),
        }
    }

    fn id(&mut self) -> Result<Id, Malformed> {
        self.optional_id()?.ok_or(Malformed("an id is missing"))
    }

    fn slots(&mut self) -> Result<SlotSet, Malformed> {
        Ok(SlotSet::from_bitmap(&self.array()?))
    }

    fn ip(&mut self) -> Result<String, Malformed> {
        terminated(self.bytes(IP_BYTES)?, is_host).ok_or(Malformed("an address is invalid"))
    }

    fn gossip(&mut self, is_tls: bool) -> Result<Gossip, Malformed> {
        let (id, ping_seconds, pong_seconds) = (self.id()?, self.int()?, self.int()?);
        let (ip, first, bus_port) = (self.ip()?, self.short()?, self.short()?);
        let (flags, second, _) = (self.short()?, self.short()?, self.short()?);
        let ip = if flags & node_flag::NO_ADDRESS == 0 { ip } else { String::new() };
        Ok(Gossip {
            id,
            address: Address::new(ip, [first, second], bus_port, is_tls),
            is_primary: flags & node_flag::REPLICA == 0,
            health: match flags {
                _ if flags & node_flag::FAILED != 0 => Health::Failed,
                _ if flags & node_flag::SUSPECTED != 0 => Health::Suspected,
                _ => Health::Reachable,
            },
            ping_sent: ping_seconds as u64 * 1000,
            pong_received: pong_seconds as u64 * 1000,
        })
    }

    fn extensions(&mut self, count: u16) -> Result<Extensions, Malformed> {
        let mut extensions = Extensions::default();
        for _ in 0..count {
            let (len, kind, _) = (self.int()?, self.short()?, self.short()?);
            if len < EXTENSION_HEADER_BYTES || !len.is_multiple_of(8) {
                return Err(Malformed("an extension is not padded"));
            }
            let mut content = Reader(self.bytes(len - EXTENSION_HEADER_BYTES)?);
            // A name is only a nicety, so one that we could not store is left out.
            let name = |is_valid| terminated(content.0, is_valid).unwrap_or_default();
            match kind {
                extension::HOSTNAME => extensions.hostname = name(is_label),
                extension::NODENAME => extensions.nodename = name(is_label),
                extension::FORGOTTEN => extensions.forgotten.push((content.id()?, content.long()?)),
                extension::SHARD_ID => extensions.shard_id = Some(content.id()?),
                _ => {}
            }
        }
        Ok(extensions)
    }

    fn publication(&mut self, is_sharded: bool) -> Result<Body, Malformed> {
        let (channel_len, message_len) = (self.int()?, self.int()?);
        let (channel, message) = (self.bytes(channel_len)?.into(), self.bytes(message_len)?.into());
        Ok(Body::Publish(Publication { is_sharded, channel, message }))
    }
}

fn terminated(field: &[u8], is_valid: fn(&[u8]) -> bool) -> Option<String> {
    let text = &field[..memchr::memchr(0, field)?];
    (text.len() <= NAME_LEN_MAX && is_valid(text)).then(|| String::from_utf8_lossy(text).into())
}

/// The fields that every kind of header starts with.
struct Prefix {
    len: usize,
    first_port: u16,
    kind: Option<Kind>,
}

impl Prefix {
    fn read(reader: &mut Reader) -> Result<Self, Malformed> {
        if reader.array()? != *SIGNATURE {
            return Err(Malformed("its signature is wrong"));
        }
        let (len, version) = (reader.int()?, reader.short()?);
        let (first_port, number) = (reader.short()?, reader.short()?);
        let kind = Kind::NAMED.iter().map(|named| named.0).find(|&kind| kind as u16 == number);
        match version {
            VERSION => Ok(Self { len, first_port, kind }),
            _ => Err(Malformed("its version is unknown")),
        }
    }
}

/// The length of the packet that `input` starts with, once enough has come to tell. It may carry a
/// client's message of up to `message_bytes_max`.
pub fn frame_len(input: &[u8], message_bytes_max: usize) -> Result<Option<usize>, Malformed> {
    if input.len() < FRAME_BYTES_MIN {
        return Ok(None);
    }
    let Prefix { len, kind, .. } = Prefix::read(&mut Reader(input))?;
    let may_be_long = matches!(kind, None | Some(Kind::Publish | Kind::ShardPublish));
    let len_max = CONTROL_BYTES_MAX.saturating_add(if may_be_long { message_bytes_max } else { 0 });
    match len {
        ..FRAME_BYTES_MIN => Err(Malformed("it is too short")),
        _ if len > len_max => Err(Malformed("it is too long")),
        _ => Ok(Some(len)),
    }
}

/// Reads one whole frame. There is no packet if its type means nothing to us.
pub fn decode(frame: &[u8], is_tls: bool) -> Result<Option<Packet>, Malformed> {
    let mut reader = Reader(frame);
    let Prefix { first_port, kind: Some(kind), .. } = Prefix::read(&mut reader)? else {
        return Ok(None);
    };
    let rumour_count = reader.short()?;
    let (current_epoch, epoch, offset) = (reader.long()?, reader.long()?, reader.long()?);
    let (sender, slots, primary) = (reader.id()?, reader.slots()?, reader.optional_id()?);
    let (ip, extension_count) = (reader.ip()?, reader.short()?);
    reader.bytes(RESERVED_BYTES)?;
    let (second_port, bus_port, node_flags) = (reader.short()?, reader.short()?, reader.short()?);
    let [state, flags, _, _] = reader.array()?;
    if primary == Some(sender) {
        return Err(Malformed("its sender replicates itself"));
    }
    let header = Header {
        sender,
        address: Address::new(ip, [first_port, second_port], bus_port, is_tls),
        role: if primary.is_some() { Role::Replica(primary) } else { Role::Primary },
        current_epoch,
        claim: Claim { epoch, slots },
        offset,
        never_fails_over: node_flags & node_flag::NO_FAILOVER != 0,
        is_cluster_down: state != 0,
        is_paused: flags & packet_flag::PAUSED != 0,
        reads_extensions: flags & packet_flag::EXTENSIONS != 0,
    };

    let mut heartbeat = |beat| {
        let gossip_entries =
            (0..rumour_count).map(|_| reader.gossip(is_tls)).collect::<Result<_, _>>()?;
        let count = if header.reads_extensions { extension_count } else { 0 };
        Ok(Body::Heartbeat(beat, gossip_entries, reader.extensions(count)?))
    };
    let body = match kind {
        Kind::Ping => heartbeat(Beat::Ping)?,
        Kind::Pong => heartbeat(Beat::Pong)?,
        Kind::Meet => heartbeat(Beat::Meet)?,
        Kind::Fail => Body::Fail(reader.id()?),
        Kind::Publish => reader.publication(false)?,
        Kind::ShardPublish => reader.publication(true)?,
        Kind::VoteRequest => Body::VoteRequest { is_forced: flags & packet_flag::FORCED != 0 },
        Kind::Vote => Body::Vote,
        Kind::Update => {
            let (epoch, id) = (reader.long()?, reader.id()?);
            Body::Update(id, Claim { epoch, slots: reader.slots()? })
        }
        Kind::PauseRequest => Body::PauseRequest,
    };
    match reader.0 {
        [] => Ok(Some(Packet { header, body })),
        _ => Err(Malformed("it is longer than its contents")),
    }
}
