//! Real client libraries, unchanged, against four shards. The programs are in `tests/clients`.
//!
//! With `SHARDIS_REFERENCE` set they run on that server first, which shows whether a failure is
//! the program's own.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::{env, thread};

use crate::cluster::{Cluster, Kind};
use crate::support::{Launcher, Peer, Server, Value, installed, os, wait_until};

const REDIS_PY_CASES: [&str; 4] = ["Commands", "Transactions", "Scripts", "Messages"];

#[test]
fn redis_py_works_over_resp2() {
    run(python("redis_py.py", 2).args(REDIS_PY_CASES));
}

#[test]
fn redis_py_works_over_resp3_with_client_side_caching() {
    run(python("redis_py.py", 3).args(REDIS_PY_CASES).arg("Caching"));
}

#[test]
fn rq_runs_delayed_dependent_and_retried_jobs() {
    run(&mut python("rq_jobs.py", 2));
}

#[test]
fn ioredis_works() {
    run(&mut node("ioredis.test.js"));
}

#[test]
fn bullmq_runs_delayed_ranked_and_retried_jobs() {
    run(&mut node("bullmq.test.js"));
}

#[test]
fn cluster_clients_work_through_shard_ports() {
    let script = "redis_py_cluster.py";
    for mut command in [python(script, 2), python(script, 3), node("ioredis-cluster.test.js")] {
        run_on(&Launcher::shardis(4).set_free_ports("shard-ports-from", 4).start(), &mut command);
    }
}

#[test]
fn cluster_clients_carry_on_through_a_failover() {
    let mut cluster = Cluster::of(&[Kind::Shardis(2); 4], 3);
    let (mut doomed, survivors) = (cluster.0.remove(0), &cluster);
    thread::scope(|scope| {
        let commands = [python("redis_py_failover.py", 2), node("ioredis-failover.test.js")];
        for (index, mut command) in commands.into_iter().enumerate() {
            scope.spawn(move || run_on(survivors[index].server(), &mut command));
        }
        wait_until("both have written", || survivors[1].call("SCARD {a}ready") == Value::Int(2));
        let replies = doomed.client().pipeline(["SET {b} last", "WAIT 1 0"]);
        assert_eq!(replies[1], Value::Int(1));
        survivors.shorten_timeout();
        doomed.kill();
    });
}

fn source(language: &str, file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clients").join(language).join(file)
}

fn python(file: &str, protocol: u8) -> Command {
    let mut command = Command::new(installed("python-clients/bin/python"));
    command.arg("-B").arg(source("python", file)).arg("--verbose");
    command.env("SERVER_PROTOCOL", protocol.to_string());
    command
}

fn node(file: &str) -> Command {
    let mut command = Command::new("node");
    command.arg(source("node", file)).env("NODE_PATH", installed("node-clients/node_modules"));
    command
}

fn run(command: &mut Command) {
    if env::var_os("SHARDIS_REFERENCE").is_some() {
        run_on(&Server::peer(Peer::Redis), command);
    }
    run_on(&Server::shardis(4), command);
}

fn run_on(server: &Server, command: &mut Command) {
    let log = server.dir().join("client.log");
    let output = File::create(&log).expect("a log file");
    command.env("SERVER_PORT", server.port().to_string()).process_group(0).stdin(Stdio::null());
    command.stdout(output.try_clone().expect("a second handle")).stderr(output);
    let child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let mut program = Program { child, log };
    let mut status = None;
    wait_until("the client program ends", || {
        status = program.child.try_wait().expect("a child process");
        status.is_some()
    });
    assert!(status.is_some_and(|status| status.success()), "{command:?} failed");
    assert!(
        server.client().info_number("total_commands_processed") > 100,
        "it did next to nothing"
    );
}

/// Dropping it ends the program and its workers. A failing test shows their output.
struct Program {
    child: Child,
    log: PathBuf,
}

impl Drop for Program {
    fn drop(&mut self) {
        os::kill_group(self.child.id());
        self.child.wait().expect("a child process");
        if thread::panicking() {
            eprintln!(
                "--- client output ---\n{}",
                fs::read_to_string(&self.log).unwrap_or_default()
            );
        }
    }
}
