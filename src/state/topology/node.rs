//! What there is to say of one node.

use super::id::Id;
use super::slots::SlotSet;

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
    pub fn client_port(&self, is_tls: bool) -> u16 {
        if is_tls { self.tls_port } else { self.port }
    }

    /// From the port of the kind that the bus uses, and the other.
    pub fn new(ip: String, [first, second]: [u16; 2], bus_port: u16, is_tls: bool) -> Self {
        let (port, tls_port) = if is_tls { (second, first) } else { (first, second) };
        Self { ip, port, tls_port, bus_port }
    }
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
