//! Connections that only listen. Each must receive one message for every request of the run.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::scanner::{ReplyCounts, Scanner};
use super::worker::STALL_SECONDS;

const CONFIRMATION: [&str; 6] = ["*3", "$9", "subscribe", "$4", "news", ":1"];

/// Returns once the server has confirmed, so that no message of the run is missed.
pub fn subscribe(mut socket: TcpStream) -> Result<TcpStream> {
    socket.set_read_timeout(Some(Duration::from_secs(STALL_SECONDS)))?;
    socket.write_all(b"SUBSCRIBE news\r\n")?;
    let mut lines = BufReader::new(&socket).lines();
    for expected in CONFIRMATION {
        let line = lines.next().context("the server closed a connection")??;
        ensure!(line == expected, "SUBSCRIBE was answered with {line}");
    }
    Ok(socket)
}

pub struct Subscribers(Vec<Subscriber>);

#[derive(Default)]
struct Subscriber {
    scanner: Scanner,
    messages: u64,
}

impl Subscribers {
    pub fn new(count: usize) -> Self {
        Self((0..count).map(|_| Subscriber::default()).collect())
    }

    pub fn receive(
        &mut self,
        index: usize,
        bytes: &[u8],
        sent: u64,
        reply_counts: &mut ReplyCounts,
    ) -> Result<()> {
        let subscriber = &mut self.0[index];
        subscriber.messages += subscriber.scanner.scan(bytes, reply_counts)?;
        ensure!(subscriber.messages <= sent, "a subscriber got more messages than were sent");
        Ok(())
    }

    pub fn have_received(&self, sent: u64) -> bool {
        self.0.iter().all(|subscriber| subscriber.messages == sent)
    }

    pub fn deliveries(&self) -> u64 {
        self.0.iter().map(|subscriber| subscriber.messages).sum()
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, TcpListener};
    use std::thread;

    use super::*;
    use crate::load::{Length, Load, Outcome};

    /// Five requests, to a server that answers them all before it sends its two subscribers
    /// `messages` each.
    fn delivering(messages: usize) -> Result<Outcome> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let address = listener.local_addr()?;
        let server = thread::spawn(move || {
            let accept = || listener.accept().unwrap().0;
            let publisher = accept();
            let subscribers = [(); 2].map(|()| {
                let mut socket = accept();
                write!(socket, "{}\r\n", CONFIRMATION.join("\r\n")).unwrap();
                socket
            });
            let lines = BufReader::new(&publisher).lines().map_while(Result::ok);
            for _ in lines.filter(|line| line.starts_with('*')).take(5) {
                (&publisher).write_all(b":2\r\n").unwrap();
            }
            for mut socket in &subscribers {
                // The generator may have left already, over what the other subscriber got.
                let _ = socket.write_all(&b"*2\r\n$1\r\na\r\n$1\r\nb\r\n".repeat(messages));
            }
            (publisher, subscribers)
        });
        let length = Length::Requests(5);
        let outcome =
            Load { address, connections: 1, subscribers: 2, length, ..Load::default() }.run();
        server.join().unwrap();
        outcome
    }

    #[test]
    fn a_run_waits_for_every_message() {
        let outcome = delivering(5).unwrap();
        assert_eq!((outcome.requests(), outcome.deliveries), (5, 10));
    }

    #[test]
    fn a_surplus_message_fails_the_run() {
        let error = delivering(6).err().unwrap();
        assert!(error.to_string().contains("more messages"), "{error}");
    }
}
