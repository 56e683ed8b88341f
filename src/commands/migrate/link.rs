//! MIGRATE's blocking connections to other servers, and the cache that keeps them between calls.
//!
//! A link is out of the cache while it is used, so two shards never share one. It goes back only
//! when every request has had its reply.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use rustls::ClientConnection;

use crate::base::lock::{Mutex, MutexGuard};
use crate::io::tls::Context;

const CACHED_MAX: usize = 64;
const IDLE_TIME_MAX: Duration = Duration::from_secs(10);
const REPLY_LEN_MAX: u64 = 1024;

/// Links with the time of their last use, oldest first.
static CACHE: Mutex<Vec<(Link, Instant)>> = Mutex::new(Vec::new());

fn cache() -> MutexGuard<'static, Vec<(Link, Instant)>> {
    CACHE.lock()
}

pub fn cached_links() -> usize {
    cache().len()
}

pub fn close_idle_links() {
    cache().retain(|(_, used)| used.elapsed() < IDLE_TIME_MAX);
}

#[derive(Clone, PartialEq, Eq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

struct Stream {
    socket: TcpStream,
    tls: Option<ClientConnection>,
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => rustls::Stream::new(tls, &mut self.socket).read(buffer),
            None => self.socket.read(buffer),
        }
    }
}

pub struct Link {
    address: Address,
    socket: BufReader<Stream>,
    /// The database that the other side is known to have selected.
    pub selected: Option<i64>,
}

impl Link {
    pub fn from_cache(address: &Address) -> Option<Self> {
        let mut cache = cache();
        let place = cache.iter().rposition(|(link, _)| link.address == *address)?;
        Some(cache.remove(place).0)
    }

    pub fn connect(address: &Address, timeout: Duration, tls: Option<&Context>) -> Option<Self> {
        let mut candidates = (address.host.as_str(), address.port).to_socket_addrs().ok()?;
        let socket = candidates.find_map(|each| TcpStream::connect_timeout(&each, timeout).ok())?;
        socket.set_nodelay(true).ok()?;
        let tls = tls.map(|context| context.session_with(&address.host)).transpose().ok()?;
        Some(Self {
            address: address.clone(),
            socket: BufReader::new(Stream { socket, tls }),
            selected: None,
        })
    }

    pub fn keep(self) {
        let mut cache = cache();
        if cache.len() == CACHED_MAX {
            cache.remove(0);
        }
        cache.push((self, Instant::now()));
    }

    /// `timeout` bounds each wait for the other side, here and for the replies.
    pub fn send(&mut self, requests: &[u8], timeout: Duration) -> io::Result<()> {
        let Stream { socket, tls } = self.socket.get_mut();
        socket.set_write_timeout(Some(timeout))?;
        socket.set_read_timeout(Some(timeout))?;
        let Some(tls) = tls else { return socket.write_all(requests) };
        let mut stream = rustls::Stream::new(tls, socket);
        stream.write_all(requests).and_then(|()| stream.flush())
    }

    /// Reads a status, or an error and returns its wording. Anything else is not from a server
    /// that can be trusted with a key.
    pub fn receive(&mut self) -> io::Result<Result<(), Vec<u8>>> {
        let mut line = Vec::new();
        self.socket.by_ref().take(REPLY_LEN_MAX).read_until(b'\n', &mut line)?;
        match line.strip_suffix(b"\r\n") {
            Some([b'+', ..]) => Ok(Ok(())),
            Some([b'-', wording @ ..]) => Ok(Err(wording.to_vec())),
            _ if line.is_empty() => Err(ErrorKind::UnexpectedEof.into()),
            _ => Err(ErrorKind::InvalidData.into()),
        }
    }
}
