//! Listeners whose replies are muted, and who leave or reset while pushes are on their way.

use crate::support::{Request, Server, Value};

const ROUNDS: usize = 300;

fn burst() -> Vec<Request> {
    (0..20).flat_map(|_| ["PUBLISH news m", "SET key 1"]).map(Request::from).collect()
}

#[test]
fn a_muted_listener_that_leaves_takes_its_pushes_with_it() {
    let server = Server::shardis(3);
    let mut publisher = server.client();
    for script in [
        "HELLO 3; SUBSCRIBE news; CLIENT REPLY SKIP",
        "HELLO 3; SUBSCRIBE news; CLIENT REPLY OFF; RESET",
        "HELLO 3; SUBSCRIBE news; MULTI; UNSUBSCRIBE; CLIENT REPLY SKIP; EXEC",
        "HELLO 3; CLIENT TRACKING ON BCAST; CLIENT REPLY OFF",
    ] {
        for round in 0..ROUNDS {
            let mut listener = server.client();
            listener.send_all(script.split(';'));
            if round % 2 == 0 {
                listener.read();
            }
            let mut sent = publisher.send_all(burst());
            drop(listener);
            sent += publisher.send_all(burst());
            // It is likely to get the listener's slot.
            assert_eq!(server.client().call("ECHO mine"), Value::bulk("mine"), "{script}");
            (0..sent).for_each(|_| assert!(!publisher.read().is_error(""), "{script}"));
        }
    }
}

#[test]
fn no_message_follows_the_reset_of_a_muted_subscriber() {
    let server = Server::shardis(3);
    let (mut publisher, mut listener) = (server.client(), server.client());
    for _ in 0..ROUNDS {
        listener.pipeline(["HELLO 3", "SUBSCRIBE news"]);
        let sent = publisher.send_all(burst());
        listener.send_all(["CLIENT REPLY OFF", "RESET"]);
        while matches!(listener.read(), Value::Push(_)) {}
        (0..sent).for_each(|_| _ = publisher.read());
        assert_eq!(listener.call("ECHO mine"), Value::bulk("mine"));
    }
}
