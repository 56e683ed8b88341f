//! Shards reach a change of subscriptions or tracking at different times, and no client can tell.

use super::{client_on, hold_shard, launcher, release_shard};
use crate::support::{Server, Value, key_on_each_shard, wait_until};

fn confirmation(action: &str, channel: &str, count: usize) -> [Value; 3] {
    [Value::bulk(action), Value::bulk(channel), Value::Int(count as i64)]
}

#[test]
fn a_pipeline_of_subscriptions_shares_tickets() {
    const CHANNELS: usize = 2000;
    for shards in [1, 3, 8] {
        let server = Server::shardis(shards);
        let (mut subscriber, mut observer) = (server.client(), server.client());
        let tickets = observer.info_number("shard_tickets");
        let names = Vec::from_iter((0..CHANNELS).map(|number| format!("c{number}")));
        let replies = subscriber.pipeline(names.iter().map(|name| request!["SUBSCRIBE", name]));
        for (index, reply) in replies.iter().enumerate() {
            assert_eq!(reply.items(), confirmation("subscribe", &names[index], index + 1));
        }
        assert!(observer.info_number("shard_tickets") - tickets < CHANNELS as u64 / 10);
        assert_eq!(observer.info_number("pubsub_channels"), CHANNELS as u64);
    }
}

#[test]
fn what_follows_a_subscription_is_admitted_after_it() {
    for shards in [1, 4] {
        let server = Server::shardis(shards);
        let requests = [
            "GET k",
            "SUBSCRIBE a",
            "SUBSCRIBE b",
            "GET k",
            "UNSUBSCRIBE a",
            "UNSUBSCRIBE b",
            "GET k",
        ];
        let replies = server.client().pipeline(requests);
        assert!(replies[3].is_error("ERR Can't execute 'get'"), "{replies:?}");
        assert!(replies[0].is_null() && replies[6].is_null(), "{replies:?}");
    }
}

#[test]
fn every_confirmation_of_a_muted_pipeline_is_sent() {
    for (shards, muting) in
        [(1, "CLIENT REPLY OFF"), (4, "CLIENT REPLY OFF"), (4, "CLIENT REPLY SKIP")]
    {
        let server = Server::shardis(shards);
        let mut client = server.client();
        client.send_all([muting, "GET k", "SUBSCRIBE a", "SUBSCRIBE b", "SUBSCRIBE c"]);
        for (index, name) in ["a", "b", "c"].into_iter().enumerate() {
            assert_eq!(client.read().items(), confirmation("subscribe", name, index + 1));
        }
    }
}

#[test]
fn every_shard_keeps_in_step_through_errors_and_joint_changes() {
    for shards in [2, 5] {
        let (server, keys) = (launcher(shards).start(), key_on_each_shard("key", shards));
        let mut observers = Vec::from_iter((0..shards).map(|it| client_on(&server, it)));
        let mut subscriber = server.client();
        let disturbances: [&[&str]; 5] = [
            &["CLIENT TRACKING MAYBE", "CLIENT TRACKING ON REDIRECT 9999"],
            &["CONFIG SET notify-keyspace-events KEA"],
            &["WATCH w", "SET w 1", "MULTI", "SUBSCRIBE never", "EXEC"],
            &[
                "MULTI",
                "CLIENT TRACKING ON",
                "CLIENT TRACKING ON BCAST",
                "SUBSCRIBE x",
                "EXEC",
                "RESET",
            ],
            &["MULTI", "PSUBSCRIBE x", "RENAME a b", "UNSUBSCRIBE", "EXEC", "RESET"],
        ];
        for (index, requests) in disturbances.into_iter().enumerate() {
            server.client().pipeline(requests.iter().copied());
            subscriber.call(request!["SUBSCRIBE", index]);
            for (observer, key) in observers.iter_mut().zip(&keys) {
                let replies =
                    observer.pipeline([request!["GET", key], request!["PUBSUB", "CHANNELS"]]);
                assert_eq!(replies[1].items().len(), index + 1, "{requests:?}");
            }
        }
    }
}

#[test]
fn a_shard_that_lags_tracks_by_the_options_of_its_own_time() {
    let server = launcher(3).start();
    let keys = key_on_each_shard("key", 3);
    let [mut tracker, mut writer, mut observer] = [0, 1, 1].map(|it| client_on(&server, it));
    let mut holder = client_on(&server, 2);
    tracker.pipeline(["HELLO 3", "CLIENT TRACKING ON BCAST PREFIX key"]);
    let id = tracker.call("CLIENT ID").int();
    hold_shard(&server, &mut holder, &keys[2]);
    writer.send(request!["MSET", key_on_each_shard("mark", 3)[1], 1, keys[2], 1]);
    let read_mark = request!["GET", key_on_each_shard("mark", 3)[1]];
    wait_until("the write has begun", || !observer.call(&read_mark).is_null());
    tracker.send("CLIENT TRACKING OFF");
    let listing = request!["CLIENT", "LIST", "ID", id];
    wait_until("tracking is off", || observer.call(&listing).text().contains(" redir=-1 "));
    release_shard(&mut observer, &mut holder);
    assert_eq!(tracker.read().items(), [Value::bulk("invalidate"), Value::bulks([&keys[2]])]);
    assert_eq!(tracker.read(), Value::ok());
}

#[test]
fn a_publish_does_not_wait_long_for_a_thread_that_is_held() {
    let (server, keys) = (launcher(3).start(), key_on_each_shard("key", 3));
    let (mut publisher, mut holder) = (client_on(&server, 0), client_on(&server, 2));
    hold_shard(&server, &mut holder, &keys[2]);
    (0..100).for_each(|_| assert_eq!(publisher.call("PUBLISH c m"), Value::Int(0)));
    release_shard(&mut publisher, &mut holder);
}

#[test]
fn a_publish_comes_after_a_subscription_that_its_thread_read_in_the_same_turn() {
    let (server, keys) = (launcher(2).start(), key_on_each_shard("key", 2));
    let [mut holder, mut subscriber, mut publisher] = [1; 3].map(|it| client_on(&server, it));
    let mut other = client_on(&server, 0);
    [&mut subscriber, &mut publisher].into_iter().for_each(|client| _ = client.call("PING"));
    hold_shard(&server, &mut holder, &keys[1]);
    subscriber.send("SUBSCRIBE c");
    publisher.send("PUBLISH c m");
    release_shard(&mut other, &mut holder);
    assert_eq!(publisher.read(), Value::Int(1));
}
