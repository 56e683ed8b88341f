//! The listening sockets.

use std::fmt::{self, Display};
use std::fs::{self, Permissions};
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};

use crate::config::Config;

#[derive(Default)]
pub struct Listeners {
    pub sockets: Vec<Socket>,
    names: Vec<String>,
    unix_path: Option<PathBuf>,
}

impl Listeners {
    pub fn bind(config: &Config) -> Result<Self, String> {
        let mut listeners = Self::default();
        for address in config.bind.iter().filter(|_| config.port != 0) {
            let bound =
                address.resolve().map(|ip| SocketAddr::new(ip, config.port)).and_then(|address| {
                    Ok((patiently(|| listen_tcp(address, config.tcp_backlog))?, address))
                });
            match bound {
                Ok((socket, address)) => listeners.add(socket, address.to_string()),
                Err(error) if address.optional && error.kind() != io::ErrorKind::AddrInUse => {
                    log::warn!("Not listening on {address}: {error}");
                }
                Err(error) => {
                    return Err(explain(
                        &format!("{address} port {}", config.port),
                        "`port` or `bind`",
                        &error,
                    ));
                }
            }
        }
        if !config.unixsocket.as_os_str().is_empty() {
            let name = config.unixsocket.display().to_string();
            let socket = patiently(|| {
                listen_unix(&config.unixsocket, config.unixsocketperm, config.tcp_backlog)
            });
            listeners.add(socket.map_err(|error| explain(&name, "`unixsocket`", &error))?, name);
            listeners.unix_path = Some(config.unixsocket.clone());
        }
        if listeners.sockets.is_empty() {
            return Err(
                "there is nothing to listen on. Set `port` and `bind`, or `unixsocket`.".into()
            );
        }
        Ok(listeners)
    }

    fn add(&mut self, socket: Socket, name: String) {
        self.sockets.push(socket);
        self.names.push(name);
    }

    /// Frees the addresses for a successor. The process is about to end, so failures do not matter.
    pub fn close(&self) {
        self.sockets.iter().for_each(|socket| _ = socket.shutdown(Shutdown::Both));
        self.unix_path.iter().for_each(|path| _ = fs::remove_file(path));
    }
}

impl Display for Listeners {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.names.join(", "))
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

/// The kernel frees a killed server's rings, and so its listeners, a moment after it has gone.
fn patiently(listen: impl Fn() -> io::Result<Socket>) -> io::Result<Socket> {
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

fn listen_tcp(address: SocketAddr, backlog: i32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    Ok(socket)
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
    Ok(socket)
}
