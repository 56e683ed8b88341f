//! Passwords, of which only SHA-256 digests are kept.

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::rules::RuleError;

/// In lower-case hexadecimal, as rules spell it.
#[derive(Clone, PartialEq, Eq)]
pub struct PasswordHash([u8; 64]);

impl PasswordHash {
    pub fn of(password: &[u8]) -> Self {
        let digest = Sha256::digest(password);
        Self(std::array::from_fn(|index| hex_digit(&digest, index)))
    }

    pub fn parse(digits: &[u8]) -> Result<Self, RuleError> {
        let is_hex = digits.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
        digits.try_into().ok().filter(|_| is_hex).map(Self).ok_or(RuleError::MalformedHash)
    }

    pub fn digits(&self) -> &[u8] {
        &self.0
    }

    /// Takes the same time wherever, and whether, it matches.
    pub fn is_among(&self, known: &[Self]) -> bool {
        known.iter().fold(Choice::from(0), |found, hash| found | hash.0.ct_eq(&self.0)).into()
    }
}

fn hex_digit(bytes: &[u8], index: usize) -> u8 {
    let byte = bytes[index / 2];
    b"0123456789abcdef"[usize::from(if index.is_multiple_of(2) { byte >> 4 } else { byte & 15 })]
}

/// Hexadecimal digits from the kernel's random source.
pub fn generate_password(digits: usize) -> Result<Vec<u8>, getrandom::Error> {
    let mut bytes = vec![0; digits.div_ceil(2)];
    getrandom::fill(&mut bytes)?;
    Ok((0..digits).map(|index| hex_digit(&bytes, index)).collect())
}
