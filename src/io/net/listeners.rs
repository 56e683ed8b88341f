//! The listening sockets.
//!
//! CONFIG SET replaces them in two steps: [`Listeners::plan`] opens what is new beside what is
//! open, so that a failure changes nothing, and [`Listeners::install`] closes what is left over.
//! The thread that accepts looks for new ones ten times a second.

use std::fmt::{self, Display};
use std::fs::{self, Permissions};
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use shardis_shard::ShardId;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::base::lock::{Mutex, MutexGuard};
use crate::config::Config;
use crate::config::formats::BindAddress;

/// What a listener's connections are for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// `port` or `unixsocket`.
    Main,
    /// `tls-port`.
    Tls,
    /// A shard's own port. Its connections stay on that shard's thread.
    Shard(ShardId),
}

impl Role {
    pub fn shard(self) -> Option<ShardId> {
        if let Self::Shard(shard) = self { Some(shard) } else { None }
    }

    fn setting(self) -> &'static str {
        match self {
            Self::Main => "port",
            Self::Tls => "tls-port",
            Self::Shard(_) => "shard-ports-from",
        }
    }
}

/// The TCP ports to listen on at each address of `bind`. The last may be past the highest port.
fn ports(config: &Config) -> Vec<(usize, Role)> {
    let first = usize::from(config.cluster.shard_ports_from);
    let shard_count = if first == 0 { 0 } else { config.shards };
    let shards = (0..shard_count).map(|index| (first + index, Role::Shard(ShardId::new(index))));
    let others = [(config.port, Role::Main), (config.tls.port, Role::Tls)];
    let others = others.into_iter().filter(|&(port, _)| port != 0);
    others.map(|(port, role)| (port.into(), role)).chain(shards).collect()
}

fn checked_ports(config: &Config) -> Result<Vec<(u16, Role)>, String> {
    let mut checked: Vec<(u16, Role)> = Vec::new();
    for (port, role) in ports(config) {
        let setting = role.setting();
        let port = u16::try_from(port)
            .map_err(|_| format!("there is no port {port}. Lower `{setting}`."))?;
        if let Some((_, other)) = checked.iter().find(|earlier| earlier.0 == port) {
            return Err(format!(
                "port {port} is already in use by `{}`. Change `{setting}`.",
                other.setting()
            ));
        }
        checked.push((port, role));
    }
    Ok(checked)
}

#[derive(Clone, PartialEq, Eq)]
enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

pub struct Listener {
    pub socket: Socket,
    pub role: Role,
    address: Address,
}

impl Listener {
    /// Wakes the thread that accepts, and frees the address. No one waits to hear of a failure.
    fn close(&self) {
        _ = self.socket.shutdown(Shutdown::Both);
        if let Address::Unix(path) = &self.address {
            _ = fs::remove_file(path);
        }
    }

    /// Whether the kernel would refuse `other` because this one covers it, or the other way round.
    fn overlaps(&self, other: SocketAddr) -> bool {
        matches!(self.address, Address::Tcp(own) if own.port() == other.port()
            && own.is_ipv4() == other.is_ipv4()
            && own.ip().is_unspecified() != other.ip().is_unspecified())
    }
}

pub type Plan = Vec<Arc<Listener>>;

#[derive(Default)]
pub struct Listeners(Mutex<Plan>);

impl Listeners {
    pub fn bind(config: &Config) -> Result<Self, String> {
        let mut plan = plan_tcp(config, &[], patiently)?;
        if !config.unixsocket.as_os_str().is_empty() {
            let path = &config.unixsocket;
            let socket =
                patiently(&|| listen_unix(path, config.unixsocketperm, config.tcp_backlog))
                    .map_err(|error| {
                        explain(&path.display().to_string(), "`unixsocket`", &error)
                    })?;
            // `dir` may change before it is removed.
            let address = Address::Unix(config.dir.join(path));
            plan.push(Arc::new(Listener { socket, role: Role::Main, address }));
        }
        Ok(Self(Mutex::new(at_least_one(plan)?)))
    }

    fn open(&self) -> MutexGuard<'_, Plan> {
        self.0.lock()
    }

    pub fn would_change(old: &Config, new: &Config) -> bool {
        old.bind != new.bind || ports(old) != ports(new)
    }

    pub fn plan(&self, config: &Config) -> Result<Plan, String> {
        let open = self.all();
        let mut plan = plan_tcp(config, &open, |listen| listen())?;
        plan.extend(open.into_iter().filter(|kept| matches!(kept.address, Address::Unix(_))));
        at_least_one(plan)
    }

    pub fn install(&self, plan: &Plan) {
        for earlier in std::mem::replace(&mut *self.open(), plan.clone()) {
            if !plan.iter().any(|kept| Arc::ptr_eq(kept, &earlier)) {
                earlier.close();
            }
        }
    }

    pub fn all(&self) -> Plan {
        self.open().clone()
    }

    /// Frees the addresses for a successor.
    pub fn close(&self) {
        self.install(&Plan::new());
    }
}

