//! What a server holds at rest, and how much more it may hold at the end.

use std::fs;

use crate::persistence::{await_snapshot, file_names, run};
use crate::replication::await_equal;
use crate::support::{Client, MIB, Server, wait_until};

/// Room for pools of buffers, which keep their peak: once the servers are warm, and before.
const WARM_SLACK_BYTES: usize = 8 * MIB;
const COLD_SLACK_BYTES: usize = 64 * MIB;

/// One figure of one server in one state.
pub struct Footprint {
    name: String,
    value: usize,
    /// The most that it may be later without that being a leak.
    later_max: usize,
}

impl Footprint {
    /// Empties the servers, since at the memory limit a leak would only push keys out. If they are
    /// warm, they are first measured full.
    pub fn at_rest(primary: &Server, replica: &Server, is_warm: bool) -> Vec<Self> {
        let slack_bytes = if is_warm { WARM_SLACK_BYTES } else { COLD_SLACK_BYTES };
        let measure = |state| {
            await_equal(primary, replica);
            [(primary, "primary"), (replica, "replica")]
                .into_iter()
                .flat_map(|(server, role)| {
                    Self::of(server, &format!("{role}, {state}"), slack_bytes)
                })
                .collect::<Vec<_>>()
        };
        let mut figures = if is_warm { measure("full") } else { Vec::new() };
        run(&mut primary.client(), "FLUSHALL; FUNCTION FLUSH");
        replica.client().ok("SCRIPT FLUSH");
        primary.client().ok("SCRIPT FLUSH");
        figures.extend(measure("empty"));
        figures
    }

    fn of(server: &Server, context: &str, slack_bytes: usize) -> [Self; 4] {
        let mut client = server.client();
        await_snapshot(&mut client);
        wait_until("the server is at rest", || {
            client.call("CLIENT LIST TYPE normal").text().lines().count() == 1
                && client.info_number("lazyfree_pending_objects") == 0
        });
        client.ok("MEMORY PURGE");
        let used_bytes = client.info_number("used_memory") as usize;
        let resident_bytes = server.memory_bytes("VmRSS");
        let (descriptors, threads) = (descriptor_count(server, &mut client), thread_count(server));
        let figure =
            |name, value, later_max| Self { name: format!("{context}: {name}"), value, later_max };
        [
            figure("used_memory", used_bytes, used_bytes + slack_bytes),
            figure(
                "resident bytes",
                resident_bytes,
                resident_bytes + resident_bytes / 10 + slack_bytes,
            ),
            figure("descriptors", descriptors, descriptors),
            figure("threads", threads, threads),
        ]
    }
}

/// The least of several readings, since the server opens some files for a moment.
fn descriptor_count(server: &Server, client: &mut Client) -> usize {
    let read = |_| {
        client.call("DBSIZE");
        file_names(format!("/proc/{}/fd", server.pid()).as_ref()).len()
    };
    (0..20).map(read).min().expect("a reading")
}

/// Without the workers that the kernel adds to a ring as it sees fit.
fn thread_count(server: &Server) -> usize {
    let tasks = format!("/proc/{}/task", server.pid());
    let name = |id: &String| fs::read_to_string(format!("{tasks}/{id}/comm")).ok();
    file_names(tasks.as_ref()).iter().filter_map(name).filter(|it| !it.starts_with("iou-")).count()
}

pub fn assert_no_growth(early: &[Footprint], late: &[Footprint]) {
    println!("\n{:<32}{:>12}{:>12}{:>12}", "at rest", "early", "late", "allowed");
    let mut grown = Vec::new();
    for (Footprint { name, value, later_max }, late) in early.iter().zip(late) {
        println!("{name:<32}{value:>12}{:>12}{later_max:>12}", late.value);
        grown.extend((late.value > *later_max).then_some(name));
    }
    assert!(grown.is_empty(), "these have grown: {grown:?}");
}
