//! A client's options for client-side caching.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use super::Client;
use crate::base::ids::ClientId;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Every key that the client reads.
    Reads,
    /// Those read right after CLIENT CACHING YES.
    OptIn,
    /// All but those read right after CLIENT CACHING NO.
    OptOut,
    /// Every key under its prefixes, read or not.
    Broadcast,
}

pub struct Redirect {
    pub id: ClientId,
    pub client: Weak<Client>,
    pub is_broken: AtomicBool,
}

/// One client's options.
pub struct Tracking {
    pub mode: Mode,
    pub no_loop: bool,
    pub redirect: Option<Redirect>,
    pub prefixes: BTreeSet<Arc<[u8]>>,
}

impl Tracking {
    pub fn has_broken_redirect(&self) -> bool {
        self.redirect.as_ref().is_some_and(|redirect| redirect.is_broken.load(Relaxed))
    }
}

/// -1 without tracking, and 0 without a redirection.
pub fn redirect_number(tracking: Option<&Tracking>) -> i64 {
    tracking.map_or(-1, |tracking| {
        tracking.redirect.as_ref().map_or(0, |redirect| redirect.id.0.cast_signed())
    })
}
