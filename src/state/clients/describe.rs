//! A client's line in CLIENT LIST and in the ACL log.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use super::tracking::{Mode, Tracking, redirect_number};
use super::{Client, PeerKind, Profile};
use crate::base::clock;
use crate::state::registry::Registry;
use crate::state::subscriptions::Topic;

pub fn seconds_since(then_ns: u64) -> u64 {
    clock::monotonic_ns().saturating_sub(then_ns) / 1_000_000_000
}

fn flag_letters(client: &Client, profile: &Profile) -> String {
    let tracking = profile.tracking.as_deref();
    let flags = [
        ('O', profile.is_monitor),
        ('S', profile.peer_kind == PeerKind::Replica),
        ('M', profile.peer_kind == PeerKind::Primary),
        ('P', !profile.subscriptions.is_empty()),
        ('x', client.activity.queued_commands.load(Relaxed) > 0),
        ('b', profile.waiter.is_some() || client.activity.is_waiting.load(Relaxed)),
        ('t', tracking.is_some()),
        ('R', tracking.is_some_and(Tracking::has_broken_redirect)),
        ('B', tracking.is_some_and(|tracking| tracking.mode == Mode::Broadcast)),
        ('d', profile.watch.as_ref().is_some_and(|watch| watch.flag.is_raised())),
        ('c', client.activity.is_closing.load(Relaxed)),
        ('U', client.endpoints.is_unix),
        ('r', client.activity.reads_replicas.load(Relaxed)),
        ('e', client.activity.no_evict.load(Relaxed)),
        ('T', client.activity.no_touch.load(Relaxed)),
    ];
    let letters: String = flags.iter().filter(|flag| flag.1).map(|flag| flag.0).collect();
    if letters.is_empty() { "N".into() } else { letters }
}

pub fn describe(client: &Client, registry: &Registry, line: &mut String) {
    let (profile, activity, endpoints) = (client.profile(), &client.activity, &client.endpoints);
    client.weigh(&profile);
    let command = activity.last_command.load(Relaxed).checked_sub(1);
    let [input, input_capacity, output, queued_bytes] = [
        &activity.input_bytes,
        &activity.input_capacity,
        &activity.output_bytes,
        &activity.queued_bytes,
    ]
    .map(|size| size.load(Relaxed));
    let [channels, patterns, shard_channels] =
        Topic::ALL.map(|topic| profile.subscriptions.of(topic).len());
    let fields: &[(&str, &dyn Display)] = &[
        ("id", &client.id.0),
        ("addr", &endpoints.peer),
        ("laddr", &endpoints.local),
        ("fd", &endpoints.fd),
        ("name", &profile.name),
        ("age", &seconds_since(client.connected_ns)),
        ("idle", &seconds_since(activity.last_active_ns.load(Relaxed))),
        ("flags", &flag_letters(client, &profile)),
        ("db", &activity.db.load(Relaxed)),
        ("sub", &channels),
        ("psub", &patterns),
        ("ssub", &shard_channels),
        ("multi", &(activity.queued_commands.load(Relaxed) as i64 - 1)),
        ("watch", &profile.watch.as_ref().map_or(0, |watch| watch.keys.len())),
        ("qbuf", &input),
        ("qbuf-free", &input_capacity.saturating_sub(input)),
        // Arguments stay in the input.
        ("argv-mem", &0),
        ("multi-mem", &queued_bytes),
        // Replies have no fixed buffer.
        ("rbs", &0),
        ("rbp", &0),
        ("obl", &0),
        ("oll", &u8::from(output > 0)),
        ("omem", &output),
        ("tot-mem", &client.memory_bytes()),
        ("events", &if output > 0 { "rw" } else { "r" }),
        ("cmd", &command.map_or("NULL", |number| registry.all[number].spec.name)),
        ("user", &client.user_name()),
        ("redir", &redirect_number(profile.tracking.as_deref())),
        ("resp", &activity.protocol_version.load(Relaxed)),
        ("lib-name", &profile.library_name),
        ("lib-ver", &profile.library_version),
    ];
    fields.iter().for_each(|(name, value)| _ = write!(line, "{name}={value} "));
    _ = writeln!(line, "shard={}", client.address().thread.index());
}
