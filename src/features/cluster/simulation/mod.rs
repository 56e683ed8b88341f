//! Runs whole clusters of the real state machine under a seeded scheduler, with loss, delay,
//! partitions and crashes.
//!
//! The [`ledger`] checks at every step that a slot never has two primaries in one epoch, and that
//! nothing unsaved is acted on. After each fault has healed, the nodes must come to agree.
//! `SHARDIS_SEED` replays one seed, and `SHARDIS_SEEDS` tries more of them.

mod ledger;
mod network;

use network::{Network, address_of};
use shardis_shard::Slot;

use super::membership::{Failover, Membership, SlotChange, TICK_MS};
use crate::state::topology::node::{Health, Role};
use crate::state::topology::record::{Record, Topology, Transfer};
use crate::state::topology::{Id, SlotSet};

const TIMEOUT_MS: u64 = 1000;

impl Network {
    /// The first hosts share the slots, and the rest are their replicas in turn.
    fn formed(seed: u64, primaries: usize, hosts: usize, timeout_ms: u64) -> Self {
        println!("seed {seed}: {primaries} primaries among {hosts} nodes");
        let mut network = Self::new(seed, hosts, timeout_ms);
        for host in 0..hosts {
            let edge = |host: usize| host.min(primaries) * Slot::COUNT / primaries;
            let slots: SlotSet = (edge(host)..edge(host + 1)).filter_map(Slot::new).collect();
            network
                .order(host, |it| it.add_slots(&slots).and(it.set_epoch(host as u64 + 1)).unwrap());
            network.order(host, |machine| machine.meet(address_of(0)));
        }
        network.wait_until("all have met", |it| it.views().all(|view| view.nodes.len() == hosts));
        for host in primaries..hosts {
            let primary = network.id_of(host % primaries);
            network.order(host, |machine| machine.replicate(primary, false).unwrap());
        }
        network.converge();
        network
    }

    fn order<T>(&mut self, host: usize, command: impl FnOnce(&mut Membership) -> T) -> T {
        self.input(host, command).expect("the host is up")
    }

    /// Those of the hosts that are up.
    fn views(&self) -> impl Iterator<Item = &Topology> {
        self.hosts.iter().filter_map(|host| Some(&host.view.as_ref()?.topology))
    }

    fn record_of(&self, host: usize) -> &Record {
        self.hosts[host].view.as_ref().expect("the host is up").topology.me()
    }

    fn id_of(&self, host: usize) -> Id {
        self.record_of(host).id
    }

    fn is_up(&self, host: usize) -> bool {
        self.hosts[host].view.as_ref().is_some_and(|view| view.is_up)
    }

    /// Returns how long it took.
    #[track_caller]
    fn wait_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) -> u64 {
        let start = self.now;
        loop {
            self.run_for(TICK_MS);
            if holds(self) {
                return self.now - start;
            }
            if self.now - start > 20 * self.timeout_ms + 20_000 {
                self.views().take(12).for_each(|view| println!("{}", view.to_file()));
                panic!("it never came about that {what}");
            }
        }
    }

    /// Every node is up, and sees every node as that one sees itself.
    fn agrees(&self) -> bool {
        let sees = |view: &Topology, truth: &Record| {
            view.node(truth.id).is_some_and(|seen| {
                (seen.role, &seen.claim.slots) == (truth.role, &truth.claim.slots)
                    && seen.health != Health::Failed
                    && (!seen.is_primary() || seen.claim.epoch == truth.claim.epoch)
                    && view.head_of(seen).is_voter()
            })
        };
        (0..self.hosts.len()).all(|host| self.is_up(host))
            && self.views().map(Topology::me).all(|truth| self.views().all(|it| sees(it, truth)))
    }

    #[track_caller]
    fn converge(&mut self) {
        (self.loss_percent, self.delay_ms_max, self.save_ms_max) = (0, 5, 30);
        for host in 0..self.hosts.len() {
            self.hosts[host].side = 0;
            self.boot(host);
        }
        self.wait_until("all nodes agree", Self::agrees);
    }

    fn cause_trouble(&mut self) {
        let (host, count) = (self.rng.usize(..self.hosts.len()), self.hosts.len());
        match self.rng.u8(..10) {
            0 | 1 => self.crash(host),
            2 => (0..count).for_each(|host| self.boot(host)),
            3 => self.hosts[host].side = self.rng.u8(1..4),
            4 => self.hosts.iter_mut().for_each(|host| host.side = u8::from(self.rng.u8(..3) == 0)),
            5 => self.hosts.iter_mut().for_each(|host| host.side = 0),
            6 => self.loss_percent = self.rng.u32(..30),
            7 => {
                (self.delay_ms_max, self.save_ms_max) = (self.rng.u64(1..600), self.rng.u64(1..300))
            }
            8 => _ = self.input(host, |machine| machine.fail_over(Failover::Coordinated)),
            // Several at once, so that they ask for votes in the same epoch.
            _ => (host..count)
                .for_each(|host| _ = self.input(host, |it| it.fail_over(Failover::Forced))),
        }
    }

    /// As `redis-cli` does, but telling only the two nodes.
    fn move_a_slot(&mut self) {
        let is_rich = |host: &usize| self.record_of(*host).claim.slots.len() > 1;
        let mut owners: Vec<_> = (0..self.hosts.len()).filter(is_rich).collect();
        self.rng.shuffle(&mut owners);
        let ([source, target], slots) =
            ([owners[0], owners[1]], &self.record_of(owners[0]).claim.slots);
        let (slot, from, to) =
            (slots.iter().next().unwrap(), self.id_of(source), self.id_of(target));
        for (host, change) in [
            (target, SlotChange::Start(Transfer::ImportingFrom(from))),
            (source, SlotChange::Start(Transfer::MigratingTo(to))),
            (target, SlotChange::Owner(to)),
            (source, SlotChange::Owner(to)),
        ] {
            self.order(host, |machine| machine.set_slot(slot, change, false).unwrap());
        }
        self.converge();
    }
}

