//! Clients that go away in the middle of something, by closing or by a reset.

use std::time::Duration;

use super::stage::{Actor, Stage, Step};
use crate::support::Request;

/// What each is in the middle of, as commands between semicolons. It reads none of the replies.
/// `@a` and `@b` are two of the queues, whose elements a move must not lose.
const UNFINISHED: &[&str] = &[
    "PING",
    "BLPOP never 0",
    "BZPOPMIN never nor ever 0; PING",
    "BRPOPLPUSH @a @b 0",
    "XREAD BLOCK 0 STREAMS never nor 0 0",
    "WATCH s1 s2 never; MULTI; DEL @a @b",
    "SUBSCRIBE news own; PSUBSCRIBE __key*; SSUBSCRIBE never",
    "HELLO 3; CLIENT TRACKING on; MGET s1 s2 s3",
    "HELLO 3; CLIENT TRACKING on BCAST PREFIX cache:",
    "MONITOR",
    "INCR n1; WAIT 9 0",
    "EVAL return(string.rep('unread',50000)) 0; MGET s1 s2 s3; SUNION t1 t2 t3; INFO",
];
/// Sent in part. Its value is longer than a receive buffer.
const TORN_VALUE_BYTES: usize = 50_000;

pub fn all() -> Vec<Actor> {
    let (period, steps_min) = (Duration::from_millis(40), UNFINISHED.len());
    vec![Actor { name: "vanishing clients", period, steps_min, enter: vanish }]
}

fn vanish<'a>(stage: &'a Stage) -> Step<'a> {
    // A few stay for some steps, so that they are met at every point of their work.
    let mut lingering = Vec::new();
    Box::new(move |step, rng| {
        let [a, b] = [(); 2].map(|()| stage.some_queue(rng));
        let script = UNFINISHED[step % UNFINISHED.len()].replace("@a", a).replace("@b", b);
        let mut bytes = Vec::from_iter(script.split(';').flat_map(|it| Request::from(it).encode()));
        if rng.bool() {
            let torn = request!["SET", a, vec![b'v'; TORN_VALUE_BYTES]].encode();
            bytes.extend(&torn[..rng.usize(..torn.len()) >> rng.u8(..12)]);
        }
        let mut client = stage.primary.client();
        // Otherwise it may be gone before it is accepted. This also keeps to the server's pace.
        if rng.bool() {
            client.call("PING");
        }
        if rng.bool() {
            client.socket().set_linger(Some(Duration::ZERO)).expect("an open socket");
        }
        client.send_raw(&bytes);
        lingering.push(client);
        while !lingering.is_empty() && rng.u8(..3) > 0 {
            lingering.swap_remove(rng.usize(..lingering.len()));
        }
    })
}
