//! As much of HTTP/1.1 as a scraper needs: one GET or HEAD a connection, within fixed bounds.

use std::collections::VecDeque;
use std::io;
use std::net::Shutdown;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::{AsyncReadExt, AsyncWriteExt};
use glommio::net::{TcpListener, TcpStream};

use crate::io::service::within;

const REQUEST_BYTES_MAX: usize = 8 << 10;
/// For each address. One more closes the oldest, so silent connections cannot lock a scraper out.
pub const CONNECTIONS_MAX: usize = 16;
/// From accepting a connection to closing it.
const EXCHANGE_TIME_MAX: Duration = Duration::from_secs(10);
/// Accepting fails mostly for want of descriptors, and trying again at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Ok,
    BadRequest,
    NotFound,
    MethodNotAllowed,
    TooLarge,
    Unavailable,
}

impl Status {
    fn line(self) -> &'static str {
        match self {
            Self::Ok => "200 OK",
            Self::BadRequest => "400 Bad Request",
            Self::NotFound => "404 Not Found",
            Self::MethodNotAllowed => "405 Method Not Allowed",
            Self::TooLarge => "431 Request Header Fields Too Large",
            Self::Unavailable => "503 Service Unavailable",
        }
    }
}

pub struct Response {
    pub status: Status,
    pub body: String,
}

#[derive(Debug, PartialEq, Eq)]
struct Request {
    /// Without its query.
    path: String,
    wants_body: bool,
}

/// `None` until the blank line after the headers has come.
fn parse(input: &[u8]) -> Option<Result<Request, Status>> {
    let mut lines = input.split_inclusive(|&byte| byte == b'\n');
    let first = String::from_utf8_lossy(lines.next().filter(|line| line.ends_with(b"\n"))?);
    let request = match first.split_ascii_whitespace().collect::<Vec<_>>()[..] {
        [method @ ("GET" | "HEAD"), target, "HTTP/1.0" | "HTTP/1.1"] => {
            let path = target.split_once('?').map_or(target, |(path, _)| path);
            Ok(Request { path: path.into(), wants_body: method == "GET" })
        }
        [_, _, "HTTP/1.0" | "HTTP/1.1"] => Err(Status::MethodNotAllowed),
        _ => return Some(Err(Status::BadRequest)),
    };
    lines.any(|line| matches!(line, b"\n" | b"\r\n")).then_some(request)
}

async fn read_request(stream: &mut TcpStream) -> io::Result<Result<Request, Status>> {
    let (mut input, mut len) = (vec![0; REQUEST_BYTES_MAX], 0);
    while len < input.len() {
        match stream.read(&mut input[len..]).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            read => len += read,
        }
        if let Some(request) = parse(&input[..len]) {
            return Ok(request);
        }
    }
    Ok(Err(Status::TooLarge))
}

async fn exchange(
    mut stream: TcpStream,
    answer: impl AsyncFn(String) -> Response,
) -> io::Result<()> {
    let (response, wants_body) = match read_request(&mut stream).await? {
        Ok(request) => (answer(request.path).await, request.wants_body),
        Err(status) => (Response { status, body: format!("{}\n", status.line()) }, true),
    };
    let message = format!(
        "HTTP/1.1 {}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        response.status.line(),
        response.body.len(),
        if wants_body { &response.body } else { "" },
    );
    stream.write_all(message.as_bytes()).await?;
    stream.shutdown(Shutdown::Write).await?;
    // Closing with input unread would reset the connection, and could lose the response.
    let rest = stream.take(REQUEST_BYTES_MAX as u64);
    futures_lite::io::copy(rest, futures_lite::io::sink()).await.map(drop)
}

/// Answers each request with what `answer` gives for its path.
pub async fn serve(
    listener: TcpListener,
    answer: impl AsyncFn(String) -> Response + Copy + 'static,
) {
    let mut open = VecDeque::new();
    loop {
        let stream = match listener.accept().await {
            Ok(stream) => stream,
            Err(error) => {
                log::debug!("Cannot accept a connection for metrics: {error}");
                glommio::timer::sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        let is_running = Rc::new(());
        let mark = Rc::downgrade(&is_running);
        let task = glommio::spawn_local(async move {
            // A scraper that hangs up or dawdles concerns no one else.
            _ = within(EXCHANGE_TIME_MAX, exchange(stream, answer)).await;
            drop(is_running);
        });
        open.push_back((mark, task));
        open.retain(|(mark, _)| mark.strong_count() > 0);
        // Dropping a task cancels it.
        if open.len() > CONNECTIONS_MAX {
            open.pop_front();
        }
        glommio::executor().yield_now().await;
    }
}

#[test]
fn a_request_counts_once_its_headers_have_ended() {
    let whole = b"GET /metrics?x=1 HTTP/1.1\r\nHost: a\r\n\r\n";
    (0..whole.len()).for_each(|len| assert_eq!(parse(&whole[..len]), None, "{len} bytes"));
    assert_eq!(parse(whole), Some(Ok(Request { path: "/metrics".into(), wants_body: true })));
    assert_eq!(parse(b"PUT / HTTP/1.0\n\n"), Some(Err(Status::MethodNotAllowed)));
    assert_eq!(parse(b"*1\r\n"), Some(Err(Status::BadRequest)));
}
