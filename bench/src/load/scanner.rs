//! Counts RESP2 replies in a stream that may be split at any byte, without building them.

use anyhow::{Context, Result, bail, ensure};

const LINE_BYTES_MAX: usize = 64 * 1024;

/// What scanners have seen. Nulls and errors inside arrays count too.
#[derive(Debug, Default, PartialEq)]
pub struct ReplyCounts {
    pub misses: u64,
    pub errors: u64,
    pub first_error: Option<String>,
}

#[derive(Default)]
pub struct Scanner {
    /// Elements that the current reply still needs. Nested arrays only add to it.
    owed_elements: u64,
    /// What is left of a bulk string, with its line end.
    skip_bytes: usize,
    partial_line: Vec<u8>,
}

impl Scanner {
    /// Returns how many replies end within `bytes`.
    pub fn scan(&mut self, mut bytes: &[u8], reply_counts: &mut ReplyCounts) -> Result<u64> {
        let mut replies = 0;
        loop {
            if self.skip_bytes == 0 {
                let Some(end) = bytes.iter().position(|&byte| byte == b'\n') else {
                    self.partial_line.extend_from_slice(bytes);
                    ensure!(self.partial_line.len() <= LINE_BYTES_MAX, "a reply line is too long");
                    return Ok(replies);
                };
                if self.partial_line.is_empty() {
                    self.begin_element(&bytes[..end], reply_counts)?;
                } else {
                    let mut line = std::mem::take(&mut self.partial_line);
                    line.extend_from_slice(&bytes[..end]);
                    self.begin_element(&line, reply_counts)?;
                }
                bytes = &bytes[end + 1..];
            }
            let Some(rest) = bytes.get(self.skip_bytes..) else {
                self.skip_bytes -= bytes.len();
                return Ok(replies);
            };
            bytes = rest;
            self.skip_bytes = 0;
            replies += u64::from(self.owed_elements == 0);
        }
    }

    #[inline(always)]
    fn begin_element(&mut self, line: &[u8], reply_counts: &mut ReplyCounts) -> Result<()> {
        self.owed_elements = self.owed_elements.saturating_sub(1);
        match line {
            [b'+' | b':', .., b'\r'] => {}
            [b'$' | b'*', b'-', b'1', b'\r'] => reply_counts.misses += 1,
            [b'$', digits @ .., b'\r'] => self.skip_bytes = length(digits)? as usize + 2,
            [b'*', digits @ .., b'\r'] => self.owed_elements += u64::from(length(digits)?),
            [b'-', text @ .., b'\r'] => {
                reply_counts.errors += 1;
                reply_counts
                    .first_error
                    .get_or_insert_with(|| String::from_utf8_lossy(text).into());
            }
            _ => bail!("not a RESP2 reply: {}", line.escape_ascii()),
        }
        Ok(())
    }
}

#[inline(always)]
fn length(digits: &[u8]) -> Result<u32> {
    let append = |total: u32, &digit: &u8| {
        total.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?)
    };
    let length = digits.iter().try_fold(0, append).filter(|_| !digits.is_empty());
    length.context("a reply has a bad length")
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPLIES: &[&[u8]] = &[
        b"+OK\r\n",
        b":-12\r\n",
        b"$0\r\n\r\n",
        b"$11\r\n-a\r\n$-1\r\n\n\n\r\n",
        b"$-1\r\n",
        b"*-1\r\n",
        b"*0\r\n",
        b"-ERR first\r\n",
        b"*3\r\n*2\r\n$1\r\na\r\n$-1\r\n*0\r\n*1\r\n-ERR second\r\n",
    ];

    #[test]
    fn any_piece_size_gives_the_same_counts() {
        let stream = REPLIES.concat();
        for size in 1..=stream.len() {
            let (mut scanner, mut reply_counts) = (Scanner::default(), ReplyCounts::default());
            let counts =
                stream.chunks(size).map(|piece| scanner.scan(piece, &mut reply_counts).unwrap());
            assert_eq!(counts.sum::<u64>(), REPLIES.len() as u64, "pieces of {size}");
            let first_error = Some("ERR first".to_owned());
            assert_eq!(
                reply_counts,
                ReplyCounts { misses: 3, errors: 2, first_error },
                "pieces of {size}"
            );
        }
    }

    #[test]
    fn a_reply_counts_only_at_its_last_byte() {
        let (mut scanner, mut reply_counts) = (Scanner::default(), ReplyCounts::default());
        for reply in REPLIES {
            let (most, last) = reply.split_at(reply.len() - 1);
            assert_eq!(scanner.scan(most, &mut reply_counts).unwrap(), 0);
            assert_eq!(scanner.scan(last, &mut reply_counts).unwrap(), 1);
        }
    }

    #[test]
    fn other_protocols_are_refused() {
        for stream in ["HTTP/1.1 400\r\n", "$x\r\n", "$\r\n", "*99999999999\r\n", "+OK\n"] {
            let scanned = Scanner::default().scan(stream.as_bytes(), &mut ReplyCounts::default());
            assert!(scanned.is_err(), "{stream:?}");
        }
    }
}
