//! Decides whether a socket that has been accepted is served, and by which thread.

use shardis_shard::ShardId;
use socket2::Socket;

use crate::config::Config;
use crate::engine::core::Core;
use crate::io::net::{self, Role};
use crate::state::clients::{MovingConnection, Session};

const TOO_MANY: &str = "-ERR max number of clients reached\r\n";
const PROTECTED: &str = "-DENIED Redis is running in protected mode because protected mode is enabled and no \
    password is set for the default user. Shardis then serves only loopback and its Unix socket. To serve this \
    address, set a password with 'requirepass' or, on a trusted network, set 'protected-mode no': in the config \
    file, on the command line, or with CONFIG SET from the server's own host.\r\n";

/// Registers a client and picks its thread, or tells it why not and closes it.
pub fn admit(
    core: &Core,
    config: &Config,
    socket: Socket,
    role: Role,
) -> Option<(MovingConnection, ShardId)> {
    let endpoints = net::prepare(&socket, config, role)
        .inspect_err(|error| log::debug!("Dropped a new connection: {error}"))
        .ok()?;
    let users = core.users.get();
    let is_outsider = core.is_protected() && !endpoints.is_local;
    let tls = match role {
        _ if core.clients.count() >= config.maxclients => return refuse(&socket, role, TOO_MANY),
        Role::Tls => {
            let mut channel = core.tls()?.accept().ok()?;
            channel.refusal = is_outsider.then_some(PROTECTED);
            Some(Box::new(channel))
        }
        _ if is_outsider => return refuse(&socket, role, PROTECTED),
        _ => None,
    };
    let (client, thread) = core.clients.add(endpoints);
    let session = Session::new(client, users.default_user().is_open());
    Some((MovingConnection { socket, session, input: Vec::new(), output: Vec::new(), tls }, thread))
}

fn refuse<T>(socket: &Socket, role: Role, refusal: &str) -> Option<T> {
    if role != Role::Tls {
        // The line fits a new socket's buffer; if the client has gone, there is no one to tell.
        _ = socket.send_with_flags(refusal.as_bytes(), libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
    }
    None
}
