//! Sockets, threads and the process: how bytes and wake-ups travel. It knows no command.

pub mod doorbells;
pub mod http;
pub mod input;
pub mod link;
pub mod mailboxes;
pub mod net;
pub mod process;
pub mod ring;
pub mod service;
pub mod tls;
