//! Counts the bytes that go one way over the links, and their rate.

use crate::base::clock;

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub bytes: u64,
    /// The second of the latest addition, with the bytes of that second and of the one before.
    second: u64,
    bytes_in_second: u64,
    bytes_in_previous: u64,
}

fn current_second() -> u64 {
    clock::monotonic_ns() / 1_000_000_000
}

impl Traffic {
    pub(super) fn add(&mut self, len: usize) {
        *self = self.as_of(current_second());
        self.bytes += len as u64;
        self.bytes_in_second += len as u64;
    }

    /// Over the last whole second.
    pub fn kibibytes_per_second(self) -> f64 {
        self.as_of(current_second()).bytes_in_previous as f64 / 1024.0
    }

    fn as_of(self, second: u64) -> Self {
        let bytes_in_previous = match second.saturating_sub(self.second) {
            0 => return self,
            1 => self.bytes_in_second,
            _ => 0,
        };
        Self { second, bytes_in_second: 0, bytes_in_previous, ..self }
    }
}
