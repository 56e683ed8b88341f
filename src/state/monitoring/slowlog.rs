//! The latest calls that passed `slowlog-log-slower-than`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use shardis_shard::command::Args;

use super::shown_arguments;
use crate::base::clock;
use crate::base::lock::{Mutex, MutexGuard};
use crate::state::clients::Client;
use crate::state::registry::CommandEntry;
use crate::state::stats::Sample;

const ARGS_MAX: usize = 32;
const ARG_BYTES_MAX: usize = 128;

pub struct Entry {
    pub id: usize,
    pub unix_seconds: i64,
    pub duration: Duration,
    pub args: Vec<Vec<u8>>,
    pub peer: String,
    pub client_name: String,
}

#[derive(Default)]
struct State {
    newest_first: VecDeque<Arc<Entry>>,
    len_max: usize,
    next_id: usize,
}

#[derive(Default)]
pub struct Slowlog(Mutex<State>);

fn shortened(arg: &[u8]) -> Vec<u8> {
    match arg.split_at_checked(ARG_BYTES_MAX) {
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => arg.to_vec(),
    }
}

impl Slowlog {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    pub(super) fn limit(&self, len_max: usize) {
        let mut state = self.state();
        state.len_max = len_max;
        state.newest_first.truncate(len_max);
    }

    pub fn add(&self, command: &CommandEntry, args: &Args, client: &Client, sample: Sample) {
        let duration = Duration::from_nanos(sample.ns);
        let kept = if args.len() > ARGS_MAX { ARGS_MAX - 1 } else { args.len() };
        let mut shown: Vec<_> = shown_arguments(command, args).take(kept).map(shortened).collect();
        if kept < args.len() {
            shown.push(format!("... ({} more arguments)", args.len() - kept).into());
        }
        let (peer, client_name) = (client.endpoints.peer.clone(), client.profile().name.clone());
        let State { newest_first, len_max, next_id } = &mut *self.state();
        if *len_max == 0 {
            return;
        }
        let unix_seconds = clock::unix_micros() / 1_000_000;
        let entry = Entry { id: *next_id, unix_seconds, duration, args: shown, peer, client_name };
        *next_id += 1;
        newest_first.push_front(entry.into());
        newest_first.truncate(*len_max);
    }

    pub fn newest(&self, count: usize) -> Vec<Arc<Entry>> {
        self.state().newest_first.iter().take(count).cloned().collect()
    }

    pub fn len(&self) -> usize {
        self.state().newest_first.len()
    }

    /// Calls logged since the start, whether or not they are still here.
    pub fn total(&self) -> usize {
        self.state().next_id
    }

    pub fn clear(&self) {
        self.state().newest_first.clear();
    }
}
