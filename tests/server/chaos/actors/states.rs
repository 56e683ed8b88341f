//! Connections that change their state at random, and the publisher that keeps pushes coming.
//!
//! Which replies such a connection gets depends on all that it has sent. So the check is of whose
//! they are: its own tokens, in order, and only pushes of a kind that it has asked for.

use fastrand::Rng;

use super::any;
use super::writes::is_integer;
use crate::chaos::connection::{Connection, Interrupted, TOKEN_PREFIX};
use crate::chaos::promise::Promise;
use crate::support::{Request, Value};

/// `@` stands for a new token.
const COMMANDS: &[&str] = &[
    "HELLO 2",
    "HELLO 3",
    "SELECT 0",
    "SELECT 5",
    "RESET",
    "CLIENT REPLY ON",
    "CLIENT REPLY OFF",
    "CLIENT REPLY SKIP",
    "CLIENT TRACKING ON",
    "CLIENT TRACKING ON BCAST",
    "CLIENT TRACKING OFF",
    "SUBSCRIBE news",
    "PSUBSCRIBE n*",
    "SSUBSCRIBE news",
    "UNSUBSCRIBE",
    "PUNSUBSCRIBE",
    "MONITOR",
    "MULTI",
    "EXEC",
    "DISCARD",
    "WATCH tracked",
    "MGET tracked never nor ever",
    "BLPOP never 0.001",
    "PING @",
    "ECHO @",
    "EVAL return(ARGV[1]) 0 @",
];
/// Most sequences begin with one of these, since chance alone seldom makes a listener.
const OPENINGS: &[&[&str]] = &[
    &[],
    &["SUBSCRIBE news"],
    &["HELLO 3", "SUBSCRIBE news"],
    &["HELLO 3", "PSUBSCRIBE n*"],
    &["HELLO 3", "CLIENT TRACKING ON BCAST"],
];
/// A muted connection that leaves has no reply to send, but may still have pushes on their way.
const ENDINGS: &[&[&str]] =
    &[&[], &[], &["CLIENT REPLY SKIP"], &["CLIENT REPLY OFF"], &["CLIENT REPLY OFF", "RESET"]];
/// The first word of each kind of push, and the word of the request that asks for it.
const PUSHES: [(&str, &str); 4] = [
    ("message", "SUBSCRIBE"),
    ("pmessage", "PSUBSCRIBE"),
    ("smessage", "SSUBSCRIBE"),
    ("invalidate", "TRACKING"),
];

pub fn publish(connection: &mut Connection, rng: &mut Rng) -> Result<(), Interrupted> {
    let kinds = ["PUBLISH news text", "PUBLISH news text", "SPUBLISH news text", "INCR tracked"];
    let requests = Vec::from_iter((0..20).map(|_| Request::from(*any(&kinds, rng))));
    connection.send(&requests)?;
    requests.iter().try_for_each(|request| connection.reply_to(request, is_integer).map(drop))
}

pub fn change_states(connection: &mut Connection, rng: &mut Rng) -> Result<(), Interrupted> {
    let mut subject = connection.open_another()?;
    let sent = some_requests(&mut subject, rng);
    let (first, rest) = sent.split_at(rng.usize(..=sent.len()));
    for part in [first, rest] {
        subject.send(part)?;
        // This gives the server time to run them, and pushes time to come.
        if rng.bool() {
            connection.echo()?;
        }
    }
    if rng.u8(..3) == 0 {
        reset_and_check(&mut subject, &sent)?;
    }
    subject.disconnect(rng);
    Ok(())
}

fn some_requests(subject: &mut Connection, rng: &mut Rng) -> Vec<Request> {
    let mut lines = any(OPENINGS, rng).to_vec();
    let opening_len = lines.len();
    lines.extend((0..rng.usize(..10) >> rng.u8(..3)).map(|_| any(COMMANDS, rng)));
    if rng.u8(..4) == 0 {
        lines.insert(rng.usize(opening_len..=lines.len()), "MULTI");
        lines.push("EXEC");
    }
    lines.extend(*any(ENDINGS, rng));
    lines.iter().map(|line| line.replace('@', &subject.token()).into()).collect()
}

fn reset_and_check(subject: &mut Connection, sent: &[Request]) -> Result<(), Interrupted> {
    // An unknown command is named in its error, even by a server that is loading or busy.
    let end = subject.token();
    subject.send(&["RESET".into(), request![end]])?;
    let mut words = sent.iter().flat_map(|request| &request.0);
    loop {
        let value = subject.read()?;
        if matches!(&value, Value::Error(error) if error.contains(&end)) {
            // The connection is as new, so nothing more may come.
            return subject.echo();
        }
        if !is_asked_for(&value, sent) || !tokens(&value).iter().all(|it| words.any(|w| w == it)) {
            broken!(Promise::OwnBytes, "a client got {value:?} after {sent:?}");
        }
    }
}

fn is_asked_for(value: &Value, sent: &[Request]) -> bool {
    let has_sent = |word: &str| sent.iter().any(|it| it.name() == word || it.has(word));
    match (value, value.as_items()) {
        (Value::Simple(line), _) if line.contains("] \"") => has_sent("MONITOR"),
        // RESP2 has invalidations as messages.
        (_, Some([_, channel, _])) if *channel == Value::bulk("__redis__:invalidate") => {
            has_sent("TRACKING")
        }
        (_, Some([first, ..])) => {
            PUSHES.iter().all(|(kind, word)| *first != Value::bulk(kind) || has_sent(word))
        }
        _ => true,
    }
}

fn tokens(value: &Value) -> Vec<&[u8]> {
    match value {
        Value::Bulk(bytes) if bytes.starts_with(TOKEN_PREFIX.as_bytes()) => vec![bytes],
        _ => value.as_items().unwrap_or_default().iter().flat_map(tokens).collect(),
    }
}
