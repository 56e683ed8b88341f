//! What nodes tell each other. [`super::codec`] has the bytes.

use super::{Id, SlotSet};

/// Orders the claims to a slot, and numbers elections.
pub type Epoch = u64;

/// Milliseconds since the Unix epoch, on a clock that never steps.
pub type Time = u64;

/// A port of 0 is closed, and an empty `ip` is unknown.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Address {
    /// Or a host name, which `cluster-announce-ip` may be.
    pub ip: String,
    pub port: u16,
    pub tls_port: u16,
    pub bus_port: u16,
}

impl Address {
    /// The longest `ip` that fits a packet.
    pub const IP_LEN_MAX: usize = 45;
    /// How far above the clients' port the bus is, unless a node says otherwise.
    pub const BUS_PORT_OFFSET: u16 = 10_000;

    pub fn client_port(&self, is_tls: bool) -> u16 {
        if is_tls { self.tls_port } else { self.port }
    }

    /// From the port of the kind that the bus uses, and the other.
    pub fn new(ip: String, [first, second]: [u16; 2], bus_port: u16, is_tls: bool) -> Self {
        let (port, tls_port) = if is_tls { (second, first) } else { (first, second) };
        Self { ip, port, tls_port, bus_port }
    }
}

/// Whether this can stand for a host in nodes.conf, between its spaces and commas.
pub fn is_host(text: &[u8]) -> bool {
    text.iter().all(|byte| byte.is_ascii_alphanumeric() || b".:-_%".contains(byte))
}

/// Whether this can stand for a value in nodes.conf, as Redis reads it.
pub fn is_label(text: &[u8]) -> bool {
    text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"./-_".contains(byte))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    /// Of this primary, if that is known.
    Replica(Option<Id>),
}

impl Role {
    pub fn primary(self) -> Option<Id> {
        if let Self::Replica(primary) = self { primary } else { None }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Health {
    #[default]
    Reachable,
    /// PFAIL: it has not answered this node in time.
    Suspected,
    /// FAIL: most primaries suspect it.
    Failed,
}

/// A primary's slots, and the epoch in which it holds them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Claim {
    pub epoch: Epoch,
    pub slots: SlotSet,
}

/// What every packet says of its sender.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub sender: Id,
    /// Without an `ip`, the sender is wherever the packet came from.
    pub address: Address,
    pub role: Role,
    pub current_epoch: Epoch,
    /// A replica gives its primary's.
    pub claim: Claim,
    pub offset: u64,
    pub never_fails_over: bool,
    pub is_cluster_down: bool,
    /// It has stopped writes for a manual failover, so `offset` is final.
    pub is_paused: bool,
    pub reads_extensions: bool,
}

/// What the sender knows of a third node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gossip {
    pub id: Id,
    pub address: Address,
    pub is_primary: bool,
    pub health: Health,
    pub ping_sent: Time,
    pub pong_received: Time,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extensions {
    pub hostname: String,
    pub nodename: String,
    pub shard_id: Option<Id>,
    /// Nodes that CLUSTER FORGET removed, each with the seconds for which it stays banned.
    pub forgotten: Vec<(Id, u64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Beat {
    Ping,
    Pong,
    /// A ping that also asks a stranger to take the sender in.
    Meet,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publication {
    pub is_sharded: bool,
    pub channel: Vec<u8>,
    pub message: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Heartbeat(Beat, Vec<Gossip>, Extensions),
    Fail(Id),
    Publish(Publication),
    /// If it is forced, the sender's primary need not have failed.
    VoteRequest {
        is_forced: bool,
    },
    Vote,
    /// The receiver's claim is out of date, because of this one.
    Update(Id, Claim),
    /// A replica asks its primary to stop writes, for a manual failover.
    PauseRequest,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub header: Header,
    pub body: Body,
}

/// A packet's type. The discriminant is its number on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Ping = 0,
    Pong = 1,
    Meet = 2,
    Fail = 3,
    Publish = 4,
    VoteRequest = 5,
    Vote = 6,
    Update = 7,
    PauseRequest = 8,
    ShardPublish = 10,
}

impl Kind {
    /// With their names in CLUSTER INFO.
    pub const NAMED: [(Self, &str); 10] = [
        (Self::Ping, "ping"),
        (Self::Pong, "pong"),
        (Self::Meet, "meet"),
        (Self::Fail, "fail"),
        (Self::Publish, "publish"),
        (Self::VoteRequest, "auth-req"),
        (Self::Vote, "auth-ack"),
        (Self::Update, "update"),
        (Self::PauseRequest, "mfstart"),
        (Self::ShardPublish, "publishshard"),
    ];
}

impl Body {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Heartbeat(Beat::Ping, ..) => Kind::Ping,
            Self::Heartbeat(Beat::Pong, ..) => Kind::Pong,
            Self::Heartbeat(Beat::Meet, ..) => Kind::Meet,
            Self::Fail(_) => Kind::Fail,
            Self::Publish(Publication { is_sharded: false, .. }) => Kind::Publish,
            Self::Publish(Publication { is_sharded: true, .. }) => Kind::ShardPublish,
            Self::VoteRequest { .. } => Kind::VoteRequest,
            Self::Vote => Kind::Vote,
            Self::Update(..) => Kind::Update,
            Self::PauseRequest => Kind::PauseRequest,
        }
    }
}
