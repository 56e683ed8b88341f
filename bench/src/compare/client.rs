//! A blocking connection that reads every reply in full, for scenarios that check what they get.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::thread;

use anyhow::{Context, Result, bail, ensure};

/// A RESP2 reply. An error, even inside an array, fails the read instead.
#[derive(Debug, PartialEq)]
pub enum Reply {
    Null,
    /// A status, an integer or a string.
    Text(String),
    Array(Vec<Reply>),
}

impl Reply {
    fn read(input: &mut impl BufRead) -> Result<Self> {
        let mut line = String::new();
        ensure!(input.read_line(&mut line)? > 0, "the server closed the connection");
        Ok(match line.trim_end().split_at_checked(1) {
            Some(("+" | ":", text)) => Self::Text(text.to_owned()),
            Some(("$" | "*", "-1")) => Self::Null,
            Some(("$", length)) => {
                let length = length.parse::<u32>()? as usize;
                let mut bytes = Vec::new();
                input.take(length as u64 + 2).read_to_end(&mut bytes)?;
                ensure!(bytes.len() == length + 2, "the server closed the connection");
                Self::Text(String::from_utf8_lossy(&bytes[..length]).into_owned())
            }
            Some(("*", count)) => {
                let elements = (0..count.parse::<u32>()?).map(|_| Self::read(input));
                Self::Array(elements.collect::<Result<_>>()?)
            }
            _ => bail!("the server replied {}", line.trim_end()),
        })
    }

    /// Its texts in order, without the nesting. A null is `nil`.
    pub fn words(&self) -> Vec<&str> {
        match self {
            Self::Null => vec!["nil"],
            Self::Text(text) => vec![text],
            Self::Array(elements) => elements.iter().flat_map(Self::words).collect(),
        }
    }

    /// Fails unless its `words` are those of `expected`, where `?` stands for any but a null.
    pub fn check(&self, expected: &str) -> Result<()> {
        let (words, wanted) = (self.words(), expected.split_whitespace());
        let fits = |(&word, wanted)| word == wanted || (wanted == "?" && word != "nil");
        let is_right = words.len() == wanted.clone().count() && words.iter().zip(wanted).all(fits);
        ensure!(is_right, "the server replied {:.300}, not {expected}", words.join(" "));
        Ok(())
    }
}

/// Commands are inline: words with spaces between them, and double quotes to keep one whole.
pub struct Client(BufReader<TcpStream>);

impl Client {
    pub fn new(socket: TcpStream) -> Self {
        Self(BufReader::new(socket))
    }

    /// Does not wait for a reply.
    pub fn send(&mut self, command: &str) -> Result<()> {
        Ok(self.0.get_ref().write_all(format!("{command}\r\n").as_bytes())?)
    }

    pub fn receive(&mut self) -> Result<Reply> {
        Reply::read(&mut self.0)
    }

    pub fn request(&mut self, command: &str) -> Result<Reply> {
        self.send(command)?;
        self.receive()
    }

    /// For a command with one scalar reply.
    pub fn call(&mut self, command: &str) -> Result<String> {
        match self.request(command)? {
            Reply::Text(text) => Ok(text.trim_end().to_owned()),
            other => bail!("the server replied {other:?}"),
        }
    }

    /// Sends the commands together as arrays, as client libraries do, and reads a reply for each.
    pub fn pipeline(&mut self, commands: &[Vec<&str>]) -> Result<Vec<Reply>> {
        let mut bytes = Vec::new();
        for words in commands {
            write!(bytes, "*{}\r\n", words.len())?;
            words.iter().try_for_each(|word| write!(bytes, "${}\r\n{word}\r\n", word.len()))?;
        }
        let mut socket = self.0.get_ref().try_clone()?;
        // A server may stop reading until its replies are taken.
        thread::scope(|scope| {
            let writer = scope.spawn(move || socket.write_all(&bytes));
            let replies = commands.iter().map(|_| self.receive()).collect::<Result<_>>()?;
            writer.join().expect("the writer panicked")?;
            Ok(replies)
        })
    }

    /// For a command whose words may hold line ends or quotes.
    pub fn call_words(&mut self, words: &[&str]) -> Result<String> {
        let reply = self.pipeline(&[words.to_vec()])?.pop().context("no reply")?;
        Ok(reply.words().concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Reply> {
        Reply::read(&mut text.as_bytes())
    }

    #[test]
    fn a_reply_passes_only_with_the_expected_words() {
        let reply = read("*3\r\n+OK\r\n*2\r\n:7\r\n$-1\r\n$3\r\na b\r\n").unwrap();
        assert!(reply.check("OK 7 nil ?").is_ok());
        for expected in ["OK 8 nil ?", "OK 7 ? ?", "OK 7 nil", "OK 7 nil ? ?"] {
            assert!(reply.check(expected).is_err(), "{expected}");
        }
    }

    #[test]
    fn errors_and_cut_replies_fail_the_read() {
        for text in ["-ERR no\r\n", "*2\r\n+OK\r\n-ERR no\r\n", "$5\r\nab", "*1\r\n", ""] {
            assert!(read(text).is_err(), "{text:?}");
        }
    }
}
