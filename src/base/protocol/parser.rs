//! Finds the first request in a buffer, without copying it.
//!
//! An announced length reserves nothing. An unfinished request leaves a [`ParseProgress`], so that one
//! with a million arguments is not read again from its start each time more bytes come.

use shardis_shard::command::{OwnedArgs, Span};
use shardis_shard::text::parse_integer;

use super::split_words;

/// The longest line, be it an inline command or a length.
const LINE_LEN_MAX: usize = 64 << 10;
const UNAUTHENTICATED_ARGS_MAX: usize = 10;
const UNAUTHENTICATED_BULK_LEN_MAX: usize = 16 << 10;

/// Framing is lost, so the connection must close.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProtocolError {
    InlineTooBig,
    UnbalancedQuotes,
    CountLineTooBig,
    LengthLineTooBig,
    InvalidCount,
    InvalidLength,
    UnauthenticatedCount,
    UnauthenticatedLength,
    ExpectedBulk(u8),
}

impl ProtocolError {
    pub fn wording(self) -> Vec<u8> {
        let detail: &[u8] = match self {
            Self::InlineTooBig => b"too big inline request",
            Self::UnbalancedQuotes => b"unbalanced quotes in request",
            Self::CountLineTooBig => b"too big mbulk count string",
            Self::LengthLineTooBig => b"too big bulk count string",
            Self::InvalidCount => b"invalid multibulk length",
            Self::InvalidLength => b"invalid bulk length",
            Self::UnauthenticatedCount => b"unauthenticated multibulk length",
            Self::UnauthenticatedLength => b"unauthenticated bulk length",
            Self::ExpectedBulk(found) => {
                &[b"expected '$', got '".as_slice(), &[found, b'\'']].concat()
            }
        };
        [b"ERR Protocol error: ", detail].concat()
    }
}

/// How much of an unfinished request is known to be well formed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ParseProgress {
    /// Where the first unfinished argument starts.
    offset: usize,
    args_left: usize,
    /// Where that argument ends, or zero if its length has yet to come.
    awaited_end: usize,
}

impl ParseProgress {
    /// The least length of the request, if what it awaits is one of its last few arguments.
    pub fn final_len_min(self) -> Option<usize> {
        /// As in `SET key value NX GET EX seconds`, from the value on.
        const LAST_ARGS: usize = 5;
        (self.awaited_end > 0 && self.args_left <= LAST_ARGS).then_some(self.awaited_end)
    }
}

pub enum Parsed {
    /// The spans that were added count from the request's start. There may be none.
    Array {
        len: usize,
    },
    Inline {
        len: usize,
        words: OwnedArgs,
    },
    Incomplete(ParseProgress),
}

#[derive(Clone, Copy)]
pub struct Parser {
    args_max: usize,
    bulk_len_max: usize,
    authenticated_bulk_len_max: usize,
}

impl Parser {
    pub fn new(proto_max_bulk_len: usize, authenticated: bool) -> Self {
        Self {
            args_max: if authenticated { usize::MAX } else { UNAUTHENTICATED_ARGS_MAX },
            bulk_len_max: if authenticated {
                proto_max_bulk_len
            } else {
                UNAUTHENTICATED_BULK_LEN_MAX
            },
            authenticated_bulk_len_max: proto_max_bulk_len,
        }
    }

    /// Unless a request is found, the caller drops any spans that were added.
    #[inline]
    pub fn parse(&self, input: &[u8], spans: &mut Vec<Span>) -> Result<Parsed, ProtocolError> {
        if input.first() != Some(&b'*') {
            return parse_inline(input);
        }
        let (args_left, offset) = match short_number(input) {
            Some(found) => found,
            None => match read_line(input, ProtocolError::CountLineTooBig)? {
                None => return Ok(Parsed::Incomplete(ParseProgress::default())),
                Some((count, len)) => {
                    let count = count
                        .filter(|&count| count <= i32::MAX.into())
                        .ok_or(ProtocolError::InvalidCount)?;
                    (count.max(0) as usize, len)
                }
            },
        };
        if args_left > self.args_max {
            return Err(ProtocolError::UnauthenticatedCount);
        }
        let progress =
            self.read_args(input, ParseProgress { offset, args_left, awaited_end: 0 }, |span| {
                spans.push(span)
            })?;
        Ok(if progress.args_left == 0 {
            Parsed::Array { len: progress.offset }
        } else {
            Parsed::Incomplete(progress)
        })
    }

    /// Checks the bytes that came since `progress`. Returns `None` when it is time to parse.
    pub fn resume(&self, input: &[u8], progress: ParseProgress) -> Option<ParseProgress> {
        self.read_args(input, progress, drop).ok().filter(|progress| progress.args_left > 0)
    }

