//! The fuzz targets for nodes.conf, for the bus's packets, and for what a node makes of them.

use fastrand::Rng;
use shardis_shard::Slot;

use super::codec::{decode, encode, frame_len};
use super::membership::{
    Failover, LinkId, Membership, Output, Replication, Reset, Settings, SlotChange, TICK_MS,
};
use super::packet::*;
use crate::base::fuzzing::{Choices, Target, trace};
use crate::state::topology::node::{Address, Claim, Epoch, Health, Role, Time};
use crate::state::topology::record::{Topology, Transfer};
use crate::state::topology::{Id, SlotSet};

/// Two primaries and a replica.
const FIXTURE: &str = include_str!("../../../tests/fixtures/nodes.conf");
const START: Time = 1_800_000_000_000;

/// A node must be able to start from any file that is accepted.
pub const NODES: Target = Target {
    name: "nodes",
    run: |text| {
        let Ok(text) = str::from_utf8(text) else { return };
        let Ok(topology) = Topology::from_file(text, text.len() % 2 == 0) else { return };
        let mut node = Node::new(topology);
        (0..2).for_each(|_| node.tick(2000));
    },
    seeds: || {
        let old =
            format!("{} ::1:7000 myself,slave,fail? - 0 0 0 connected\n", "a".repeat(Id::LEN));
        vec![FIXTURE.into(), old.into()]
    },
};

/// What is read must be written so that it reads the same.
pub const PACKET: Target = Target {
    name: "packet",
    run: |bytes| {
        _ = frame_len(bytes, 0);
        if let Ok(Some(packet)) = decode(bytes, false) {
            assert_eq!(decode(&encode(&packet, false), false), Ok(Some(packet)));
        }
    },
    seeds: || {
        let (node, rng) = (Node::of_fixture(0), &mut Rng::with_seed(1));
        let seed = |_| encode(&node.packet(&mut Choices(&Choices::random_step(&[], rng))), false);
        (0..30).map(seed).collect()
    },
};

/// Packets from peers that keep to no protocol, among ticks, broken links and an operator's commands.
pub const BUS: Target = Target {
    name: "bus",
    run: |input| {
        let mut steps = Choices::steps(input);
        let mut node = Node::of_fixture(steps.next().map_or(0, |mut choices| choices.below(3)));
        node.tick(TICK_MS);
        steps.for_each(|mut choices| node.step(&mut choices));
    },
    seeds: || {
        let rng = &mut Rng::with_seed(1);
        (0..20).map(|_| (0..12).flat_map(|_| Choices::random_step(&[], rng)).collect()).collect()
    },
};

struct Node {
    membership: Membership,
    now: Time,
    /// Those that it knows, and two strangers.
    ids: Vec<Id>,
}

fn slots(choices: &mut Choices) -> SlotSet {
    let ranges = [(0, 8189), (8190, 16383), (0, 16383), (5, 5), (9000, 9999)];
    let Some(&(first, last)) = ranges.get(choices.below(7)) else { return SlotSet::default() };
    SlotSet::range(Slot::new(first).expect("a slot"), Slot::new(last).expect("a slot"))
}

fn epoch(choices: &mut Choices) -> Epoch {
    if choices.is_unusual() { Epoch::MAX } else { choices.below(8) as Epoch }
}

fn address(choices: &mut Choices) -> Address {
    let (ip, port) = choices.one_of([("", 1), ("127.0.0.1", 2), ("::1", u16::MAX), ("a", 0)]);
    Address { ip: ip.into(), port, tls_port: 0, bus_port: port }
}

impl Node {
    fn new(topology: Topology) -> Self {
        let settings = Settings {
            node_timeout_ms: 1000,
            requires_full_coverage: true,
            allows_replica_migration: true,
            ..Settings::default()
        };
        let membership = Membership::new(Some(topology), settings, START, 1);
        let mut node = Self { membership, now: START, ids: Vec::new() };
        node.settle();
        node
    }

    fn of_fixture(place: usize) -> Self {
        let mut topology = Topology::from_file(FIXTURE, false).expect("a sound file");
        if topology.myself != topology.nodes[place].id {
            topology.myself = topology.nodes[place].id;
            topology.transfers.clear();
        }
        Self::new(topology)
    }

    /// Does what the server does after each input. What it saves must be a file to start from.
    fn settle(&mut self) {
        if self.membership.has_unsaved_changes() {
            let (revision, topology) = self.membership.to_save();
            let text = topology.to_file();
            trace(|| &text);
            if let Err(problem) = Topology::from_file(&text, false) {
                panic!("{problem} in:\n{text}");
            }
            self.membership.note_saved(revision);
            let strangers = [b'x', b'y'].into_iter().filter_map(|it| Id::parse(&[it; Id::LEN]));
            self.ids = topology.nodes.iter().map(|node| node.id).chain(strangers).collect();
        }
        self.membership.take_view();
        for output in self.membership.take_outputs() {
            if let Output::Send(_, packet) = output {
                assert_eq!(decode(&encode(&packet, false), false).err(), None, "{packet:?}");
            }
        }
    }

