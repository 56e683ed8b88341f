//! Introducing this server to its primary, and asking for a sync.

use std::io;

use shardis_shard::DbIndex;
use shardis_shard::text::parse_integer;

use super::Feed;
use crate::base::ids::StreamId;
use crate::features::persistence::position::Position;
use crate::features::replication::failover::Phase;
use crate::features::replication::{Replication, encode};
use crate::io::input::Input;

const LINE_BYTES_MAX: usize = 1024;
/// Valkey sends its own RDB format, which has its hashes' deadlines, only to its own versions.
const VALKEY_FORMAT_VERSION: &str = "9.0.0";

pub(super) enum Offer {
    /// With the position of the RDB that follows.
    Full(Position),
    /// With the id under which the stream goes on.
    Partial(Option<StreamId>),
}

/// The next line that is not empty. A primary sends empty ones while it prepares a sync.
pub(super) async fn read_line(input: &mut Input<Feed<'_>>) -> io::Result<Vec<u8>> {
    loop {
        match memchr::memchr(b'\n', input.bytes()) {
            Some(end) => {
                let line = input.bytes()[..end].trim_ascii().to_vec();
                input.consume(end + 1);
                if !line.is_empty() {
                    return Ok(line);
                }
            }
            None if input.bytes().len() > LINE_BYTES_MAX => {
                return Err(unexpected("a line", input.bytes()));
            }
            None => input.demand_more().await?,
        }
    }
}

pub(super) fn unexpected(wanted: &str, line: &[u8]) -> io::Error {
    let start = line[..line.len().min(200)].escape_ascii();
    io::Error::other(format!("in place of {wanted}, it sent '{start}'"))
}

async fn ask(input: &mut Input<Feed<'_>>, words: &[&[u8]]) -> io::Result<Vec<u8>> {
    input.source.link.write_all(&encode(words)).await?;
    read_line(input).await
}

pub(super) async fn negotiate(
    replication: &Replication,
    input: &mut Input<Feed<'_>>,
) -> io::Result<Offer> {
    let config = replication.core.config();
    let settings = &config.replication;
    let pong = ask(input, &[b"PING"]).await?;
    if ![&b"+"[..], b"-NOAUTH", b"-NOPERM"].iter().any(|start| pong.starts_with(start)) {
        return Err(unexpected("PONG", &pong));
    }
    if !settings.password.is_empty() {
        let words = [b"AUTH", &settings.user[..], &settings.password];
        let answer =
            ask(input, &Vec::from_iter(words.into_iter().filter(|it| !it.is_empty()))).await?;
        if answer.starts_with(b"-") {
            // An error may quote the request, as the one for an unknown command does.
            let end = answer.iter().position(|byte| b"'`".contains(byte)).unwrap_or(answer.len());
            return Err(unexpected("accepting masteruser and masterauth", &answer[..end]));
        }
    }
    let own_port = if settings.uses_tls { config.tls.port } else { config.port };
    let port = Some(settings.announced_port).filter(|&port| port != 0).unwrap_or(own_port);
    // A primary that does not know an option says so, and can do without it.
    ask(input, &[b"REPLCONF", b"listening-port", port.to_string().as_bytes()]).await?;
    if !settings.announced_ip.is_empty() {
        ask(input, &[b"REPLCONF", b"ip-address", settings.announced_ip.as_bytes()]).await?;
    }
    ask(input, &[b"REPLCONF", b"capa", b"eof", b"capa", b"psync2"]).await?;
    ask(input, &[b"REPLCONF", b"version", VALKEY_FORMAT_VERSION.as_bytes()]).await?;

    let (position, phase) = {
        let state = replication.state();
        (state.history.known_position(), state.failover)
    };
    let (id, next_byte) = position.map_or(("?".into(), "-1".into()), |position| {
        (position.id.to_string(), (position.offset + 1).to_string())
    });
    let mut words = vec![&b"PSYNC"[..], id.as_bytes(), next_byte.as_bytes()];
    words.extend((phase == Phase::HandingOver).then_some(&b"FAILOVER"[..]));
    let answer = ask(input, &words).await?;
    let offer = match Vec::from_iter(answer.split(|&byte| byte == b' '))[..] {
        [b"+FULLRESYNC", id, offset] => {
            let offset = parse_integer(offset).and_then(|offset| offset.try_into().ok());
            let full = |(id, offset)| Offer::Full(Position { id, offset, db: DbIndex::default() });
            StreamId::parse(id).zip(offset).map(full)
        }
        [b"+CONTINUE"] => position.map(|_| Offer::Partial(None)),
        [b"+CONTINUE", id] => position.and(StreamId::parse(id)).map(|id| Offer::Partial(Some(id))),
        _ => None,
    };
    offer.ok_or_else(|| unexpected("a sync", &answer))
}
