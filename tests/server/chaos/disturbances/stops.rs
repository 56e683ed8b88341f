//! A server is killed or shut down, and starts again from its files.

use crate::chaos::actors::writes;
use crate::chaos::ledger::{LISTS, Outcome};
use crate::chaos::promise::Promise;
use crate::chaos::round::Round;
use crate::chaos::servers::Node;
use crate::chaos::stage::Refusal;
use crate::support::{Value, wait_until};

/// Until then the other shards take requests. Afterwards they answer BUSY.
const BUSY_AFTER_MS: u32 = 150;
const ENDLESS_SCRIPT: &str = "redis.pcall('rpush', KEYS[1], ARGV[1]) while true do end";

pub fn kill(node: &mut Node) {
    node.assert_no_crash();
    node.expect_stop();
    node.server.signal(libc::SIGKILL);
    node.server.wait_for_exit();
}

pub fn kill_primary(round: &mut Round) {
    kill(&mut round.servers.primary);
    round.servers.restart_primary();
}

pub fn kill_replica(round: &mut Round) {
    kill(&mut round.servers.replica);
    round.servers.restart_replica();
}

pub fn shut_down(round: &mut Round) {
    shut_down_by(round, &["SHUTDOWN", "SHUTDOWN SAVE", "SHUTDOWN NOSAVE NOW"]);
}

pub fn kill_while_stuck(round: &mut Round) {
    stick_one_shard(round);
    kill_primary(round);
}

pub fn shut_down_while_stuck(round: &mut Round) {
    stick_one_shard(round);
    shut_down_by(round, &["SHUTDOWN NOSAVE", "SHUTDOWN NOSAVE NOW"]);
}

/// By one of `commands`, or by SIGTERM.
fn shut_down_by(round: &mut Round, commands: &[&str]) {
    let mut client = round.primary();
    let node = &mut round.servers.primary;
    node.expect_stop();
    let command = commands.get(round.rng.usize(..=commands.len()));
    match command {
        Some(&command) => {
            client.send(command);
            assert_eq!(client.read_unless_closed(), None, "{command} was refused");
        }
        None => node.server.signal(libc::SIGTERM),
    }
    let exit = node.server.wait_for_exit();
    if !exit.success() {
        broken!(Promise::Lives, "{} ended in {exit}", command.unwrap_or(&"SIGTERM"));
    }
    round.servers.restart_primary();
}

/// Starts a script that writes and never ends, and waits until it counts as busy.
fn stick_one_shard(round: &mut Round) {
    round.stage.allow(Refusal::Busy);
    round.in_background("stuck-script", |connection, rng| {
        let threshold = request!["CONFIG", "SET", "busy-reply-threshold", BUSY_AFTER_MS];
        connection.call(threshold, |reply| *reply == Value::ok())?;
        let keys = rng.choose_multiple(LISTS.clone(), 1);
        let write = writes::eval(connection.token(), ENDLESS_SCRIPT, keys);
        connection.record(&write, Outcome::Refused);
        connection.send(&write.requests)?;
        connection.reply_to(&write.requests[0], |_| false).map(drop)
    });
    let server = &round.servers.primary.server;
    wait_until("a script is busy", || server.log().contains("Slow script detected"));
}
