//! TLS. CONFIG SET of any of these reads all their files again, even if no value changes.

use std::path::PathBuf;

use super::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ClientCertificates {
    Ignored,
    Required,
    /// One that is shown must be valid.
    Optional,
}

const AUTH_CLIENTS: Choice<ClientCertificates> = Choice(&[
    ("no", ClientCertificates::Ignored),
    ("yes", ClientCertificates::Required),
    ("optional", ClientCertificates::Optional),
]);

settings! {
    tls: Tls, "TLS";

    /// The TCP port for TLS; 0 for none.
    port: u16 = 0, ["tls-port"], Live, Integer(0..=65535);
    /// The server's certificate, then any intermediate ones, in PEM.
    cert_file: PathBuf = PathBuf::new(), ["tls-cert-file"], Live, Word;
    /// The server's private key in PEM.
    key_file: PathBuf = PathBuf::new(), ["tls-key-file"], Live, Word;
    /// The passphrase of that key, if it is encrypted.
    key_file_pass: Vec<u8> = Vec::new(), ["tls-key-file-pass"], Live, Word, Secret;
    /// The certificate to show when connecting to another server, if not the server's own.
    client_cert_file: PathBuf = PathBuf::new(), ["tls-client-cert-file"], Live, Word;
    /// That certificate's private key.
    client_key_file: PathBuf = PathBuf::new(), ["tls-client-key-file"], Live, Word;
    /// The passphrase of that key, if it is encrypted.
    client_key_file_pass: Vec<u8> = Vec::new(), ["tls-client-key-file-pass"], Live, Word, Secret;
    /// The authorities that vouch for clients and other servers, in PEM.
    ca_cert_file: PathBuf = PathBuf::new(), ["tls-ca-cert-file"], Live, Word;
    /// A folder of such authorities, prepared by `openssl rehash`.
    ca_cert_dir: PathBuf = PathBuf::new(), ["tls-ca-cert-dir"], Live, Word;
    /// Whether a client must show a certificate: yes, no or optional.
    auth_clients: ClientCertificates = ClientCertificates::Required, ["tls-auth-clients"], Live, AUTH_CLIENTS;
    /// TLSv1.2, TLSv1.3 or both; empty for both.
    protocols: Vec<u8> = Vec::new(), ["tls-protocols"], Live, Word;
    /// The ciphers for TLS 1.2, as an OpenSSL cipher list; empty for all.
    ciphers: Vec<u8> = Vec::new(), ["tls-ciphers"], Live, Word;
    /// The cipher suites for TLS 1.3, separated by colons; empty for all.
    ciphersuites: Vec<u8> = Vec::new(), ["tls-ciphersuites"], Live, Word;
    /// Choose a cipher by the server's order, not the client's.
    prefer_server_ciphers: bool = false, ["tls-prefer-server-ciphers"], Live, YES_NO;
    /// Has no effect, and logs that: no cipher here uses such parameters.
    dh_params_file: PathBuf = PathBuf::new(), ["tls-dh-params-file"], Live, Word;
    /// Let clients resume sessions.
    session_caching: bool = true, ["tls-session-caching"], Live, YES_NO;
    /// The most sessions to remember; 0 for no limit.
    session_cache_size: usize = 20_480, ["tls-session-cache-size"], Live, Integer(0..=INT_MAX);
    /// Seconds for which a session is remembered.
    session_cache_timeout_s: u64 = 300, ["tls-session-cache-timeout"], Live, Integer(0..=INT_MAX);
    /// Seconds that a new connection has to finish its handshake.
    handshake_timeout_s: u64 = 10, ["tls-handshake-timeout"], Live, Integer(1..=INT_MAX);
}
