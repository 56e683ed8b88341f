//! A connection between servers, plain or TLS, on the service executor.
//!
//! One task may read while another writes. A read can be dropped unfinished; a write cannot.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, RawFd};
use std::pin::Pin;
use std::task::{Poll, ready};
use std::time::Duration;

use futures_lite::{AsyncRead, AsyncWrite};
use glommio::net::TcpStream;
use socket2::{Domain, SockRef, Socket, Type};

use crate::config::Config;
use crate::io::input::Source;
use crate::io::net;
use crate::io::service::blocking;
use crate::io::tls::{Channel, Context, Inflow};

const READ_BYTES: usize = 256 << 10;
const CONNECT_POLL: Duration = Duration::from_millis(10);

thread_local! {
    /// A read is over within one poll, so all links can share this.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; READ_BYTES]);
}

pub struct Link {
    stream: RefCell<TcpStream>,
    tls: Option<RefCell<Channel>>,
    /// Plaintext that came with the end of the handshake.
    early: RefCell<Vec<u8>>,
}

impl Link {
    /// Takes over a connection, with its TLS if it has any.
    pub fn adopt(socket: Socket, tls: Option<Channel>) -> Self {
        Self::new(into_stream(socket), tls)
    }

    /// For a connection that the service executor has accepted.
    pub fn new(stream: TcpStream, tls: Option<Channel>) -> Self {
        Self { stream: stream.into(), tls: tls.map(RefCell::new), early: RefCell::default() }
    }

    /// Tries each of the host's addresses in turn, from `bind-source-addr` if that is set.
    pub async fn connect(
        host: &str,
        port: u16,
        config: &Config,
        tls: Option<&Context>,
    ) -> io::Result<Self> {
        let mut connected = Err(io::ErrorKind::AddrNotAvailable.into());
        for address in resolve(host, port).await? {
            connected = match config.bind_source_addr.as_str() {
                "" => TcpStream::connect(address).await.map_err(io::Error::from),
                source => connect_from(source, address).await.map(into_stream),
            };
            if connected.is_ok() {
                break;
            }
        }
        let channel = tls.map(|tls| tls.connect(host)).transpose().map_err(io::Error::other)?;
        let link = Self::new(connected?, channel);
        link.set_nodelay(true);
        link.handshake().await.map(|()| link)
    }

    /// For a TLS link that has yet to make one.
    pub async fn handshake(&self) -> io::Result<()> {
        while self.tls.as_ref().is_some_and(|tls| tls.borrow().is_handshaking()) {
            self.write_all(&[]).await?;
            let mut early = self.early.take();
            if !self.receive(&mut early).await? {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            self.early.replace(early);
        }
        self.write_all(&[]).await
    }

    /// It fails only on a socket that is not TCP.
    pub fn set_nodelay(&self, is_on: bool) {
        _ = self.stream.borrow().set_nodelay(is_on);
    }

    /// Applies `tcp-keepalive`, which a connection that was accepted has already.
    pub fn keep_alive(&self, config: &Config) -> io::Result<()> {
        // SAFETY: The stream keeps the descriptor open for as long as `self` is borrowed.
        let fd = unsafe { BorrowedFd::borrow_raw(self.fd()) };
        net::keep_alive(&SockRef::from(&fd), config)
    }

    /// The other end's address, then ours.
    pub fn addresses(&self) -> io::Result<(SocketAddr, SocketAddr)> {
        let stream = self.stream.borrow();
        Ok((stream.peer_addr()?, stream.local_addr()?))
    }

    pub fn fd(&self) -> RawFd {
        self.stream.borrow().as_raw_fd()
    }

    /// Appends what comes next, and returns its length: zero once the other end has closed.
    pub async fn read(&self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let start = buffer.len();
        buffer.append(&mut self.early.borrow_mut());
        while buffer.len() == start && self.receive(buffer).await? {}
        Ok(buffer.len() - start)
    }

    /// Returns whether more may come.
    async fn receive(&self, buffer: &mut Vec<u8>) -> io::Result<bool> {
        poll_fn(|context| {
            SCRATCH.with_borrow_mut(|scratch| {
                let len =
                    ready!(Pin::new(&mut *self.stream.borrow_mut()).poll_read(context, scratch))?;
                let mut deliver = |bytes: &[u8]| buffer.extend_from_slice(bytes);
                let Some(tls) = &self.tls else {
                    deliver(&scratch[..len]);
                    return Poll::Ready(Ok(len > 0));
                };
                let inflow = tls.borrow_mut().decrypt(&scratch[..len], deliver)?;
                Poll::Ready(Ok(len > 0 && inflow == Inflow::Open))
            })
        })
        .await
    }

    pub async fn write_all(&self, bytes: &[u8]) -> io::Result<()> {
        let Some(tls) = &self.tls else { return self.send(bytes).await };
        let mut plaintext = bytes.to_vec();
        while !plaintext.is_empty() || tls.borrow().wants_to_send() {
            let records = tls.borrow_mut().encrypt(&mut plaintext);
            self.send(&records).await?;
        }
        Ok(())
    }

    async fn send(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let send = |context: &mut std::task::Context| {
                Pin::new(&mut *self.stream.borrow_mut()).poll_write(context, bytes)
            };
            bytes = &bytes[poll_fn(send).await?..];
        }
        Ok(())
    }
}

fn into_stream(socket: Socket) -> TcpStream {
    // SAFETY: The descriptor is ours to give. glommio only receives from it and sends to it,
    // which suits a Unix socket as well.
    unsafe { TcpStream::from_raw_fd(socket.into_raw_fd()) }
}

async fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(vec![(address, port).into()]);
    }
    let name = (host.to_owned(), port);
    blocking(move || name.to_socket_addrs().map(Vec::from_iter)).await
}

/// glommio can neither bind before it connects nor wait for another's connect, so this looks.
async fn connect_from(source: &str, target: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(target), Type::STREAM.nonblocking(), None)?;
    let bound = resolve(source, 0).await.and_then(|sources| {
        let alike = sources.into_iter().find(|it| it.is_ipv4() == target.is_ipv4());
        socket.bind(&alike.ok_or(io::ErrorKind::AddrNotAvailable)?.into())
    });
    bound.map_err(|error| io::Error::other(format!("bind-source-addr {source}: {error}")))?;
    match socket.connect(&target.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
        _ => {}
    }
    while socket.peer_addr().is_err() {
        socket.take_error()?.map_or(Ok(()), Err)?;
        glommio::timer::sleep(CONNECT_POLL).await;
    }
    socket.set_nonblocking(false).map(|()| socket)
}

impl Source for &Link {
    async fn read_into(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        self.read(buffer).await
    }
}
