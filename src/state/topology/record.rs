//! What a node knows of the cluster, as nodes.conf stores it and CLUSTER NODES shows it.
//!
//! The text is Redis's, and either server starts from the other's file.

use std::collections::BTreeMap;
use std::fmt::Write;

use shardis_shard::Slot;

use super::node::{Address, Claim, Epoch, Health, Role, Time};
use super::{Id, SlotSet};
use crate::config::settings::cluster::{BUS_PORT_OFFSET, IP_LEN_MAX, is_host, is_label};

/// One node, as another sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub id: Id,
    /// Names a primary together with its replicas.
    pub shard_id: Id,
    pub address: Address,
    pub hostname: String,
    pub nodename: String,
    pub role: Role,
    pub health: Health,
    pub claim: Claim,
    pub never_fails_over: bool,
    /// It has yet to answer, so its `id` is a stand-in.
    pub is_handshaking: bool,
    pub is_connected: bool,
    /// When the oldest ping that it has not answered was sent.
    pub ping_sent: Option<Time>,
    pub pong_received: Time,
    pub offset: u64,
}

/// A slot that is on its way between this node and another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    MigratingTo(Id),
    ImportingFrom(Id),
}

impl Transfer {
    pub fn peer(self) -> Id {
        let (Self::MigratingTo(peer) | Self::ImportingFrom(peer)) = self;
        peer
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topology {
    pub myself: Id,
    /// In order of id.
    pub nodes: Vec<Record>,
    pub transfers: BTreeMap<Slot, Transfer>,
    pub current_epoch: Epoch,
    pub last_vote_epoch: Epoch,
}

/// Whom a line is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reader {
    File,
    Client { is_tls: bool },
}

impl Record {
    pub fn new(id: Id, shard_id: Id, address: Address) -> Self {
        Self {
            id,
            shard_id,
            address,
            hostname: String::new(),
            nodename: String::new(),
            role: Role::Primary,
            health: Health::Reachable,
            claim: Claim::default(),
            never_fails_over: false,
            is_handshaking: false,
            is_connected: false,
            ping_sent: None,
            pong_received: 0,
            offset: 0,
        }
    }

    /// Only a primary with slots has a say in failures and elections.
    pub fn is_voter(&self) -> bool {
        !self.claim.slots.is_empty()
    }

    pub fn is_primary(&self) -> bool {
        matches!(self.role, Role::Primary)
    }

    pub fn replicates(&self, primary: Id) -> bool {
        self.role.primary() == Some(primary)
    }
}

impl Topology {
    pub fn node(&self, id: Id) -> Option<&Record> {
        Some(&self.nodes[self.nodes.binary_search_by_key(&id, |node| node.id).ok()?])
    }

    pub fn me(&self) -> &Record {
        self.node(self.myself).expect("a node knows itself")
    }

    /// A replica's primary, whose slots and epoch it goes by. Any other node itself.
    pub fn head_of<'a>(&'a self, node: &'a Record) -> &'a Record {
        node.role.primary().and_then(|id| self.node(id)).unwrap_or(node)
    }

    /// Without a line break.
    pub fn line(&self, node: &Record, reader: Reader) -> String {
        let Record { id, shard_id, address, hostname, nodename, .. } = node;
        let port = address.client_port(reader == Reader::Client { is_tls: true });
        let mut line = format!("{id} {}:{port}@{}", address.ip, address.bus_port);
        if reader == Reader::File || !hostname.is_empty() {
            _ = write!(line, ",{hostname}");
        }
        if reader == Reader::File {
            if !nodename.is_empty() {
                _ = write!(line, ",nodename={nodename}");
            }
            _ = write!(line, ",tls-port={},shard-id={shard_id}", address.tls_port);
        }
        let is_myself = *id == self.myself;
        let flags = [
            ("myself", is_myself),
            ("master", node.is_primary() && !node.is_handshaking),
            ("slave", !node.is_primary()),
            ("fail?", node.health == Health::Suspected),
            ("fail", node.health == Health::Failed),
            ("handshake", node.is_handshaking),
            ("noaddr", address.ip.is_empty() && !is_myself),
            ("nofailover", node.never_fails_over),
        ];
        let flags: Vec<_> = flags.iter().filter(|flag| flag.1).map(|flag| flag.0).collect();
        _ = write!(
            line,
            " {} {} {} {} {} {}",
            flags.join(","),
            node.role.primary().map_or("-".into(), |primary| primary.to_string()),
            node.ping_sent.unwrap_or(0),
            node.pong_received,
            self.head_of(node).claim.epoch,
            if node.is_connected || is_myself { "connected" } else { "disconnected" },
        );
        for range in node.claim.slots.ranges() {
            _ = match range.into_inner() {
                (first, last) if first == last => write!(line, " {first}"),
                (first, last) => write!(line, " {first}-{last}"),
            };
        }
        for (slot, transfer) in self.transfers.iter().filter(|_| is_myself) {
            let arrow = if let Transfer::MigratingTo(_) = transfer { "->-" } else { "-<-" };
            _ = write!(line, " [{}{arrow}{}]", slot.index(), transfer.peer());
        }
        line
    }

