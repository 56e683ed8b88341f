//! How this server judges the other end: by its chain of trust alone, as Redis does. Replicas and
//! cluster nodes know each other by address, which certificates seldom name.
//!
//! rustls looks at no date of an authority, so it is given only those that are valid at the time.

use std::ops::Range;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};

use super::authorities::Authorities;
use super::certificate::Side;
use super::signatures::ALGORITHMS;
use crate::base::lock::Mutex;

/// The authorities as they stand during one period.
#[derive(Debug)]
struct Anchors {
    period: Range<u64>,
    of_servers: RootCertStore,
    /// `None` if no authority vouches for clients.
    of_clients: Option<Arc<dyn ClientCertVerifier>>,
}

impl Anchors {
    fn at(now: UnixTime, authorities: &Authorities, provider: &Arc<CryptoProvider>) -> Arc<Self> {
        if let count @ 1.. = authorities.count_out_of_date(now) {
            log::warn!(
                "{count} of the TLS authorities are expired or not yet valid, and so not trusted"
            );
        }
        let roots = Arc::new(authorities.trusted(Side::Client, now));
        Arc::new(Self {
            period: authorities.steady_period(now),
            of_servers: authorities.trusted(Side::Server, now),
            of_clients: WebPkiClientVerifier::builder_with_provider(roots, provider.clone())
                .build()
                .ok(),
        })
    }
}

#[derive(Debug)]
pub struct Trust {
    authorities: Authorities,
    /// Told to clients, so that they can choose a certificate.
    names: Vec<DistinguishedName>,
    provider: Arc<CryptoProvider>,
    anchors: Mutex<Arc<Anchors>>,
}

impl Trust {
    pub fn new(authorities: Authorities, provider: Arc<CryptoProvider>) -> Self {
        let names = authorities.subjects().map(DistinguishedName::in_sequence).collect();
        let anchors = Mutex::new(Anchors::at(UnixTime::now(), &authorities, &provider));
        Self { authorities, names, provider, anchors }
    }

    /// `None` if there is no authority to check clients by.
    pub fn client_verifier(
        self: &Arc<Self>,
        is_mandatory: bool,
    ) -> Option<Arc<dyn ClientCertVerifier>> {
        let verifier = ClientVerifier { trust: self.clone(), is_mandatory };
        (!self.authorities.is_empty()).then(|| Arc::new(verifier) as _)
    }

    fn anchors(&self, now: UnixTime) -> Arc<Anchors> {
        let mut anchors = self.anchors.lock();
        if !anchors.period.contains(&now.as_secs()) {
            *anchors = Anchors::at(now, &self.authorities, &self.provider);
        }
        anchors.clone()
    }

    /// A peer cannot bring back an authority that is barred here by showing it as an intermediate.
    fn unbarred<'a>(&self, shown: &[CertificateDer<'a>], side: Side) -> Vec<CertificateDer<'a>> {
        shown.iter().filter(|it| !self.authorities.bars(it, side)).cloned().collect()
    }
}

/// The methods that rustls's two kinds of verifier have in common.
macro_rules! verify_handshake_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls12_signature(message, certificate, signed, &ALGORITHMS)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(message, certificate, signed, &ALGORITHMS)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            ALGORITHMS.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        _name: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        verify_server_cert_signed_by_trust_anchor(
            &ParsedCertificate::try_from(certificate)?,
            &self.anchors(now).of_servers,
            &self.unbarred(intermediates, Side::Server),
            now,
            ALGORITHMS.all,
        )
        .map(|()| ServerCertVerified::assertion())
    }

    verify_handshake_signatures!();
}

#[derive(Debug)]
struct ClientVerifier {
    trust: Arc<Trust>,
    is_mandatory: bool,
}

impl ClientCertVerifier for ClientVerifier {
    fn client_auth_mandatory(&self) -> bool {
        self.is_mandatory
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.trust.names
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let anchors = self.trust.anchors(now);
        let verifier = anchors.of_clients.as_ref().ok_or(CertificateError::UnknownIssuer)?;
        verifier.verify_client_cert(
            certificate,
            &self.trust.unbarred(intermediates, Side::Client),
            now,
        )
    }

    verify_handshake_signatures!();
}
