//! Points in time. The caller reads the clock.

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct UnixMs(pub i64);

impl UnixMs {
    pub const MAX: Self = Self(i64::MAX);

    pub fn checked_add(self, ms: i64) -> Option<Self> {
        self.0.checked_add(ms).map(Self)
    }
}
