//! What nodes tell each other. [`super::codec`] has the bytes.

use crate::state::topology::Id;
use crate::state::topology::node::{Address, Claim, Epoch, Health, Role, Time};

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