    pub fn to_file(&self) -> String {
        let known = self.nodes.iter().filter(|node| !node.is_handshaking);
        let lines: String = known.map(|node| self.line(node, Reader::File) + "\n").collect();
        let Self { current_epoch, last_vote_epoch, .. } = self;
        format!("{lines}vars currentEpoch {current_epoch} lastVoteEpoch {last_vote_epoch}\n")
    }

    /// A file from before Redis 7.2 has one port for each node, which is for TLS if `is_tls`.
    pub fn from_file(text: &str, is_tls: bool) -> Result<Self, String> {
        let mut file = Parser { is_tls, ..Parser::default() };
        for (index, line) in text.lines().enumerate() {
            let words: Vec<_> = line.split_ascii_whitespace().collect();
            let read = match words[..] {
                [] => Some(()),
                ["vars", ref variables @ ..] => file.variables(variables),
                _ => file.node(&words),
            };
            read.ok_or_else(|| format!("line {} is invalid", index + 1))?;
        }
        let Parser { myself, mut nodes, mut transfers, current_epoch, last_vote_epoch, .. } = file;
        nodes.sort_by_key(|node| node.id);
        let ids: Vec<_> = nodes.iter().map(|node| node.id).collect();
        for node in &mut nodes {
            if node.role.primary().is_some_and(|primary| ids.binary_search(&primary).is_err()) {
                node.role = Role::Replica(None);
            }
        }
        transfers.retain(|_, transfer| ids.binary_search(&transfer.peer()).is_ok());
        Ok(Self {
            myself: myself.filter(|it| ids.contains(it)).ok_or("no node is marked as myself")?,
            current_epoch: nodes.iter().map(|node| node.claim.epoch).fold(current_epoch, u64::max),
            nodes,
            transfers,
            last_vote_epoch,
        })
    }
}

#[derive(Default)]
struct Parser {
    is_tls: bool,
    myself: Option<Id>,
    nodes: Vec<Record>,
    assigned: SlotSet,
    transfers: BTreeMap<Slot, Transfer>,
    current_epoch: Epoch,
    last_vote_epoch: Epoch,
}

fn id(word: &str) -> Option<Id> {
    Id::parse(word.as_bytes())
}

fn slot(word: &str) -> Option<Slot> {
    Slot::new(word.parse().ok()?)
}

fn epoch(word: &str) -> Option<Epoch> {
    word.parse().ok()
}

impl Parser {
    fn variables(&mut self, words: &[&str]) -> Option<()> {
        let (pairs, []) = words.as_chunks() else { return None };
        for &[name, value] in pairs {
            match name {
                "currentEpoch" => self.current_epoch = epoch(value)?,
                "lastVoteEpoch" => self.last_vote_epoch = epoch(value)?,
                _ => {}
            }
        }
        Some(())
    }

    fn node(&mut self, words: &[&str]) -> Option<()> {
        let &[name, address, flags, primary, _, _, config_epoch, _, ref slots @ ..] = words else {
            return None;
        };
        let name = id(name).filter(|&name| self.nodes.iter().all(|node| node.id != name))?;
        let mut node = self.addressed(name, address)?;
        for flag in flags.split(',') {
            match flag {
                "myself" if self.myself.is_none() => self.myself = Some(name),
                "slave" if primary == "-" => node.role = Role::Replica(None),
                "slave" => node.role = Role::Replica(Some(id(primary).filter(|&it| it != name)?)),
                "fail" => node.health = Health::Failed,
                "nofailover" => node.never_fails_over = true,
                "noaddr" => node.address.ip.clear(),
                "handshake" => return Some(()),
                // A suspicion does not outlast the process that had it.
                "master" | "fail?" | "noflags" => {}
                _ => return None,
            }
        }
        let config_epoch = epoch(config_epoch)?;
        if node.is_primary() {
            node.claim.epoch = config_epoch;
            slots.iter().try_for_each(|word| self.slots(word, &mut node.claim.slots))?;
        }
        self.nodes.push(node);
        Some(())
    }

