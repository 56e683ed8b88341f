//! What cluster mode costs, and how soon a killed primary's slots are served again.

use std::net::{Ipv4Addr, TcpListener};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::report::{Target, Verdict, median, print_table};
use super::scenario::{Basis, Measure, STRINGS, Scenario};
use super::server::Server;
use super::setup::{Fill, Harness, Layout, Program, Setup};
use super::throughput::{Figures, Round, interleave, timed_round};
use crate::load::{Load, owned_mix};

const NODE_TIMEOUT_MS: u64 = 2000;
const TIMEOUT: Duration = Duration::from_secs(60);
const KEPT: Target = Target::AtLeast(0.9);

pub const SCENARIOS: &[Scenario] = &[
    Scenario::custom(
        "cluster-get",
        "GET in cluster mode against standalone, unpipelined",
        |harness| overhead(harness, "GET <key>", 1),
    ),
    Scenario::custom("cluster-set", "the same for SET", |harness| {
        overhead(harness, STRINGS.template, 1)
    }),
    Scenario::custom("cluster-get-32", "GET at pipeline 32", |harness| {
        overhead(harness, "GET <key>", 32)
    }),
    Scenario::custom("cluster-set-32", "SET at pipeline 32", |harness| {
        overhead(harness, STRINGS.template, 32)
    }),
    Scenario {
        name: "cluster-create",
        about: "SET of new keys at pipeline 64",
        measure: Measure::Custom(creation),
    },
    Scenario {
        name: "cluster-failover",
        about: "from killing one of three primaries to a write on its replica, against Redis",
        measure: Measure::Custom(|harness| {
            harness.stop_servers();
            Ok(vec![failover(harness)?])
        }),
    },
];

fn overhead(harness: &mut Harness, template: &str, pipeline: u64) -> Result<Vec<Verdict>> {
    prepare_both_modes(harness, &[STRINGS])?;
    let servers = harness.servers();
    let verdict = against_standalone(harness, KEPT, |side, round| {
        let (mix, base) =
            (owned_mix(&[(1, template)]), harness.load(servers[side], Layout::OneShard));
        timed_round(servers[side], Load { pipeline, mix, shape: STRINGS.shape(), ..base }, round)
    })?;
    Ok(vec![verdict])
}

/// SET of keys that do not exist yet, which also enters them in the index of slots.
fn creation(harness: &mut Harness) -> Result<Vec<Verdict>> {
    prepare_both_modes(harness, &[])?;
    let servers = harness.servers();
    let verdict = against_standalone(harness, Target::ReportOnly, |side, _| {
        servers[side].call("FLUSHALL SYNC")?;
        Figures::of(servers[side], || {
            let outcome = harness.fill(servers[side], Layout::OneShard, STRINGS)?;
            Ok(Round::of(&outcome, outcome.requests()))
        })
    })?;
    Ok(vec![verdict])
}

fn against_standalone(
    harness: &Harness,
    target: Target,
    run: impl Fn(usize, u64) -> Result<Figures>,
) -> Result<Verdict> {
    let value = interleave(harness, ["cluster mode", "standalone"], Basis::CpuSecond, run)?;
    Ok(Verdict { what: "requests a CPU second over standalone's", value, target })
}

/// A cluster of one node, and a standalone server.
fn prepare_both_modes(harness: &mut Harness, data: &[Fill]) -> Result<()> {
    let standalone = Setup::new(Program::Shardis, Layout::OneShard, data);
    let arguments = ["--cluster-enabled", "yes"].map(String::from).into();
    let clustered = Setup { arguments, ..standalone.clone() };
    harness.prepare_with(&[clustered, standalone.clone()], |harness, setup| {
        if *setup == standalone {
            return harness.start(setup);
        }
        let node = Node::start(harness, setup.program, setup.layout)?.server;
        node.call("CLUSTER ADDSLOTSRANGE 0 16383")?;
        wait_until("the node serves", || {
            reply_contains(&node, "CLUSTER INFO", "cluster_state:ok")
        })?;
        data.iter().try_for_each(|&fill| harness.fill(&node, setup.layout, fill).map(drop))?;
        Ok(node)
    })
}

