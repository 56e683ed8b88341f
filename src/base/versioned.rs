//! A value that is read for every request and seldom replaced, such as the settings.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::lock::RwLock;

pub struct Versioned<T> {
    value: RwLock<Arc<T>>,
    version: AtomicU64,
}

impl<T> Versioned<T> {
    pub fn new(value: T) -> Self {
        Self { value: RwLock::new(Arc::new(value)), version: AtomicU64::new(0) }
    }

    pub fn get(&self) -> Arc<T> {
        self.value.read().clone()
    }

    pub fn set(&self, value: Arc<T>) {
        let mut current = self.value.write();
        *current = value;
        self.version.fetch_add(1, Ordering::Release);
    }
}

/// A thread's own handle, which costs one load to keep current and writes to nothing shared.
pub struct Cached<T: 'static> {
    source: &'static Versioned<T>,
    value: Arc<T>,
    version: u64,
}

impl<T> Cached<T> {
    pub fn new(source: &'static Versioned<T>) -> Self {
        let version = source.version.load(Ordering::Acquire);
        Self { source, value: source.get(), version }
    }

    #[inline]
    pub fn current(&mut self) -> &Arc<T> {
        if self.source.version.load(Ordering::Acquire) != self.version {
            *self = Self::new(self.source);
        }
        &self.value
    }
}
