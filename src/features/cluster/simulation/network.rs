//! Hosts that run the real state machine, with a virtual clock, disks and a network between them.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::ledger::Ledger;
use crate::features::cluster::membership::{
    LinkId, Membership, Output, Replication, Revision, Settings, TICK_MS, View,
};
use crate::features::cluster::packet::Packet;
use crate::state::topology::node::{Address, Time};
use crate::state::topology::record::Topology;

const START: Time = 1_700_000_000_000;

pub struct Host {
    /// `None` while it is down.
    pub machine: Option<Membership>,
    /// What it serves clients by.
    pub view: Option<View>,
    pub offset: u64,
    /// Hosts reach each other only within one side.
    pub side: u8,
    disk: Option<Topology>,
    saving: Option<(Time, Revision, Topology)>,
    /// For each of its links, the connection and which end of it this is.
    links: BTreeMap<LinkId, (usize, usize)>,
}

struct Connection {
    hosts: [usize; 2],
    links: [Option<LinkId>; 2],
    /// When the last thing sent to each end arrives, since nothing overtakes on a connection.
    busy_until: [Time; 2],
}

enum Arrival {
    Open,
    Packet(Rc<Packet>),
    Close,
}

enum Event {
    Tick(usize),
    Saved(usize),
    Arrival { connection: usize, end: usize, what: Arrival },
}

pub struct Network {
    pub rng: fastrand::Rng,
    pub now: Time,
    pub hosts: Vec<Host>,
    pub timeout_ms: u64,
    pub loss_percent: u32,
    pub delay_ms_max: u64,
    pub save_ms_max: u64,
    pub ledger: Ledger,
    connections: Vec<Connection>,
    events: BTreeMap<Time, Vec<Event>>,
}

/// A host's number is its port.
pub fn address_of(host: usize) -> Address {
    Address { ip: "::1".into(), port: host as u16 + 1, tls_port: 0, bus_port: host as u16 + 1 }
}

impl Network {
    pub fn new(seed: u64, host_count: usize, timeout_ms: u64) -> Self {
        let host = |_| Host {
            machine: None,
            view: None,
            offset: 1,
            side: 0,
            disk: None,
            saving: None,
            links: BTreeMap::new(),
        };
        let mut network = Self {
            rng: fastrand::Rng::with_seed(seed),
            now: START,
            hosts: (0..host_count).map(host).collect(),
            timeout_ms,
            loss_percent: 0,
            delay_ms_max: 5,
            save_ms_max: 30,
            ledger: Ledger::default(),
            connections: Vec::new(),
            events: BTreeMap::new(),
        };
        for host in 0..host_count {
            network.boot(host);
            let phase = network.rng.u64(..TICK_MS);
            network.schedule(START + phase, Event::Tick(host));
        }
        network
    }

    /// Starts a host that is down, from the text of its nodes.conf.
    pub fn boot(&mut self, index: usize) {
        let settings = Settings {
            address: Address { ip: String::new(), ..address_of(index) },
            node_timeout_ms: self.timeout_ms,
            requires_full_coverage: true,
            allows_replica_migration: true,
            migration_barrier: 1,
            ..Settings::default()
        };
        let (host, seed) = (&mut self.hosts[index], self.rng.u64(..));
        if host.machine.is_none() {
            let saved =
                host.disk.as_ref().map(|it| Topology::from_file(&it.to_file(), false).unwrap());
            host.machine = Some(Membership::new(saved, settings, self.now, seed));
            self.input(index, |_| ());
        }
    }

    /// Whatever the host had not saved is lost.
    pub fn crash(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        (host.machine, host.view, host.saving) = (None, None, None);
        std::mem::take(&mut host.links).into_values().for_each(|end| self.hang_up(end));
    }

    /// Gives a host an input, unless it is down, and carries out what it says.
    pub fn input<T>(
        &mut self,
        index: usize,
        input: impl FnOnce(&mut Membership) -> T,
    ) -> Option<T> {
        let host = &mut self.hosts[index];
        let machine = host.machine.as_mut()?;
        machine.observe(
            self.now,
            Replication { offset: host.offset, data_age_ms: Some(0), is_loading: false },
        );
        let (result, outputs) = (input(machine), machine.take_outputs());
        if host.saving.is_none() && machine.has_unsaved_changes() {
            let ((revision, topology), at) =
                (machine.to_save(), self.rng.u64(1..=self.save_ms_max));
            host.saving = Some((self.now + at, revision, topology));
            self.schedule(self.now + at, Event::Saved(index));
        }
        outputs.into_iter().for_each(|output| self.carry_out(index, output));
        Some(result)
    }

