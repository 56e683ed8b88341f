//! TLS, by rustls: from the `tls-*` settings to a [`Context`], and a connection's [`Channel`].
//!
//! See docs/tls.md.

mod authorities;
mod certificate;
mod channel;
mod ciphers;
mod context;
mod credentials;
mod peer;
mod sessions;
mod signatures;

pub use channel::{Channel, Inflow};
pub use context::{Context, load_if_used};
