//! TLS, as seen by a rustls client and by OpenSSL's.

mod authority;
mod chains;
mod settings;
mod traffic;

pub use authority::{Authority, TlsClient};
