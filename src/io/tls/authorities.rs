//! The certificates of `tls-ca-cert-file` and `tls-ca-cert-dir`: which of them are trusted at a
//! given time, and which lie between this server's own certificate and its root.

use std::collections::HashSet;
use std::ops::Range;

use rustls::RootCertStore;
use rustls::pki_types::{CertificateDer, UnixTime};

use super::certificate::{Certificate, Side};

/// The most authorities above one certificate.
const DEPTH_MAX: usize = 8;

#[derive(Debug, Default)]
pub struct Authorities(Vec<Certificate>);

impl Authorities {
    pub fn add(&mut self, certificates: Vec<Certificate>) -> Result<(), rustls::Error> {
        let mut scratch = RootCertStore::empty();
        certificates.iter().try_for_each(|it| scratch.add(it.der.clone()))?;
        self.0.extend(certificates);
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn subjects(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|it| &it.subject[..])
    }

    /// Those that vouch for `side` now. One whose issuer is here too counts only while that does,
    /// or an intermediate would outlive its root.
    pub fn trusted(&self, side: Side, now: UnixTime) -> RootCertStore {
        let (listed, mut vouching) = (HashSet::<_>::from_iter(self.subjects()), HashSet::new());
        let is_fit =
            |it: &&Certificate| it.validity.contains(&now.as_secs()) && it.may_vouch_for(side);
        let (mut left, mut roots) =
            (Vec::from_iter(self.0.iter().filter(is_fit)), RootCertStore::empty());
        for _ in 0..DEPTH_MAX {
            let is_backed = |it: &mut &Certificate| {
                it.is_self_issued()
                    || !listed.contains(&it.issuer[..])
                    || vouching.contains(&it.issuer)
            };
            let backed = Vec::from_iter(left.extract_if(.., is_backed));
            vouching.extend(backed.iter().map(|it| &it.subject));
            roots.add_parsable_certificates(backed.iter().map(|it| it.der.clone()));
        }
        roots
    }

    /// The seconds around `now` in which none begins or ceases to be valid.
    pub fn steady_period(&self, now: UnixTime) -> Range<u64> {
        let edges = || self.0.iter().flat_map(|it| [it.validity.start, it.validity.end]);
        let start = edges().filter(|&edge| edge <= now.as_secs()).max();
        start.unwrap_or(0)..edges().filter(|&edge| edge > now.as_secs()).min().unwrap_or(u64::MAX)
    }

    pub fn count_out_of_date(&self, now: UnixTime) -> usize {
        self.0.iter().filter(|it| !it.validity.contains(&now.as_secs())).count()
    }

    /// Whether this is one of them, and its trust settings bar it from vouching for `side`.
    pub fn bars(&self, certificate: &CertificateDer, side: Side) -> bool {
        self.0.iter().any(|it| !it.may_vouch_for(side) && it.der == *certificate)
    }

    /// Like OpenSSL, gives a certificate that comes alone its intermediates from among these. The
    /// root is left out, since a peer has to have it already.
    pub fn complete(&self, mut chain: Vec<Certificate>) -> Vec<CertificateDer<'static>> {
        let (is_alone, now) = (chain.len() == 1, UnixTime::now().as_secs());
        while let Some(last) = chain.last().filter(|_| is_alone && chain.len() <= DEPTH_MAX) {
            let is_new = |it: &&Certificate| chain.iter().all(|known| known.der != it.der);
            let named = self.0.iter().filter(|it| it.subject == last.issuer).filter(is_new);
            // A renewed authority often keeps its name, with the same key or another.
            let issuer = named.max_by_key(|it| {
                (last.is_signed_by(it), it.validity.contains(&now), it.validity.end)
            });
            match issuer.filter(|it| !it.is_self_issued()) {
                Some(issuer) => chain.push(issuer.clone()),
                None => break,
            }
        }
        chain.into_iter().map(|it| it.der).collect()
    }
}