struct Node {
    server: Server,
    bus_port: u16,
}

impl Node {
    fn start(harness: &Harness, program: Program, layout: Layout) -> Result<Self> {
        let bus_port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let arguments = format!(
            "--cluster-enabled yes --cluster-port {bus_port} --cluster-node-timeout {NODE_TIMEOUT_MS} --repl-diskless-sync-delay 0"
        );
        let arguments = arguments.split(' ').map(String::from).collect();
        Ok(Self {
            server: harness.start(&Setup { arguments, ..Setup::new(program, layout, &[]) })?,
            bus_port,
        })
    }
}

fn reply_contains(server: &Server, command: &str, words: &str) -> bool {
    server.call(command).is_ok_and(|reply| reply.contains(words))
}

fn wait_until(what: &str, mut holds: impl FnMut() -> bool) -> Result<Duration> {
    let start = Instant::now();
    while !holds() {
        ensure!(start.elapsed() < TIMEOUT, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
    Ok(start.elapsed())
}

/// Both wait for a random half second before an election, so a tenth of the time is noise.
fn failover(harness: &Harness) -> Result<Verdict> {
    let programs = [("shardis", Program::Shardis), ("redis", Program::Redis)];
    let mut times_ms = [Vec::new(), Vec::new()];
    for round in 1..=harness.settings.rounds {
        for (side, (name, program)) in programs.into_iter().enumerate() {
            let time_ms = time_failover(harness, program)?.as_secs_f64() * 1000.0;
            eprintln!("  round {round}: {name} {time_ms:.0} ms");
            times_ms[side].push(time_ms);
        }
    }
    let rows = [0, 1].map(|side| {
        let times = || times_ms[side].iter().copied();
        let figures =
            [median(times()), times().fold(f64::MAX, f64::min), times().fold(0.0, f64::max)];
        (programs[side].0.to_owned(), figures)
    });
    print_table(["median ms", "least ms", "most ms"], &rows);
    let value = rows[0].1[0] / rows[1].1[0];
    Ok(Verdict { what: "time to fail over, over Redis's", value, target: Target::AtMost(1.1) })
}

/// Three primaries, each with a replica. `{b}` is in the first one's slots.
fn time_failover(harness: &Harness, program: Program) -> Result<Duration> {
    let nodes = (0..6).map(|_| Node::start(harness, program, Layout::TwoShards));
    let mut nodes = nodes.collect::<Result<Vec<_>>>()?;
    let (port, bus_port) = (nodes[0].server.address.port(), nodes[0].bus_port);
    for (index, Node { server, .. }) in nodes.iter().enumerate() {
        server.call(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1))?;
    }
    for (node, range) in nodes.iter().zip(["0 5460", "5461 10922", "10923 16383"]) {
        node.server.call(&format!("CLUSTER ADDSLOTSRANGE {range}"))?;
    }
    for node in &nodes[1..] {
        node.server.call(&format!("CLUSTER MEET 127.0.0.1 {port} {bus_port}"))?;
    }
    let all_say =
        |command, words| nodes.iter().all(|node| reply_contains(&node.server, command, words));
    wait_until("the cluster is up", || all_say("CLUSTER INFO", "cluster_state:ok"))?;
    for (primary, replica) in nodes.iter().zip(&nodes[3..]) {
        replica
            .server
            .call(&format!("CLUSTER REPLICATE {}", primary.server.call("CLUSTER MYID")?))?;
        wait_until("a replica has synced", || {
            reply_contains(&replica.server, "INFO", "master_link_status:up")
        })?;
    }
    let knows_all = |it: &Node| {
        it.server.call("CLUSTER NODES").is_ok_and(|it| it.matches("slave").count() == 3)
    };
    wait_until("all know the replicas", || nodes.iter().all(knows_all))?;
    nodes[0].server.call("SET {b} before")?;
    // The kill may fall anywhere between two pings.
    thread::sleep(Duration::from_millis(
        NODE_TIMEOUT_MS / 2 + fastrand::u64(..NODE_TIMEOUT_MS / 2),
    ));
    drop(nodes.remove(0));
    wait_until("the replica takes a write", || nodes[2].server.call("SET {b} after").is_ok())
}
