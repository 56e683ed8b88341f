//! The replica becomes the primary, while clients of both servers have writes in flight.

use super::stops;
use crate::chaos::round::Round;
use crate::chaos::stage::Refusal;
use crate::replication::{await_link, follow};
use crate::support::{PATIENCE, Value, wait_until};

/// A request is in flight only for a moment, so one change of roles would often miss it.
const SWITCHES: usize = 3;

/// As an operator does it without FAILOVER. The pause lets the replica get every answered write.
pub fn promote(round: &mut Round) {
    switch_repeatedly(round, |round| {
        let (mut old, mut new) = (round.primary(), round.replica());
        old.ok(request!["CLIENT", "PAUSE", PATIENCE.as_secs() * 1000, "WRITE"]);
        assert_eq!(old.call("WAIT 1 0"), Value::Int(1));
        wait_until("the replica has the whole stream", || {
            old.info("master_repl_offset") == new.info("master_repl_offset")
        });
        promote_replica(round);
        follow(&round.servers.primary.server, round.servers.replica.endpoint.port);
        old.ok("CLIENT UNPAUSE");
    });
}

pub fn fail_over(round: &mut Round) {
    switch_repeatedly(round, |round| {
        let mut old = round.primary();
        wait_until("FAILOVER is accepted", || old.call("FAILOVER") == Value::ok());
        wait_until("the failover has ended", || old.info("master_failover_state") == "no-failover");
        assert_eq!(round.replica().info("role"), "master", "after FAILOVER");
    });
}

fn switch_repeatedly(round: &mut Round, switch: fn(&Round)) {
    round.stage.allow(Refusal::NotPrimary);
    for number in 0..SWITCHES {
        if number > 0 {
            round.resume();
        }
        await_link(&round.servers.replica.server);
        switch(round);
        round.servers.swap();
    }
}

/// As Sentinel does it. This may lose answered writes, but none that WAIT has confirmed.
pub fn kill_and_promote(round: &mut Round) {
    round.stage.ledger.note_replaced(round.servers.primary.endpoint.port);
    stops::kill(&mut round.servers.primary);
    promote_replica(round);
    round.servers.swap();
    round.servers.restart_replica();
}

fn promote_replica(round: &Round) {
    let mut client = round.replica();
    wait_until("the replica is promoted", || client.call("REPLICAOF NO ONE") == Value::ok());
}
