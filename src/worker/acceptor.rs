//! The thread that accepts connections, and decides whether each is served and by which thread.
//!
//! It has no shard, so no command can keep a new client waiting. Nor could the shard threads share
//! the work: io_uring wakes only one of them for a connection, which may be the one that is busy.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use shardis_shard::ShardId;
use socket2::Socket;

use crate::base::clock::{self, TICK_NS};
use crate::base::os;
use crate::engine::ordering::{Coordinator, Notice, Sender};
use crate::io::net::{self, Listener, Role};
use crate::state::clients::{MovingConnection, Session};
use crate::state::stats::Counter;

const TICK: Duration = Duration::from_nanos(TICK_NS);
/// A thread that has been inside one job for this long gets no new connection.
const STALLED_NS: u64 = 10_000_000;
/// So that one listener's flood leaves the others their turn.
const ACCEPTS_IN_A_ROW_MAX: usize = 64;

const TOO_MANY: &str = "-ERR max number of clients reached\r\n";
const PROTECTED: &str = "-DENIED Redis is running in protected mode because protected mode is enabled and no \
    password is set for the default user. Shardis then serves only loopback and its Unix socket. To serve this \
    address, set a password with 'requirepass' or, on a trusted network, set 'protected-mode no': in the config \
    file, on the command line, or with CONFIG SET from the server's own host.\r\n";

pub fn run(coordinator: &'static Coordinator) -> ! {
    let (core, mut sender) = (coordinator.core, Sender::new(coordinator, None));
    loop {
        let listeners = core.listeners.all();
        let sockets = Vec::from_iter(listeners.iter().map(|listener| listener.socket.as_fd()));
        let readable = os::await_readable(&sockets, TICK);
        if readable.is_empty() {
            core.memory.tidy_up(true);
        }
        for index in readable {
            match accept_waiting(&listeners[index], &mut sender) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                // It has been closed.
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {}
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                // We are most likely out of descriptors, and trying again at once would spin.
                Err(error) => {
                    log::warn!("Cannot accept a connection: {error}");
                    std::thread::sleep(TICK);
                }
                Ok(()) => {}
            }
        }
    }
}

fn accept_waiting(listener: &Listener, sender: &mut Sender) -> io::Result<()> {
    let counters = &sender.coordinator.core.stats.acceptor;
    for _ in 0..ACCEPTS_IN_A_ROW_MAX {
        let (socket, _) = listener.socket.accept()?;
        match admit(sender.coordinator, socket, listener.role) {
            Some((moving, thread)) => {
                counters.add(Counter::ConnectionsReceived, 1);
                sender.notify(thread, Notice::Connection(Box::new(moving)));
                sender.wake_receivers();
            }
            None => counters.add(Counter::ConnectionsRejected, 1),
        }
    }
    Ok(())
}

/// Registers a client and picks its thread, or tells it why not and closes it.
fn admit(
    coordinator: &Coordinator,
    socket: Socket,
    role: Role,
) -> Option<(MovingConnection, ShardId)> {
    let (core, config) = (coordinator.core, &coordinator.core.config());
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
    let now_ns = clock::monotonic_ns();
    let is_stalled = |thread| coordinator.progress(thread).job_ns(now_ns) > STALLED_NS;
    let (client, thread) = core.clients.add(endpoints, is_stalled);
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