    fn tick(&mut self, elapsed_ms: u64) {
        self.now += elapsed_ms;
        let replication = Replication { offset: 1, data_age_ms: Some(0), is_loading: false };
        self.membership.observe(self.now, replication);
        self.membership.tick();
        self.settle();
    }

    fn step(&mut self, choices: &mut Choices) {
        let open: Vec<LinkId> = self.membership.links().keys().copied().collect();
        let link = open.get(choices.below(open.len() + 1)).copied();
        let link = link.or_else(|| self.membership.accept("127.0.0.2".into(), "127.0.0.1".into()));
        let link = link.expect("there is room for a link in each step");
        match choices.below(10) {
            0 => self.tick(choices.one_of([TICK_MS, 600, 2500, 70_000])),
            1 => (0..10).for_each(|_| self.tick(TICK_MS)),
            2 => self.membership.note_closed(link),
            3 => self.command(choices),
            _ => {
                let mut bytes = encode(&self.packet(choices), false);
                while choices.is_unusual() {
                    // From the end, which is never far from all but the bitmap of slots.
                    let place = bytes.len() - 1 - usize::from(choices.byte());
                    bytes[place] = choices.byte();
                }
                if let Ok(Some(packet)) = decode(&bytes, false) {
                    trace(|| format!("{link:?}: {packet:?}"));
                    self.membership.receive(link, packet);
                }
            }
        }
        self.settle();
    }

    fn command(&mut self, choices: &mut Choices) {
        let (membership, id) = (&mut self.membership, *choices.among(&self.ids));
        let [migrating, importing] = [Transfer::MigratingTo(id), Transfer::ImportingFrom(id)];
        let changes =
            [SlotChange::Start(migrating), SlotChange::Start(importing), SlotChange::Owner(id)];
        let failovers = [Failover::Coordinated, Failover::Forced, Failover::Takeover];
        let slot = Slot::new(choices.one_of([5, 9000, 9999])).expect("a slot");
        trace(|| format!("a command about {id}: {:?}", choices.0));
        _ = match choices.below(7) {
            0 => membership.add_slots(&slots(choices)),
            1 => membership.delete_slots(&slots(choices)),
            2 => membership.set_slot(slot, choices.one_of(changes), false),
            3 => membership.forget(id),
            4 => membership.replicate(id, false),
            5 => membership.fail_over(choices.one_of(failovers)),
            _ => membership.reset(choices.one_of([Reset::Soft, Reset::Hard]), false).map(drop),
        };
    }

    fn packet(&self, choices: &mut Choices) -> Packet {
        let id = |choices: &mut Choices| *choices.among(&self.ids);
        let claim = |choices: &mut Choices| Claim { epoch: epoch(choices), slots: slots(choices) };
        let (kind, flags) = (choices.below(12), choices.byte());
        let header = Header {
            sender: id(choices),
            address: address(choices),
            role: if flags & 1 == 0 { Role::Primary } else { Role::Replica(Some(id(choices))) },
            current_epoch: epoch(choices),
            claim: claim(choices),
            offset: choices.one_of([1, 0, u64::MAX]),
            never_fails_over: flags & 2 != 0,
            is_cluster_down: flags & 4 != 0,
            is_paused: flags & 8 != 0,
            reads_extensions: true,
        };
        let body = match kind {
            0 => Body::Fail(id(choices)),
            1 => Body::VoteRequest { is_forced: choices.flag() },
            2 => Body::Vote,
            3 => Body::Update(id(choices), claim(choices)),
            4 => Body::PauseRequest,
            5 => {
                let (is_sharded, channel) = (choices.flag(), choices.bytes(3).into());
                Body::Publish(Publication { is_sharded, channel, message: b"m".into() })
            }
            _ => {
                let gossip_entries = (0..choices.below(3)).map(|_| Gossip {
                    id: id(choices),
                    address: address(choices),
                    is_primary: choices.flag(),
                    health: choices.one_of([Health::Reachable, Health::Suspected, Health::Failed]),
                    ping_sent: 0,
                    pong_received: choices.one_of([0, self.now, self.now + 1000, u64::MAX]),
                });
                let gossip_entries = gossip_entries.collect();
                let ban = (id(choices), choices.one_of([60, 0, u64::MAX]));
                let extensions = Extensions {
                    hostname: choices.one_of(["", "host"]).into(),
                    nodename: String::new(),
                    shard_id: (flags & 16 != 0).then(|| id(choices)),
                    forgotten: Vec::from_iter((flags & 96 == 96).then_some(ban)),
                };
                Body::Heartbeat(
                    [Beat::Ping, Beat::Pong, Beat::Meet][kind % 3],
                    gossip_entries,
                    extensions,
                )
            }
        };
        Packet { header, body }
    }
}