    /// `ip:port[@bus-port][,hostname[,name=value...]]`
    fn addressed(&self, name: Id, word: &str) -> Option<Record> {
        let mut parts = word.split(',');
        let (ip, ports) = parts.next()?.rsplit_once(':')?;
        let (port, bus_port) = match ports.split_once('@') {
            Some((port, bus_port)) => (port.parse().ok()?, bus_port.parse().ok()?),
            None => {
                let port: u16 = ports.parse().ok()?;
                (port, port.checked_add(BUS_PORT_OFFSET)?)
            }
        };
        if ip.len() > IP_LEN_MAX || !is_host(ip.as_bytes()) {
            return None;
        }
        let label =
            |text: &str| if is_label(text.as_bytes()) { text.into() } else { String::new() };
        let address = Address::new(ip.into(), [port, 0], bus_port, self.is_tls);
        let mut node = Record::new(name, name, address);
        node.hostname = label(parts.next().unwrap_or_default());
        let (mut plain_port, mut tls_port) = (None, None);
        for part in parts {
            match part.split_once('=')? {
                ("shard-id", value) => node.shard_id = id(value)?,
                ("nodename", value) => node.nodename = label(value),
                ("tcp-port", value) => plain_port = Some(value.parse().ok()?),
                ("tls-port", value) => tls_port = Some(value.parse().ok()?),
                // Valkey has more.
                _ => {}
            }
        }
        if plain_port.or(tls_port).is_some() {
            node.address.port = plain_port.unwrap_or(port);
            node.address.tls_port = tls_port.unwrap_or(port);
        }
        Some(node)
    }

    fn slots(&mut self, word: &str, owned: &mut SlotSet) -> Option<()> {
        if let Some(word) = word.strip_prefix('[') {
            let word = word.strip_suffix(']')?;
            let (number, transfer) = match (word.split_once("->-"), word.split_once("-<-")) {
                (Some((number, peer)), _) => (number, Transfer::MigratingTo(id(peer)?)),
                (_, Some((number, peer))) => (number, Transfer::ImportingFrom(id(peer)?)),
                _ => return None,
            };
            self.transfers.insert(slot(number)?, transfer);
            return Some(());
        }
        let (first, last) = word.split_once('-').unwrap_or((word, word));
        let range = SlotSet::range(slot(first)?, slot(last)?);
        if range.is_empty() || range.overlaps(&self.assigned) {
            return None;
        }
        (*owned, self.assigned) = (owned.union(&range), self.assigned.union(&range));
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIXTURE: &str = include_str!("../../../tests/fixtures/nodes.conf");

    #[test]
    fn a_file_that_an_earlier_version_wrote_is_read_and_written_alike() {
        let mut topology = Topology::from_file(FIXTURE, false).unwrap();
        assert_eq!(topology.nodes.len(), 3);
        assert_eq!(topology.me().claim.slots.len(), 8191);
        assert_eq!(topology.me().hostname, "first.example");
        assert_eq!(topology.transfers.len(), 2);
        // What describes the links is not read.
        for (node, line) in topology.nodes.iter_mut().zip(FIXTURE.lines()) {
            node.pong_received = line.split(' ').nth(5).unwrap().parse().unwrap();
            node.is_connected = true;
        }
        assert_eq!(topology.to_file(), FIXTURE);
    }

    #[test]
    fn older_and_foreign_forms_of_an_address_are_read() {
        let address = |word: &str, is_tls| {
            let text = format!("{} {word} myself,master - 0 0 0 connected", "a".repeat(40));
            let Address { ip, port, tls_port, bus_port } =
                Topology::from_file(&text, is_tls).unwrap().me().address.clone();
            format!("{ip} {port} {tls_port} {bus_port}")
        };
        assert_eq!(address("::1:7000", false), "::1 7000 0 17000");
        assert_eq!(address("10.0.0.1:7000@9,host", true), "10.0.0.1 0 7000 9");
        assert_eq!(address(":7000@9,,tcp-port=5,client-ipv4=10.0.0.2", false), " 5 7000 9");
    }

    #[test]
    fn a_file_in_which_this_node_is_only_a_handshake_is_refused() {
        let text = format!("{} :1@2 myself,handshake - 0 0 0 connected", "a".repeat(40));
        assert!(Topology::from_file(&text, false).is_err());
    }

    #[test]
    fn a_damaged_file_is_refused_or_can_be_written_again() {
        let (mut rng, mut refused) = (fastrand::Rng::with_seed(4), 0);
        for _ in 0..2000 {
            let mut bytes = FIXTURE.as_bytes().to_vec();
            bytes[rng.usize(..FIXTURE.len())] = *rng.choice(b" ,-:@=[]\n09az").unwrap();
            match Topology::from_file(&String::from_utf8(bytes).unwrap(), false) {
                Ok(read) => assert!(Topology::from_file(&read.to_file(), false).is_ok()),
                Err(_) => refused += 1,
            }
        }
        assert!(refused > 500, "only {refused} were refused");
    }
}
