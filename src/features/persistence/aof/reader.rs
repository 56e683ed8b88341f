//! Finds the entries of an append-only file or a replication stream, without copying them.
//!
//! It is stricter than the request parser, since a file must not be misread: only arrays of bulk
//! strings, with every line ending checked. Input counts as unfinished only while more bytes could
//! make it whole, which is what tells a torn tail from damage. An announced length reserves nothing.

use std::fmt;

use shardis_shard::command::Span;

/// With its newline. Redis reads no further.
const ANNOTATION_LEN_MAX: usize = 1024;
/// A [`Span`] reaches no further.
const ENTRY_LEN_MAX: usize = u32::MAX as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Command,
    /// A line such as `#TS:1700000000`, which changes nothing.
    Annotation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damage {
    /// Of the first wrong byte, from the entry's start.
    pub offset: usize,
    expected: &'static str,
}

impl fmt::Display for Damage {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "expected {}", self.expected)
    }
}

/// The entry that `input` starts with and its length, or `None` if more input is needed. A
/// command's spans are added to `spans`, which is otherwise left as it was.
///
/// An unfinished command is read again from its start, so a caller that waits for a long one
/// should let its input grow by a factor between calls.
#[inline]
pub fn next_entry(input: &[u8], spans: &mut Vec<Span>) -> Result<Option<(Entry, usize)>, Damage> {
    let (mut cursor, spans_len) = (Cursor { input, offset: 0 }, spans.len());
    let entry = match input.first() {
        Some(b'#') => cursor.annotation(),
        _ => cursor.command(spans),
    };
    entry.map(|entry| Some((entry, cursor.offset))).or_else(|stop| {
        spans.truncate(spans_len);
        match stop {
            Stop::Unfinished => Ok(None),
            Stop::Expected(expected) => Err(Damage { offset: cursor.offset, expected }),
        }
    })
}

enum Stop {
    Unfinished,
    Expected(&'static str),
}

struct Cursor<'a> {
    input: &'a [u8],
    /// It may lie beyond the input.
    offset: usize,
}

impl Cursor<'_> {
    fn annotation(&mut self) -> Result<Entry, Stop> {
        match memchr::memchr(b'\n', &self.input[..self.input.len().min(ANNOTATION_LEN_MAX)]) {
            Some(end) => self.offset = end + 1,
            None if self.input.len() < ANNOTATION_LEN_MAX => return Err(Stop::Unfinished),
            None => return Err(Stop::Expected("a shorter annotation")),
        }
        Ok(Entry::Annotation)
    }

    #[inline]
    fn command(&mut self, spans: &mut Vec<Span>) -> Result<Entry, Stop> {
        self.skip(b'*', "the start of a command")?;
        if self.peek()? == b'0' {
            return Err(Stop::Expected("a command with a name"));
        }
        for _ in 0..self.number()? {
            self.skip(b'$', "the start of an argument")?;
            let len = self.number()?;
            let (start, end) = (self.offset, self.offset + len);
            if end > ENTRY_LEN_MAX {
                return Err(Stop::Expected("a command below 4 GiB"));
            }
            self.offset = end;
            self.line_end()?;
            spans.push(Span { start: start as u32, end: end as u32 });
        }
        Ok(Entry::Command)
    }

    /// Digits, with no leading zero, to the end of their line.
    #[inline(always)]
    fn number(&mut self) -> Result<usize, Stop> {
        let mut number = match self.peek()? {
            digit @ b'0'..=b'9' => usize::from(digit - b'0'),
            _ => return Err(Stop::Expected("a length")),
        };
        self.offset += 1;
        while number > 0
            && let digit @ b'0'..=b'9' = self.peek()?
        {
            number = number * 10 + usize::from(digit - b'0');
            if number > ENTRY_LEN_MAX {
                return Err(Stop::Expected("a length below 4 GiB"));
            }
            self.offset += 1;
        }
        self.line_end()?;
        Ok(number)
    }

    #[inline(always)]
    fn line_end(&mut self) -> Result<(), Stop> {
        self.skip(b'\r', "the end of a line")?;
        self.skip(b'\n', "the end of a line")
    }

    #[inline(always)]
    fn skip(&mut self, byte: u8, meaning: &'static str) -> Result<(), Stop> {
        if self.peek()? != byte {
            return Err(Stop::Expected(meaning));
        }
        self.offset += 1;
        Ok(())
    }

    #[inline(always)]
    fn peek(&self) -> Result<u8, Stop> {
        self.input.get(self.offset).copied().ok_or(Stop::Unfinished)
    }
}

#[cfg(test)]
mod tests {
    use shardis_shard::command::Args;

    use super::*;

    const COMMAND: &[u8] = b"*3\r\n$3\r\nSET\r\n$0\r\n\r\n$12\r\n*1\r\n$1\r\nx\r\n#\r\n";

    #[test]
    fn an_entry_is_unfinished_until_its_last_byte() {
        for (text, entry) in [(COMMAND, Entry::Command), (b"#TS:17\r\n", Entry::Annotation)] {
            let mut spans = Vec::new();
            for len in 0..text.len() {
                assert_eq!(next_entry(&text[..len], &mut spans), Ok(None), "{len} bytes");
                assert!(spans.is_empty());
            }
            let input = [text, COMMAND].concat();
            assert_eq!(next_entry(&input, &mut spans), Ok(Some((entry, text.len()))));
        }
    }

    #[test]
    fn damage_is_found_at_its_byte() {
        for (text, offset) in [
            ("SET a b\r\n", 0),
            ("*0\r\n", 1),
            ("*-1\r\n", 1),
            ("*1\n", 2),
            ("*1\r\n:1\r\n", 4),
            ("*1\r\n$01\r\n", 6),
            ("*1\r\n$1\r\nab", 9),
            ("*1\r\n$99999999999", 14),
            ("*1\r\n$4294967295\r\n", 17),
            (&"#".repeat(ANNOTATION_LEN_MAX), 0),
        ] {
            let found = next_entry(text.as_bytes(), &mut Vec::new());
            assert_eq!(found.map_err(|damage| damage.offset), Err(offset), "{text:?}");
        }
    }

    #[test]
    fn whatever_is_accepted_is_spelled_exactly_as_it_would_be_written() {
        let (mut rng, mut accepted) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..5000 {
            let (mut input, mut spans) = (COMMAND.to_vec(), Vec::new());
            for _ in 0..rng.usize(1..4) {
                input[rng.usize(1..COMMAND.len())] = *rng.choice(b"\r\n$*-0129x").unwrap();
            }
            let Ok(Some((_, len))) = next_entry(&input, &mut spans) else { continue };
            let mut written = format!("*{}\r\n", spans.len()).into_bytes();
            for arg in Args::new(&input, &spans).iter() {
                written.extend([format!("${}\r\n", arg.len()).as_bytes(), arg, b"\r\n"].concat());
            }
            assert_eq!(written, input[..len]);
            accepted += 1;
        }
        assert!(accepted > 100);
    }
}
