//! A connected socket: its options, its two ends, and how many the process may have.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use socket2::{SockAddr, Socket, TcpKeepalive};

use super::Role;
use crate::base::os;
use crate::config::Config;
use crate::io::http;

pub struct Endpoints {
    pub peer: String,
    pub local: String,
    pub is_unix: bool,
    /// Loopback or the Unix socket.
    pub is_local: bool,
    pub fd: RawFd,
    /// Of the listener that it came through.
    pub role: Role,
}

pub fn keep_alive(socket: &Socket, config: &Config) -> io::Result<()> {
    if config.tcp_keepalive > 0 {
        // The kernel takes no more than this.
        let idle = config.tcp_keepalive.min(32_767);
        let probes = TcpKeepalive::new().with_time(Duration::from_secs(idle)).with_retries(3);
        socket.set_tcp_keepalive(&probes.with_interval(Duration::from_secs((idle / 3).max(1))))?;
    }
    Ok(())
}

pub fn prepare(socket: &Socket, config: &Config, role: Role) -> io::Result<Endpoints> {
    let (local, fd) = (socket.local_addr()?, socket.as_raw_fd());
    if let Some(path) = local.as_pathname() {
        let name = format!("{}:0", path.display());
        return Ok(Endpoints {
            peer: name.clone(),
            local: name,
            is_unix: true,
            is_local: true,
            fd,
            role,
        });
    }
    socket.set_tcp_nodelay(true)?;
    keep_alive(socket, config)?;
    let inet = |address: SockAddr| address.as_socket().ok_or(io::ErrorKind::Unsupported);
    let (peer, local) = (inet(socket.peer_addr()?)?, inet(local)?);
    Ok(Endpoints::between(peer, local, fd, role))
}

impl Endpoints {
    pub fn between(peer: SocketAddr, local: SocketAddr, fd: RawFd, role: Role) -> Self {
        let is_local = peer.ip().is_loopback();
        Self {
            peer: peer.to_string(),
            local: local.to_string(),
            is_unix: false,
            is_local,
            fd,
            role,
        }
    }
}

/// Raises the limit on open files to suit `maxclients`, and returns how many clients it allows.
pub fn make_room_for_clients(config: &Config) -> Result<usize, String> {
    // A ring, an eventfd and the scheduler's statistics for each shard,
    // and some for listeners and files.
    let shard_ports = if config.cluster.shard_ports_from == 0 { 0 } else { config.bind.len() };
    // Two links to each of 128 other nodes.
    let bus = if config.cluster.enabled { 256 } else { 0 };
    // Each address has a listener, its connections, and one that is about to replace the oldest.
    let metrics = config.metrics_addresses().len() * (http::CONNECTIONS_MAX + 2);
    let reserved = 32 + bus + (3 + shard_ports) * config.shards + metrics;
    let limit = os::raise_open_files_limit(config.maxclients + reserved);
    let limit = limit.map_err(|error| format!("cannot read the limit on open files: {error}"))?;
    let too_low = || {
        format!(
            "a limit of {limit} open files is too low. Raise it above {reserved} with `ulimit -n`."
        )
    };
    limit.checked_sub(reserved).filter(|&clients| clients > 0).ok_or_else(too_low)
}
