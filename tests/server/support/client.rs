//! A blocking client. Every read and write gives up after [`PATIENCE`], so no test hangs.

use std::io::{self, BufReader, ErrorKind, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::Path;

use socket2::Socket;

use super::{PATIENCE, Request, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Resp2,
    Resp3,
}

pub struct Client {
    socket: BufReader<Socket>,
}

impl Client {
    pub fn connect(address: impl Into<SocketAddr>) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&address.into(), PATIENCE)?;
        stream.set_nodelay(true)?;
        Self::over(stream.into())
    }

    pub fn connect_unix(path: &Path) -> io::Result<Self> {
        Self::over(UnixStream::connect(path)?.into())
    }

    pub fn over(socket: Socket) -> io::Result<Self> {
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { socket: BufReader::new(socket) })
    }

    /// Switches a fresh connection to `protocol`.
    pub fn speaking(mut self, protocol: Protocol) -> Self {
        if protocol == Protocol::Resp3 {
            assert_eq!(self.call("HELLO 3").field("proto"), &Value::Int(3));
        }
        self
    }

    pub fn socket(&self) -> &Socket {
        self.socket.get_ref()
    }

    #[track_caller]
    pub fn call(&mut self, request: impl Into<Request>) -> Value {
        let request = request.into();
        match self.try_send_raw(&request.encode()).and_then(|()| self.try_read()) {
            Ok(reply) => reply,
            Err(error) => panic!("no reply to {request:?}: {error}"),
        }
    }

    /// Runs a command that must answer `+OK`.
    #[track_caller]
    pub fn ok(&mut self, request: impl Into<Request>) {
        let request = request.into();
        assert_eq!(self.call(&request), Value::ok(), "{request:?}");
    }

    /// Writes all of `requests` at once, then reads their replies.
    #[track_caller]
    pub fn pipeline(&mut self, requests: impl IntoIterator<Item: Into<Request>>) -> Vec<Value> {
        let count = self.send_all(requests);
        (0..count).map(|_| self.read()).collect()
    }

    #[track_caller]
    pub fn send(&mut self, request: impl Into<Request>) {
        self.send_all([request]);
    }

    /// Writes all of `requests` at once and returns their number.
    #[track_caller]
    pub fn send_all(&mut self, requests: impl IntoIterator<Item: Into<Request>>) -> usize {
        let encoded: Vec<_> = requests.into_iter().map(|request| request.into().encode()).collect();
        self.send_raw(&encoded.concat());
        encoded.len()
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.try_send_raw(bytes).expect("the server should take a request");
    }

    pub fn try_send_raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.socket.get_mut().write_all(bytes)
    }

    #[track_caller]
    pub fn read(&mut self) -> Value {
        self.try_read().expect("the server should reply")
    }

    pub fn try_read(&mut self) -> io::Result<Value> {
        Value::read(&mut self.socket)
    }

    /// The next reply, or `None` if the server closes the connection instead.
    #[track_caller]
    pub fn read_unless_closed(&mut self) -> Option<Value> {
        match self.try_read() {
            Ok(reply) => Some(reply),
            Err(error) => match error.kind() {
                ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => None,
                _ => panic!("the server neither replied nor closed the connection: {error}"),
            },
        }
    }

    /// Every remaining reply. The server must then close the connection.
    #[track_caller]
    pub fn read_until_closed(&mut self) -> Vec<Value> {
        std::iter::from_fn(|| self.read_unless_closed()).collect()
    }

    /// Every reply and message that comes before the answer to a PING sent now.
    #[track_caller]
    pub fn drain(&mut self) -> Vec<Value> {
        const MARK: &str = "drained";
        self.send(request!["PING", MARK]);
        let answers = [Value::bulk(MARK), Value::bulks(["pong", MARK])];
        std::iter::repeat_with(|| self.read())
            .take_while(|value| !answers.contains(value))
            .collect()
    }

    /// Half-closes the connection: replies can still be read.
    pub fn finish_sending(&mut self) {
        self.socket().shutdown(Shutdown::Write).expect("the connection should be open");
    }

    /// The server's clock, in Unix milliseconds.
    #[track_caller]
    pub fn now_ms(&mut self) -> i64 {
        let time = self.call("TIME");
        time.items()[0].int() * 1000 + time.items()[1].int() / 1000
    }

    /// One field of INFO, from whichever section has it.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        let info = self.call("INFO everything").text();
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_else(|| panic!("no {field} in INFO:\n{info}")).to_owned()
    }

    #[track_caller]
    pub fn info_number(&mut self, field: &str) -> u64 {
        let value = self.info(field);
        value.parse().unwrap_or_else(|_| panic!("INFO's {field} is not a number: {value}"))
    }

    /// One field of this connection's CLIENT INFO.
    #[track_caller]
    pub fn own_info(&mut self, field: &str) -> String {
        let line = self.call("CLIENT INFO").text();
        let mut pairs = line.split_whitespace();
        let value = pairs.find_map(|pair| pair.strip_prefix(field)?.strip_prefix('='));
        value.unwrap_or_else(|| panic!("no {field} in CLIENT INFO: {line}")).to_owned()
    }
}
