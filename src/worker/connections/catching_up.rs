//! A thread's side of the [catch-ups](crate::state::pubsub::catch_up) that publishers wait for.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::Connections;
use crate::base::ids::ConnectionKey;
use crate::engine::core::Core;
use crate::state::pubsub::catch_up::CatchUp;
use crate::worker::thread::Thread;

/// A PUBLISH does not depend on other threads, so it waits no longer than this for one that is busy.
const PATIENCE_NS: u64 = 2_000_000;

/// How a connection's next PUBLISH stands.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Publishing {
    #[default]
    Unchecked,
    Waiting,
    Cleared,
}

struct Wait {
    catch_up: Arc<CatchUp>,
    called_ns: u64,
    publishers: Vec<ConnectionKey>,
}

#[derive(Default)]
pub struct CatchingUp {
    /// Whether any of the rest needs attention.
    is_active: bool,
    /// The calls that the last turn noticed. This turn has read the sockets since.
    noticed: Vec<Arc<CatchUp>>,
    /// Those of the turn before. The last turn has sent off what it read.
    served: Vec<Arc<CatchUp>>,
    /// This thread's own calls, oldest first.
    waits: VecDeque<Wait>,
    /// Publishers whose wait ended in the last turn. This one has run the tickets taken by then.
    cleared: Vec<ConnectionKey>,
    /// A call that some thread has been too busy for. Until it is done, no other is made.
    overdue: Option<Arc<CatchUp>>,
}

impl CatchingUp {
    /// Whether a PUBLISH should wait for one now.
    pub fn is_due(&self, core: &Core, now_ns: u64) -> bool {
        core.catch_ups.can_afford(now_ns)
            && self.overdue.as_ref().is_none_or(|overdue| overdue.is_done())
    }

    /// How long the thread may sleep before a publisher's patience ends.
    #[inline]
    pub fn patience_left(&self, thread: &Thread) -> Option<Duration> {
        let end_ns = self.waits.front()?.called_ns + PATIENCE_NS;
        Some(Duration::from_nanos(end_ns.saturating_sub(thread.now.monotonic_ns)))
    }
}

impl Connections {
    /// Leaves the connection's PUBLISH in its input until all threads have caught up.
    #[cold]
    pub fn hold_publisher(&mut self, thread: &Thread, key: ConnectionKey) {
        let (state, now_ns) = (&mut self.catching_up, thread.now.monotonic_ns);
        self.table[key].is_held = true;
        self.table[key].publishing.set(Publishing::Waiting);
        // A call that was made in this turn came after all of the turn's input.
        if let Some(wait) = state.waits.back_mut().filter(|wait| wait.called_ns == now_ns) {
            return wait.publishers.push(key);
        }
        let catch_up = thread.core.catch_ups.call(thread.id, now_ns);
        state.waits.push_back(Wait { catch_up, called_ns: now_ns, publishers: vec![key] });
        state.is_active = true;
        thread.core.doorbells.retry_all();
    }

    /// To be called once a turn, before its requests are staged.
    #[inline]
    pub fn catch_up(&mut self, thread: &Thread) {
        if self.catching_up.is_active | thread.core.catch_ups.has_calls(thread.id) {
            self.advance_catch_ups(thread);
        }
    }

    #[cold]
    fn advance_catch_ups(&mut self, thread: &Thread) {
        let (state, core) = (&mut self.catching_up, thread.core);
        for catch_up in state.served.drain(..).filter(|it| it.note_thread_done()) {
            core.doorbells.retry(catch_up.caller);
        }
        state.served = std::mem::replace(&mut state.noticed, core.catch_ups.take_calls(thread.id));
        for key in state.cleared.drain(..) {
            if let Some(connection) = self.table.get_mut(key) {
                connection.is_held = false;
                connection.publishing.set(Publishing::Cleared);
                self.table.mark_ready(key);
            }
        }
        let is_over = |wait: &mut Wait| {
            wait.catch_up.is_done() || thread.now.monotonic_ns >= wait.called_ns + PATIENCE_NS
        };
        while let Some(Wait { catch_up, publishers, .. }) = state.waits.pop_front_if(is_over) {
            state.cleared.extend(publishers);
            state.overdue = Some(catch_up).filter(|it| !it.is_done());
        }
        let needs_turn =
            !(state.noticed.is_empty() && state.served.is_empty() && state.cleared.is_empty());
        state.is_active = needs_turn || !state.waits.is_empty();
        if needs_turn {
            core.doorbells.retry(thread.id);
        }
    }
}
