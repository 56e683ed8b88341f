//! RESP: the target for requests, and the check that every reply gets.

use shardis_shard::command::{Args, Protocol};
use shardis_shard::text::parse_integer;

use super::{Choices, Target};
use crate::base::protocol::{Parsed, Parser, ProtocolError};

pub const REQUESTS: Target = Target {
    name: "requests",
    run: |input| {
        let mut choices = Choices(input);
        let parser = Parser::new(1 << 20, choices.flag());
        let (piece_len, stream) = (1 + choices.below(16), choices.0);
        assert_eq!(feed(parser, stream, || piece_len), feed(parser, stream, || stream.len()));
    },
    seeds: || {
        let long = [&b"\x01\x00*1\r\n$1000\r\n"[..], &[b'x'; 1002]].concat();
        let array = b"\x01\x02*2\r\n$3\r\nGET\r\n$10\r\n0123456789\r\n*0\r\n*-1\r\n";
        vec![long, array.into(), b"\x00\x00set \"a\\x41\\n\" 'b\\''\r\n\nping\n".into()]
    },
};

pub type Requests = Vec<Vec<Vec<u8>>>;

/// Feeds `stream` in pieces of the given sizes, the way a connection does.
pub fn feed(
    parser: Parser,
    stream: &[u8],
    mut piece_len: impl FnMut() -> usize,
) -> (Requests, Option<ProtocolError>) {
    let (mut requests, mut start, mut end, mut waiting) = (Requests::new(), 0, 0, None);
    while end < stream.len() {
        end = stream.len().min(end + piece_len());
        waiting = waiting.and_then(|progress| parser.resume(&stream[start..end], progress));
        while waiting.is_none() {
            let (input, mut spans) = (&stream[start..end], Vec::new());
            let mut take = |len, args: Args| {
                requests.push(args.iter().map(<[u8]>::to_vec).collect());
                start += len;
            };
            match parser.parse(input, &mut spans) {
                Ok(Parsed::Array { len }) => take(len, Args::new(input, &spans)),
                Ok(Parsed::Inline { len, words }) => take(len, words.args()),
                Ok(Parsed::Incomplete(progress)) => waiting = Some(progress),
                Err(error) => return (requests, Some(error)),
            }
        }
    }
    (requests, None)
}

#[track_caller]
pub fn assert_is_one_reply(bytes: &[u8], protocol: Protocol) {
    let rest = after_reply(bytes, protocol);
    assert!(rest.is_some_and(<[u8]>::is_empty), "not one reply: {}", bytes.escape_ascii());
}

fn after_reply(mut bytes: &[u8], protocol: Protocol) -> Option<&[u8]> {
    let mut values_left = 1;
    while values_left > 0 {
        let line = bytes.split_off(..memchr::memchr2(b'\r', b'\n', bytes)?)?;
        bytes = bytes.strip_prefix(b"\r\n")?;
        let (&marker, text) = line.split_first()?;
        let len = || usize::try_from(parse_integer(text)?).ok();
        match (marker, protocol) {
            (b'+' | b'-', _) | (b'_' | b',' | b'#' | b'(', Protocol::Resp3) => {}
            (b':', _) => _ = parse_integer(text)?,
            (b'$' | b'*', Protocol::Resp2) if text == b"-1" => {}
            (b'$', _) | (b'=', Protocol::Resp3) => {
                bytes = bytes.get(len()?..)?.strip_prefix(b"\r\n")?
            }
            (b'*', _) | (b'~', Protocol::Resp3) => values_left += len()?,
            (b'%', Protocol::Resp3) => values_left += 2 * len()?,
            _ => return None,
        }
        values_left -= 1;
    }
    Some(bytes)
}
