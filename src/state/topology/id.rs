//! The names of nodes, and of the groups that a primary forms with its replicas.

use std::fmt;

/// Forty lower-case letters and digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id([u8; Self::LEN]);

impl Id {
    pub const LEN: usize = 40;

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let is_valid = bytes.iter().all(|byte| byte.is_ascii_digit() || byte.is_ascii_lowercase());
        bytes.try_into().ok().filter(|_| is_valid).map(Self)
    }

    pub fn random(rng: &mut fastrand::Rng) -> Self {
        Self(std::array::from_fn(|_| b"0123456789abcdef"[rng.usize(..16)]))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}