#[test]
fn small_clusters_keep_one_primary_for_each_slot_and_converge_after_any_trouble() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let all = 0..number("SHARDIS_SEEDS").unwrap_or(12);
    let mut elections = 0;
    for seed in number("SHARDIS_SEED").map_or(all, |seed| seed..seed + 1) {
        let primaries = 3 + seed as usize % 3;
        let mut network =
            Network::formed(seed, primaries, 2 * primaries + seed as usize % 4, TIMEOUT_MS);
        network.move_a_slot();
        for _ in 0..2 {
            for _ in 0..8 {
                network.hosts.iter_mut().for_each(|host| host.offset = network.rng.u64(1..3));
                network.cause_trouble();
                let lull_ms = network.rng.u64(..3 * TIMEOUT_MS);
                network.run_for(lull_ms);
            }
            network.converge();
        }
        elections += network.ledger.elections.len();
    }
    assert!(elections > 0, "no election was held");
}

#[test]
fn a_hundred_nodes_replace_the_primaries_that_a_partition_cuts_off() {
    let mut network = Network::formed(7, 50, 100, 5000);
    let stranded = [3, 17, 31];
    (network.loss_percent, network.delay_ms_max) = (1, 50);
    stranded.iter().chain(&[60, 61]).for_each(|&host| network.hosts[host].side = 1);
    network.crash(40);
    let successors = [53, 67, 81, 90];
    network.wait_until("the replicas take over", |network| {
        successors.iter().all(|&host| network.record_of(host).is_voter() && network.is_up(host))
    });
    assert!(stranded.iter().all(|&host| !network.is_up(host)));
    network.converge();
    assert!(stranded.iter().all(|&it| network.record_of(it).replicates(network.id_of(it + 50))));
}

#[test]
fn a_primary_in_the_minority_stops_before_the_replica_with_most_data_takes_over() {
    for seed in 0..8 {
        let mut network = Network::formed(seed, 3, 9, TIMEOUT_MS);
        let best = if seed % 2 == 0 { 3 } else { 6 };
        (network.hosts[best].offset, network.hosts[0].side) = (2, 1);
        let stopped_ms = network.wait_until("the primary stops", |network| !network.is_up(0));
        assert!(stopped_ms <= 2 * TIMEOUT_MS && !network.record_of(best).is_voter());
        network.wait_until("the best replica takes over", |it| it.record_of(best).is_voter());
        network.converge();
        assert!(
            [0, 9 - best].iter().all(|&it| network.record_of(it).replicates(network.id_of(best)))
        );
    }
}

