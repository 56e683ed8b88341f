//! The sessions that clients may resume, bounded in number and in age.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::time::{Duration, Instant};

use rustls::server::StoresServerSessions;

use crate::base::lock::{Mutex, MutexGuard};

#[derive(Default)]
struct Stored {
    by_key: HashMap<Vec<u8>, Vec<u8>>,
    /// Oldest first. A session that has been taken keeps its place.
    arrivals: VecDeque<(Instant, Vec<u8>)>,
}

pub struct SessionCache {
    stored: Mutex<Stored>,
    len_max: usize,
    lifetime: Duration,
}

impl SessionCache {
    pub fn new(len_max: usize, lifetime: Duration) -> Self {
        Self { stored: Mutex::default(), len_max, lifetime }
    }

    /// Without those that have expired, and with room for `room` more.
    fn current(&self, room: usize) -> MutexGuard<'_, Stored> {
        let mut guard = self.stored.lock();
        let Stored { by_key, arrivals } = &mut *guard;
        while let Some((arrived, key)) = arrivals.front()
            && (arrivals.len() + room > self.len_max || arrived.elapsed() >= self.lifetime)
        {
            by_key.remove(key);
            arrivals.pop_front();
        }
        guard
    }
}

impl StoresServerSessions for SessionCache {
    fn put(&self, key: Vec<u8>, session: Vec<u8>) -> bool {
        let mut stored = self.current(1);
        stored.arrivals.push_back((Instant::now(), key.clone()));
        stored.by_key.insert(key, session);
        true
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.current(0).by_key.get(key).cloned()
    }

    fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.current(0).by_key.remove(key)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

/// Sessions are secrets.
impl fmt::Debug for SessionCache {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("SessionCache").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept(cache: &SessionCache) -> Vec<u8> {
        (0..4).for_each(|key| assert!(cache.put(vec![key], vec![key])));
        (0..4).filter_map(|key| cache.get(&[key])).flatten().collect()
    }

    #[test]
    fn the_oldest_and_the_expired_are_forgotten() {
        assert_eq!(kept(&SessionCache::new(2, Duration::MAX)), [2, 3]);
        assert_eq!(kept(&SessionCache::new(9, Duration::ZERO)), []);
    }
}