impl Display for Listeners {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let name = |listener: &Arc<Listener>| match &listener.address {
            Address::Tcp(address) => address.to_string(),
            Address::Unix(path) => path.display().to_string(),
        };
        formatter.write_str(&self.open().iter().map(name).collect::<Vec<_>>().join(", "))
    }
}

fn at_least_one(plan: Plan) -> Result<Plan, String> {
    let nothing = "there is nothing to listen on. Set `port` and `bind`, or `unixsocket`.";
    if plan.is_empty() { Err(nothing.into()) } else { Ok(plan) }
}

type Listen<'a> = &'a dyn Fn() -> io::Result<Socket>;

/// Keeps those of `open` that are still wanted.
fn plan_tcp(
    config: &Config,
    open: &[Arc<Listener>],
    attempt: fn(Listen) -> io::Result<Socket>,
) -> Result<Plan, String> {
    let mut plan = Plan::new();
    for (port, role) in checked_ports(config)? {
        let setting = role.setting();
        for host in &config.bind {
            let listener = host.resolve().and_then(|ip| {
                let address = SocketAddr::new(ip, port);
                if plan.iter().any(|earlier| earlier.overlaps(address)) {
                    return Err(io::ErrorKind::AddrInUse.into());
                }
                if let Some(kept) =
                    open.iter().find(|old| old.address == Address::Tcp(address) && old.role == role)
                {
                    return Ok(kept.clone());
                }
                let rivals: Vec<_> = open.iter().filter(|old| old.overlaps(address)).collect();
                let socket = attempt(&|| listen_beside(&rivals, address, config))?;
                socket.set_nonblocking(true)?;
                Ok(Arc::new(Listener { socket, role, address: Address::Tcp(address) }))
            });
            plan.extend(unless_optional(host, port, &format!("`{setting}` or `bind`"), listener)?);
        }
    }
    Ok(plan)
}

/// For a port that the service executor serves. `settings` names those that choose it.
pub fn listen_for_service(
    hosts: &[BindAddress],
    port: u16,
    settings: &str,
    config: &Config,
) -> Result<Vec<(Socket, SocketAddr)>, String> {
    let listen = |host: &BindAddress| {
        let address = SocketAddr::new(host.resolve()?, port);
        Ok((patiently(&|| listen_beside(&[], address, config))?, address))
    };
    let attempts = hosts.iter().map(|host| unless_optional(host, port, settings, listen(host)));
    attempts.filter_map(Result::transpose).collect()
}

/// A failure to listen, explained, unless the host may be missing.
fn unless_optional<T>(
    host: &BindAddress,
    port: u16,
    settings: &str,
    attempt: io::Result<T>,
) -> Result<Option<T>, String> {
    match attempt {
        Ok(listener) => Ok(Some(listener)),
        Err(error) if host.optional && error.kind() != io::ErrorKind::AddrInUse => {
            log::warn!("Not listening on {host} port {port}: {error}");
            Ok(None)
        }
        Err(error) => Err(explain(&format!("{host} port {port}"), settings, &error)),
    }
}

fn explain(address: &str, settings: &str, error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::AddrInUse => format!(
            "{address} is already in use. Stop the process that has it, or change {settings}."
        ),
        _ => format!("cannot listen on {address}: {error}. Check {settings}."),
    }
}

/// The kernel frees a killed server's sockets a moment after it has gone.
fn patiently(listen: Listen) -> io::Result<Socket> {
    for _ in 0..50 {
        match listen() {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                std::thread::sleep(Duration::from_millis(20))
            }
            result => return result,
        }
    }
    listen()
}

/// Shares the port with our own `rivals`, only for as long as it takes to start listening.
fn listen_beside(
    rivals: &[&Arc<Listener>],
    address: SocketAddr,
    config: &Config,
) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    if config.socket_mark_id != 0 {
        socket.set_mark(config.socket_mark_id)?;
    }
    socket.set_reuse_address(true)?;
    let share = |shared| {
        rivals.iter().try_for_each(|rival| {
            rival.socket.set_reuse_port(shared).and(socket.set_reuse_port(shared))
        })
    };
    let listening = share(true)
        .and_then(|()| socket.bind(&address.into()))
        .and_then(|()| socket.listen(config.tcp_backlog));
    share(false).and(listening).map(|()| socket)
}

fn listen_unix(path: &Path, mode: u32, backlog: i32) -> io::Result<Socket> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    if is_socket
        && UnixStream::connect(path)
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    if mode != 0 {
        fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    socket.listen(backlog)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}