#[test]
fn without_a_majority_only_a_takeover_promotes_a_replica() {
    let mut network = Network::formed(1, 3, 6, TIMEOUT_MS);
    [0, 1].into_iter().for_each(|host| network.crash(host));
    network.order(3, |machine| machine.fail_over(Failover::Forced).unwrap());
    network.run_for(20 * TIMEOUT_MS);
    assert!((2..6).all(|host| !network.is_up(host)) && !network.record_of(3).is_primary());
    network.order(3, |machine| machine.fail_over(Failover::Takeover).unwrap());
    network.wait_until("the other is elected", |it| it.record_of(4).is_voter() && it.is_up(2));
    network.converge();
}

#[test]
fn a_manual_failover_waits_for_the_replica_to_catch_up() {
    let mut network = Network::formed(2, 3, 6, TIMEOUT_MS);
    network.hosts[0].offset = 9;
    network.order(3, |machine| machine.fail_over(Failover::Coordinated).unwrap());
    network.run_for(2000);
    assert!(network.hosts[0].view.as_ref().unwrap().pause_until.is_some());
    assert!(!network.record_of(3).is_primary());
    network.hosts[3].offset = 9;
    network.wait_until("they have swapped", |it| it.record_of(0).replicates(it.id_of(3)));
    assert!(network.hosts[0].view.as_ref().unwrap().pause_until.is_none());
}

#[test]
fn one_spare_replica_moves_to_a_primary_that_has_lost_its_own() {
    let mut network = Network::formed(3, 3, 8, TIMEOUT_MS);
    let orphan = Role::Replica(Some(network.id_of(2)));
    let adopters = |it: &Network| it.views().filter(|view| view.me().role == orphan).count();
    network.crash(5);
    network.wait_until("a replica moves", |network| adopters(network) > 0);
    network.run_for(15_000);
    assert_eq!(adopters(&network), 1);
}

#[test]
fn nodes_that_start_in_one_epoch_end_in_different_ones_and_all_forget_at_ones_word() {
    let mut network = Network::new(4, 8, TIMEOUT_MS);
    (1..8).for_each(|host| network.order(host, |machine| machine.meet(address_of(host - 1))));
    network.wait_until("the epochs differ", |network| {
        let epochs = network.views().map(|view| view.me().claim.epoch);
        epochs.collect::<std::collections::BTreeSet<_>>().len() == 8
            && network.views().all(|view| view.nodes.len() == 8)
    });
    network.run_for(TIMEOUT_MS);
    let gone = network.id_of(7);
    network.order(0, |machine| machine.forget(gone).unwrap());
    network.run_for(10 * TIMEOUT_MS);
    assert!(network.views().take(7).all(|view| view.node(gone).is_none()));
}

#[test]
fn a_node_that_is_forgotten_just_after_it_has_met_stays_away() {
    for seed in 0..8 {
        let mut network = Network::new(seed, 2, TIMEOUT_MS);
        network.run_for(TIMEOUT_MS);
        let newcomer = network.id_of(1);
        network.order(1, |machine| machine.meet(address_of(0)));
        let is_forgotten = (0..TIMEOUT_MS).any(|_| {
            network.run_for(1);
            network.order(0, |machine| machine.forget(newcomer)).is_ok()
        });
        network.run_for(5 * TIMEOUT_MS);
        assert!(is_forgotten && network.views().next().unwrap().nodes.len() == 1, "seed {seed}");
    }
}

#[test]
fn a_replica_that_has_not_heard_of_a_slots_new_owner_does_not_take_it_back() {
    let mut network = Network::formed(5, 5, 6, TIMEOUT_MS);
    let (source, target, replica) = (0, 1, 5);
    let (slot, from, to) = (Slot::new(0).unwrap(), network.id_of(source), network.id_of(target));
    // The replica hears its primary give the slot up, and the rest hear who has it.
    network.hosts[target].side = 1;
    for (host, change) in [
        (target, SlotChange::Start(Transfer::ImportingFrom(from))),
        (target, SlotChange::Owner(to)),
        (source, SlotChange::Owner(to)),
    ] {
        network.order(host, |machine| machine.set_slot(slot, change, false).unwrap());
    }
    network.run_for(2 * TIMEOUT_MS);
    network.crash(source);
    (network.hosts[target].side, network.hosts[replica].side) = (0, 1);
    network.wait_until("the voters know the new owner", |network| {
        let knows = |view: &&Topology| view.node(to).unwrap().claim.slots.contains(slot);
        network.views().filter(knows).count() == 4
    });
    (network.hosts[target].side, network.hosts[replica].side) = (1, 0);
    network.wait_until("the replica takes over", |it| it.record_of(replica).is_voter());
    network.converge();
    assert!(network.record_of(target).claim.slots.contains(slot));
}