    #[inline]
    fn read_args(
        &self,
        input: &[u8],
        mut progress: ParseProgress,
        mut found: impl FnMut(Span),
    ) -> Result<ParseProgress, ProtocolError> {
        while progress.args_left > 0 {
            let rest = &input[progress.offset..];
            let (len, header_len) = match short_number(rest) {
                Some(header) if rest[0] == b'$' => header,
                _ => match self.read_length(rest, progress.offset)? {
                    Some(header) => header,
                    None => break,
                },
            };
            // The two bytes after an argument are skipped unread, as in Redis.
            let (start, next) =
                (progress.offset + header_len, progress.offset + header_len + len + 2);
            if next > input.len() {
                progress.awaited_end = next;
                break;
            }
            let end = u32::try_from(start + len).map_err(|_| ProtocolError::InvalidLength)?;
            found(Span { start: start as u32, end });
            progress =
                ParseProgress { offset: next, args_left: progress.args_left - 1, awaited_end: 0 };
        }
        Ok(progress)
    }

    /// An argument's length and that of the line that gives it.
    fn read_length(
        &self,
        rest: &[u8],
        offset: usize,
    ) -> Result<Option<(usize, usize)>, ProtocolError> {
        let Some((len, header_len)) = read_line(rest, ProtocolError::LengthLineTooBig)? else {
            return Ok(None);
        };
        if rest[0] != b'$' {
            return Err(ProtocolError::ExpectedBulk(rest[0]));
        }
        let len_max =
            self.authenticated_bulk_len_max.min((u32::MAX as usize).saturating_sub(offset));
        match len.and_then(|len| usize::try_from(len).ok()).filter(|&len| len <= len_max) {
            None => Err(ProtocolError::InvalidLength),
            Some(len) if len > self.bulk_len_max => Err(ProtocolError::UnauthenticatedLength),
            Some(len) => Ok(Some((len, header_len))),
        }
    }
}

/// The common case of [`read_line`]: a marker, then up to three digits.
#[inline]
fn short_number(line: &[u8]) -> Option<(usize, usize)> {
    let value = |digit: &u8| usize::from(digit - b'0');
    match line {
        [_, ones @ b'0'..=b'9', b'\r', _, ..] => Some((value(ones), 4)),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', _, ..] => {
            Some((value(tens) * 10 + value(ones), 5))
        }
        [_, hundreds @ b'1'..=b'9', tens @ b'0'..=b'9', ones @ b'0'..=b'9', b'\r', _, ..] => {
            Some((value(hundreds) * 100 + value(tens) * 10 + value(ones), 6))
        }
        _ => None,
    }
}

/// If the line is whole: the number after its marker, if it has one, and the line's length.
fn read_line(
    input: &[u8],
    too_big: ProtocolError,
) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
    match memchr::memchr(b'\r', input) {
        None if input.len() > LINE_LEN_MAX => Err(too_big),
        Some(end) if end + 2 <= input.len() => {
            Ok(Some((input.get(1..end).and_then(parse_integer), end + 2)))
        }
        _ => Ok(None),
    }
}

fn parse_inline(input: &[u8]) -> Result<Parsed, ProtocolError> {
    match memchr::memchr(b'\n', &input[..input.len().min(LINE_LEN_MAX + 2)]) {
        None if input.len() > LINE_LEN_MAX => Err(ProtocolError::InlineTooBig),
        None => Ok(Parsed::Incomplete(ParseProgress::default())),
        Some(end) => {
            let line = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
            Ok(Parsed::Inline {
                len: end + 1,
                words: split_words(line).ok_or(ProtocolError::UnbalancedQuotes)?,
            })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::fuzzing::wire;
    use crate::base::fuzzing::wire::Requests;

    fn feed(stream: &[u8], piece_len: impl FnMut() -> usize) -> (Requests, Option<ProtocolError>) {
        wire::feed(Parser::new(1 << 20, true), stream, piece_len)
    }

    fn random_requests(rng: &mut fastrand::Rng) -> (Requests, Vec<u8>) {
        let arg = |rng: &mut fastrand::Rng| {
            let len_max = rng.choice([3, 30, 1200]).unwrap();
            (0..rng.usize(..len_max)).map(|_| *rng.choice(b"\r\n$*1a\0").unwrap()).collect()
        };
        let requests: Requests =
            (0..4).map(|_| (0..rng.usize(..12)).map(|_| arg(rng)).collect()).collect();
        let mut stream = Vec::new();
        for request in &requests {
            stream.extend(format!("*{}\r\n", request.len()).bytes());
            for arg in request {
                stream.extend([format!("${}\r\n", arg.len()).as_bytes(), arg, b"\r\n"].concat());
            }
        }
        (requests, stream)
    }

    #[test]
    fn requests_survive_being_split_anywhere() {
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (requests, stream) = random_requests(&mut rng);
            assert_eq!(feed(&stream, || rng.usize(1..9)), (requests, None), "seed {seed}");
        }
    }

    #[test]
    fn damaged_input_reads_the_same_whole_and_in_pieces() {
        for seed in 0..400 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (_, mut stream) = random_requests(&mut rng);
            for _ in 0..3 {
                let place = rng.usize(..stream.len().min(60));
                stream[place] = *rng.choice(b"\r\n$*-09\"\\x").unwrap();
            }
            assert_eq!(
                feed(&stream, || rng.usize(1..9)),
                feed(&stream, || stream.len()),
                "seed {seed}"
            );
        }
    }
}
