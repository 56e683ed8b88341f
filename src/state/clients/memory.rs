//! The memory that one client holds.

use std::sync::atomic::Ordering::Relaxed;

use super::{Client, Profile};
use crate::state::subscriptions::Topic;

/// About what a watched key, a channel or a prefix costs in its tables, besides its name.
const ITEM_BYTES: usize = 64;

/// The largest buffers that any one client had.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Peak {
    pub input_bytes: usize,
    pub output_bytes: usize,
}

impl Peak {
    pub fn max(self, other: Self) -> Self {
        Self {
            input_bytes: self.input_bytes.max(other.input_bytes),
            output_bytes: self.output_bytes.max(other.output_bytes),
        }
    }
}

impl Client {
    pub fn buffers(&self) -> Peak {
        Peak {
            input_bytes: self.activity.input_capacity.load(Relaxed),
            output_bytes: self.activity.output_bytes.load(Relaxed),
        }
    }

    /// What it held when its thread last published its figures and its profile was last weighed.
    #[inline]
    pub fn memory_bytes(&self) -> usize {
        let (buffers, activity) = (self.buffers(), &self.activity);
        let kept = activity.queued_bytes.load(Relaxed) + activity.profile_bytes.load(Relaxed);
        size_of::<Self>() + buffers.input_bytes + buffers.output_bytes + kept
    }

    /// Measures the names, keys, channels and prefixes that it keeps, which takes a walk over them.
    pub fn weigh(&self, profile: &Profile) {
        let texts = [&profile.name, &profile.library_name, &profile.library_version];
        let keys = profile.watch.iter().flat_map(|watch| &watch.keys).map(|(_, key)| key.len());
        let topics = Topic::ALL.into_iter().flat_map(|topic| profile.subscriptions.of(topic));
        let prefixes = profile.tracking.iter().flat_map(|tracking| &tracking.prefixes);
        let items = keys.chain(topics.chain(prefixes).map(|name| name.len()));
        let bytes = items.map(|len| len + ITEM_BYTES).chain(texts.map(String::len)).sum();
        self.activity.profile_bytes.store(bytes, Relaxed);
    }
}
