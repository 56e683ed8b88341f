//! OpenSSL's ways of naming protocol versions and ciphers, applied to those that rustls has.
//!
//! The outcome is always a subset of what OpenSSL would allow for the same words, and it is an
//! error if that leaves nothing.

use rustls::crypto::ring::cipher_suite::*;
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};

/// The words that OpenSSL has for a group which holds every TLS 1.2 suite here.
const EVERY_SUITE: &[&str] =
    &["ALL", "DEFAULT", "HIGH", "TLSv1.2", "ECDH", "ECDHE", "EECDH", "kECDHE", "kEECDH"];
const ECDSA: &[&str] = &["ECDSA", "aECDSA"];
const RSA: &[&str] = &["aRSA"];
const AES_256: &[&str] = &["AES", "AESGCM", "AES256", "FIPS"];
const AES_128: &[&str] = &["AES", "AESGCM", "AES128", "FIPS"];
const CHACHA: &[&str] = &["CHACHA20"];

#[derive(Clone, Copy, PartialEq)]
struct Cipher {
    name: &'static str,
    suite: SupportedCipherSuite,
    groups: [&'static [&'static str]; 2],
}

impl Cipher {
    /// In OpenSSL's order.
    fn all() -> Vec<Self> {
        let cipher = |name, suite, groups| Self { name, suite, groups };
        vec![
            cipher(
                "ECDHE-ECDSA-AES256-GCM-SHA384",
                TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
                [ECDSA, AES_256],
            ),
            cipher(
                "ECDHE-RSA-AES256-GCM-SHA384",
                TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
                [RSA, AES_256],
            ),
            cipher(
                "ECDHE-ECDSA-CHACHA20-POLY1305",
                TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
                [ECDSA, CHACHA],
            ),
            cipher(
                "ECDHE-RSA-CHACHA20-POLY1305",
                TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
                [RSA, CHACHA],
            ),
            cipher(
                "ECDHE-ECDSA-AES128-GCM-SHA256",
                TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
                [ECDSA, AES_128],
            ),
            cipher(
                "ECDHE-RSA-AES128-GCM-SHA256",
                TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
                [RSA, AES_128],
            ),
        ]
    }

    /// `words` are joined by `+`, and all must apply.
    fn is_among(&self, words: &str) -> bool {
        words.split('+').all(|word| {
            word == self.name
                || EVERY_SUITE.contains(&word)
                || self.groups.iter().any(|group| group.contains(&word))
        })
    }
}

fn choose(list: &str) -> Result<Vec<Cipher>, String> {
    let (mut available, mut chosen) = (Cipher::all(), Vec::<Cipher>::new());
    for item in list.split([':', ',', ';', ' ']).filter(|item| !item.is_empty()) {
        match item.split_at_checked(1).unwrap_or_default() {
            ("!", words) => {
                available.retain(|cipher| !cipher.is_among(words));
                chosen.retain(|cipher| !cipher.is_among(words));
            }
            ("-", words) => chosen.retain(|cipher| !cipher.is_among(words)),
            ("+", words) => chosen.sort_by_key(|cipher| cipher.is_among(words)),
            ("@", "STRENGTH") => chosen.sort_by_key(|cipher| cipher.is_among("AES128")),
            // rustls takes no RSA key under 2048 bits and no SHA-1, which is all that these ask.
            ("@", "SECLEVEL=0" | "SECLEVEL=1" | "SECLEVEL=2") => {}
            _ if item.contains('@') => return Err(format!("Shardis cannot enforce '{item}'")),
            _ => {
                let is_new = |cipher: &&Cipher| cipher.is_among(item) && !chosen.contains(cipher);
                chosen.extend(Vec::from_iter(available.iter().filter(is_new).copied()));
            }
        }
    }
    if chosen.is_empty() {
        let names: Vec<_> = Cipher::all().iter().map(|cipher| cipher.name).collect();
        return Err(none_of(&names));
    }
    Ok(chosen)
}

fn none_of(names: &[&str]) -> String {
    format!("it allows none of what Shardis has: {}", names.join(", "))
}

/// `tls-ciphers`.
pub fn tls12_suites(list: &str) -> Result<Vec<SupportedCipherSuite>, String> {
    let chosen = choose(if list.is_empty() { "DEFAULT" } else { list })?;
    Ok(chosen.iter().map(|cipher| cipher.suite).collect())
}

/// `tls-ciphersuites`.
pub fn tls13_suites(list: &str) -> Result<Vec<SupportedCipherSuite>, String> {
    let known = [
        ("TLS_AES_256_GCM_SHA384", TLS13_AES_256_GCM_SHA384),
        ("TLS_CHACHA20_POLY1305_SHA256", TLS13_CHACHA20_POLY1305_SHA256),
        ("TLS_AES_128_GCM_SHA256", TLS13_AES_128_GCM_SHA256),
    ];
    if list.is_empty() {
        return Ok(known.map(|(_, suite)| suite).into());
    }
    let find = |word: &str| known.iter().find(|(name, _)| *name == word.trim());
    let chosen: Vec<_> = list.split(':').filter_map(find).map(|&(_, suite)| suite).collect();
    if chosen.is_empty() { Err(none_of(&known.map(|(name, _)| name))) } else { Ok(chosen) }
}

/// `tls-protocols`.
pub fn versions(list: &str) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let mut chosen = Vec::new();
    for word in if list.is_empty() { "TLSv1.2 TLSv1.3" } else { list }.split_whitespace() {
        match word.to_ascii_lowercase().as_str() {
            "tlsv1.2" => chosen.push(&TLS12),
            "tlsv1.3" => chosen.push(&TLS13),
            "tlsv1" | "tlsv1.1" => log::warn!("tls-protocols names {word}, which is never offered"),
            _ => return Err(format!("'{word}' is none of TLSv1, TLSv1.1, TLSv1.2 and TLSv1.3")),
        }
    }
    if chosen.is_empty() { Err(none_of(&["TLSv1.2", "TLSv1.3"])) } else { Ok(chosen) }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn cipher_lists_choose_what_openssl_chooses() {
        let ours: Vec<_> = Cipher::all().iter().map(|cipher| cipher.name).collect();
        let groups = [EVERY_SUITE, ECDSA, RSA, AES_256, AES_128, CHACHA].concat();
        let others = ["RSA", "SHA256", "SHA384", "MEDIUM", "kRSA", "DHE", "aNULL", "AESCCM"];
        let exclusions = groups.iter().chain(&others).filter(|&&word| word != "DEFAULT");
        let lists = [
            "DEFAULT:!MEDIUM",
            "EECDH+AESGCM:EDH+AESGCM",
            "ECDHE-RSA-AES128-GCM-SHA256,AES256-SHA ECDHE-ECDSA-CHACHA20-POLY1305",
            "HIGH:+AES256:-CHACHA20:CHACHA20+aRSA",
            "ALL:!AES128:AES128",
            "AES128:AES256:@STRENGTH:@SECLEVEL=2",
            "AES256-SHA",
        ];
        for list in exclusions.map(|word| format!("ALL:!{word}")).chain(lists.map(String::from)) {
            let output = Command::new("openssl").args(["ciphers", &list]).output();
            let output = String::from_utf8(output.expect("openssl is installed").stdout).unwrap();
            let theirs: Vec<_> = output.trim().split(':').filter(|it| ours.contains(it)).collect();
            let chosen = choose(&list).unwrap_or_default();
            assert_eq!(Vec::from_iter(chosen.iter().map(|cipher| cipher.name)), theirs, "{list}");
        }
    }
}
