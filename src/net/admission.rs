//! What happens to a socket between being accepted and being served.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use shardis_shard::ShardId;
use socket2::{SockAddr, Socket, TcpKeepalive};

use super::Role;
use crate::clients::Session;
use crate::config::Config;
use crate::monitoring::metrics;
use crate::os;
use crate::server::Server;
use crate::tls::Channel;

const TOO_MANY: &str = "-ERR max number of clients reached\r\n";
const PROTECTED: &str = "-DENIED Redis is running in protected mode because protected mode is enabled and no \
    password is set for the default user. Shardis then serves only loopback and its Unix socket. To serve this \
    address, set a password with 'requirepass' or, on a trusted network, set 'protected-mode no': in the config \
    file, on the command line, or with CONFIG SET from the server's own host.\r\n";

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

/// A connection on its way to a thread: a new one, or one that is moving.
pub struct MovingConnection {
    pub socket: Socket,
    pub session: Session,
    pub input: Vec<u8>,
    pub output: Vec<u8>,
    pub tls: Option<Box<Channel>>,
}

/// Registers a client and picks its thread, or tells it why not and closes it.
pub fn admit(
    server: &Server,
    config: &Config,
    socket: Socket,
    role: Role,
) -> Option<(MovingConnection, ShardId)> {
    let endpoints = prepare(&socket, config, role)
        .inspect_err(|error| log::debug!("Dropped a new connection: {error}"))
        .ok()?;
    let default_user = config.access.users.default_user();
    let is_outsider = config.is_protected() && !endpoints.is_local;
    let tls = match role {
        _ if server.clients.count() >= config.maxclients => return refuse(&socket, role, TOO_MANY),
        Role::Tls => {
            let mut channel = config.tls.context.as_ref()?.accept().ok()?;
            channel.refusal = is_outsider.then_some(PROTECTED);
            Some(Box::new(channel))
        }
        _ if is_outsider => return refuse(&socket, role, PROTECTED),
        _ => None,
    };
    let (client, thread) = server.clients.add(endpoints);
    let session = Session::new(client, default_user.is_open());
    Some((MovingConnection { socket, session, input: Vec::new(), output: Vec::new(), tls }, thread))
}

fn refuse<T>(socket: &Socket, role: Role, refusal: &str) -> Option<T> {
    if role != Role::Tls {
        // The line fits a new socket's buffer; if the client has gone, there is no one to tell.
        _ = socket.send_with_flags(refusal.as_bytes(), libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
    }
    None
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

fn prepare(socket: &Socket, config: &Config, role: Role) -> io::Result<Endpoints> {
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

impl Config {
    /// Whether only this host may connect.
    pub fn is_protected(&self) -> bool {
        self.protected_mode && self.access.users.default_user().takes_any_password()
    }
}

/// Raises the limit on open files to suit `maxclients`, and returns how many clients it allows.
pub fn make_room_for_clients(config: &Config) -> Result<usize, String> {
    // A ring, an eventfd and the scheduler's statistics for each shard,
    // and some for listeners and files.
    let shard_ports = if config.cluster.shard_ports_from == 0 { 0 } else { config.bind.len() };
    // Two links to each of 128 other nodes.
    let bus = if config.cluster.enabled { 256 } else { 0 };
    let reserved = 32 + bus + (3 + shard_ports) * config.shards + metrics::descriptors_max(config);
    let limit = os::raise_open_files_limit(config.maxclients + reserved);
    let limit = limit.map_err(|error| format!("cannot read the limit on open files: {error}"))?;
    let too_low = || {
        format!(
            "a limit of {limit} open files is too low. Raise it above {reserved} with `ulimit -n`."
        )
    };
    limit.checked_sub(reserved).filter(|&clients| clients > 0).ok_or_else(too_low)
}