    fn carry_out(&mut self, host: usize, output: Output) {
        match output {
            Output::Connect { link, port, .. } => {
                let (hosts, connection) = ([host, usize::from(port) - 1], self.connections.len());
                self.connections.push(Connection {
                    hosts,
                    links: [Some(link), None],
                    busy_until: [0; 2],
                });
                self.hosts[host].links.insert(link, (connection, 0));
                self.transmit((connection, 0), Arrival::Open);
            }
            Output::Send(links, packet) => {
                let saved = self.hosts[host].disk.as_ref().expect("a node saves before it speaks");
                self.ledger.witness(&packet, saved);
                let packet: Rc<Packet> = packet.into();
                for link in links {
                    if let Some(&end) = self.hosts[host].links.get(&link) {
                        self.transmit(end, Arrival::Packet(packet.clone()));
                    }
                }
            }
            Output::Close(link) => {
                self.hosts[host].links.remove(&link).into_iter().for_each(|end| self.hang_up(end))
            }
        }
    }

    fn hang_up(&mut self, (connection, end): (usize, usize)) {
        self.connections[connection].links[end] = None;
        self.transmit((connection, end), Arrival::Close);
    }

    fn transmit(&mut self, (index, from): (usize, usize), what: Arrival) {
        let (connection, end) = (&mut self.connections[index], 1 - from);
        let [near, far] = connection.hosts.map(|host| self.hosts[host].side);
        if near == far && self.rng.u32(..100) >= self.loss_percent {
            let at = connection.busy_until[end].max(self.now + self.rng.u64(1..=self.delay_ms_max));
            connection.busy_until[end] = at;
            self.schedule(at, Event::Arrival { connection: index, end, what });
        }
    }

    fn schedule(&mut self, at: Time, event: Event) {
        self.events.entry(at).or_default().push(event);
    }

    pub fn run_for(&mut self, ms: u64) {
        let end = self.now + ms;
        while let Some(due) = self.events.first_entry().filter(|due| *due.key() <= end) {
            self.now = *due.key();
            due.remove().into_iter().for_each(|event| self.happen(event));
        }
        self.now = end;
    }

    fn happen(&mut self, event: Event) {
        match event {
            Event::Tick(host) => {
                self.schedule(self.now + TICK_MS, Event::Tick(host));
                let view = self.input(host, |machine| {
                    machine.tick();
                    machine.take_view()
                });
                view.flatten().into_iter().for_each(|view| self.enact(host, view));
            }
            Event::Saved(index) => {
                let host = &mut self.hosts[index];
                if let Some((_, revision, topology)) = host.saving.take_if(|it| it.0 <= self.now) {
                    host.disk = Some(topology);
                    self.input(index, |machine| machine.note_saved(revision));
                }
            }
            Event::Arrival { connection, end, what } => self.arrive(connection, end, what),
        }
    }

    fn enact(&mut self, host: usize, view: View) {
        self.ledger.note_claim(view.topology.myself, &view.topology.me().claim);
        if let Some(until) = view.pause_until {
            self.input(host, |machine| machine.note_paused(until));
        }
        self.hosts[host].view = Some(view);
    }

    fn arrive(&mut self, connection: usize, end: usize, what: Arrival) {
        let Connection { hosts, links, .. } = self.connections[connection];
        let host = hosts[end];
        match (what, links[end]) {
            (Arrival::Open, _) => {
                match self
                    .input(host, |machine| machine.accept("::1".into(), "::1".into()))
                    .flatten()
                {
                    Some(link) => {
                        self.connections[connection].links[end] = Some(link);
                        self.hosts[host].links.insert(link, (connection, end));
                    }
                    None => self.hang_up((connection, end)),
                }
            }
            (Arrival::Packet(packet), Some(link)) => {
                self.input(host, |machine| machine.receive(link, Rc::unwrap_or_clone(packet)));
            }
            // As TCP resets a connection that it does not know.
            (Arrival::Packet(_), None) => self.hang_up((connection, end)),
            (Arrival::Close, Some(link)) => {
                self.connections[connection].links[end] = None;
                self.hosts[host].links.remove(&link);
                self.input(host, |machine| machine.note_closed(link));
            }
            (Arrival::Close, None) => {}
        }
    }
}
