//! systemd's notification protocol: datagrams to the socket that `NOTIFY_SOCKET` names.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::OnceLock;

use crate::config::settings::process::Supervisor;

static ADDRESS: OnceLock<SocketAddr> = OnceLock::new();

/// Returns whether there is a supervisor to notify.
pub fn connect(supervisor: Supervisor) -> bool {
    let name = std::env::var_os("NOTIFY_SOCKET").filter(|_| supervisor != Supervisor::None);
    let address = name.map(|name| match name.as_bytes() {
        [b'@', abstract_name @ ..] => SocketAddr::from_abstract_name(abstract_name),
        _ => SocketAddr::from_pathname(name),
    });
    match address {
        Some(Ok(address)) => _ = ADDRESS.set(address),
        Some(Err(error)) => log::warn!("NOTIFY_SOCKET is not a socket's address: {error}"),
        None if supervisor == Supervisor::Systemd => {
            log::warn!("`supervised systemd` needs NOTIFY_SOCKET; give the unit Type=notify")
        }
        None => {}
    }
    is_supervised()
}

pub fn is_supervised() -> bool {
    ADDRESS.get().is_some()
}

pub fn notify(assignments: &str) {
    let send = |address| -> io::Result<_> {
        UnixDatagram::unbound()?.send_to_addr(assignments.as_bytes(), address)
    };
    if let Some(Err(error)) = ADDRESS.get().map(send) {
        log::warn!("Cannot notify systemd: {error}");
    }
}
