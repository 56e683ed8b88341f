//! Changes to which shards a script or function needs: a new library, or `script-key-scope`.
//!
//! A call is routed on its connection's thread, some time before it runs. If such a change fell in
//! between, the call could find itself on too few shards, with its pipeline's later commands already
//! run. So a change is announced first. From then until it has run, no call is routed by what it
//! may alter, and it is admitted only once the calls that were routed before have run.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

#[derive(Default)]
pub struct Rerouting {
    announced: AtomicUsize,
}

impl Rerouting {
    /// To be asked before reading what a change may alter.
    #[inline]
    pub fn is_announced(&self) -> bool {
        self.announced.load(SeqCst) > 0
    }

    pub fn announce(&'static self) -> Announcement {
        self.announced.fetch_add(1, SeqCst);
        Announcement { rerouting: self, is_drained: Arc::default() }
    }
}

/// Kept until its change has run, or has been refused.
pub struct Announcement {
    rerouting: &'static Rerouting,
    is_drained: Arc<AtomicBool>,
}

impl Announcement {
    /// Whether the calls that were routed before it have run.
    pub fn is_drained(&self) -> bool {
        self.is_drained.load(SeqCst)
    }

    /// What to call once they have.
    pub fn on_drained(&self) -> impl FnOnce() + Send + use<> {
        let is_drained = self.is_drained.clone();
        move || is_drained.store(true, SeqCst)
    }
}

impl Drop for Announcement {
    fn drop(&mut self) {
        self.rerouting.announced.fetch_sub(1, SeqCst);
    }
}
