//! The hashing behind `DEBUG DIGEST`.

use sha1_smol::Sha1;

/// Starts as all zeros.
#[derive(Default)]
pub struct DigestBuilder(pub [u8; 20]);

impl DigestBuilder {
    pub fn of_sequence(parts: &[&[u8]]) -> Self {
        let mut digest = Self::default();
        parts.iter().for_each(|part| digest.chain(part));
        digest
    }

    /// Takes in something whose place among its neighbours does not matter.
    pub fn toggle(&mut self, bytes: &[u8]) {
        self.0.iter_mut().zip(sha1(bytes)).for_each(|(own, other)| *own ^= other);
    }

    /// Takes in something whose place matters.
    pub fn chain(&mut self, bytes: &[u8]) {
        self.toggle(bytes);
        self.0 = sha1(&self.0);
    }
}

fn sha1(bytes: &[u8]) -> [u8; 20] {
    Sha1::from(bytes).digest().bytes()
}
