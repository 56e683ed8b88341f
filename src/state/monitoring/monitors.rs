//! The clients that MONITOR shows every command to.
//!
//! A line is a push with its command's order key, so lines arrive in the order in which commands took
//! effect. While anyone watches, no command is split among shards, so each is seen once and whole.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use shardis_shard::DbIndex;
use shardis_shard::command::{Args, Flag};

use super::{Monitoring, shown_arguments};
use crate::base::clock::OrderKey;
use crate::base::lock::RwLock;
use crate::state::clients::Client;
use crate::state::pubsub::{Audience, Content, Push, Pushes};
use crate::state::registry::CommandEntry;

#[derive(Default)]
#[repr(align(128))]
pub struct Monitors {
    is_watched: AtomicBool,
    clients: RwLock<Vec<Arc<Client>>>,
}

impl Monitoring {
    #[inline]
    pub fn is_watched(&self) -> bool {
        self.monitors.is_watched.load(Relaxed)
    }

    /// Makes a client a monitor, or stops it being one. Every shard must be at hand.
    pub fn set_monitor(&self, client: &Arc<Client>, watches: bool) {
        client.profile().is_monitor = watches;
        let mut clients = self.monitors.clients.write();
        clients.retain(|other| other.id != client.id);
        clients.extend(watches.then(|| client.clone()));
        self.monitors.is_watched.store(!clients.is_empty(), Relaxed);
        self.choose_timed_requests();
    }
}

/// A command, as monitors are told of it.
pub struct MonitorEvent<'a> {
    pub order_key: OrderKey,
    pub db: DbIndex,
    /// `None` for a script.
    pub client: Option<&'a Client>,
    pub command: &'a CommandEntry,
    pub args: &'a Args<'a>,
}

impl MonitorEvent<'_> {
    fn line(&self) -> Vec<u8> {
        let micros = self.order_key.stamp.unix_micros();
        let source = match self.client.map(|client| &client.endpoints) {
            None => "lua".into(),
            Some(ends) if ends.is_unix => {
                format!("unix:{}", ends.peer.strip_suffix(":0").unwrap_or(&ends.peer))
            }
            Some(ends) => ends.peer.clone(),
        };
        let (seconds, fraction, db) = (micros / 1_000_000, micros % 1_000_000, self.db.get());
        let start = format!("+{seconds}.{fraction:06} [{db} {source}]");
        let mut line = start.replace(char::is_control, " ").into_bytes();
        for arg in shown_arguments(self.command, self.args) {
            line.extend(b" \"");
            arg.iter().for_each(|&byte| escape(byte, &mut line));
            line.push(b'"');
        }
        line.extend(b"\r\n");
        line
    }
}

fn escape(byte: u8, line: &mut Vec<u8>) {
    let letter = match byte {
        b'\\' | b'"' => byte,
        b'\n' => b'n',
        b'\r' => b'r',
        b'\t' => b't',
        0x07 => b'a',
        0x08 => b'b',
        b' '..=b'~' => return line.push(byte),
        _ => return line.extend(byte.escape_ascii()),
    };
    line.extend([b'\\', letter]);
}

impl Monitoring {
    /// Administrative commands are not shown. Scripts are, though flagged: ahead of their calls.
    pub fn show_to_monitors(&self, event: &MonitorEvent, pushes: &mut Pushes) {
        let spec = &event.command.spec;
        let is_skipped = spec.has(Flag::SkipMonitor) && !spec.has(Flag::RunsScript);
        if is_skipped || spec.has(Flag::Admin) || event.command.is_internal() {
            return;
        }
        let line = Arc::new(event.line());
        let clients = self.monitors.clients.read();
        for client in clients.iter().filter(|client| !client.is_killed()) {
            let (audience, content) =
                (Audience::Client(client.clone()), Content::MonitorLine(line.clone()));
            pushes.add(
                client.address().thread,
                Push { order_key: event.order_key, audience, content },
            );
        }
    }
}
