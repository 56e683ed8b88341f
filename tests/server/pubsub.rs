//! Channels, patterns and shard channels: who gets a message, and in what order.

use crate::support::{
    Client, MIB, Protocol, Request, Server, Value, assert_dialogue_matches_redis, in_parallel,
    key_on_each_shard, on_one_and_four_shards, wait_until,
};

/// A connection that has made one subscription for each argument of `request`.
#[track_caller]
pub fn subscriber(server: &Server, protocol: Protocol, request: impl Into<Request>) -> Client {
    let (mut client, request) = (server.client().speaking(protocol), request.into());
    client.send(&request);
    assert_eq!(client.drain().len(), request.0.len() - 1, "confirmations of {request:?}");
    client
}

#[track_caller]
fn payload(message: &Value) -> &Value {
    message.items().last().expect("a message has a payload")
}

fn sorted_texts(values: &[Value]) -> Vec<String> {
    let mut texts: Vec<_> = values.iter().map(Value::text).collect();
    texts.sort();
    texts
}

#[test]
fn confirmations_count_the_subscriptions() {
    assert_dialogue_matches_redis(
        &[],
        "one> UNSUBSCRIBE, PUNSUBSCRIBE, SUNSUBSCRIBE, UNSUBSCRIBE a, SUBSCRIBE; \
         one> SUBSCRIBE a b a, PSUBSCRIBE a* a*, SSUBSCRIBE a; one> SSUBSCRIBE b c; \
         one> UNSUBSCRIBE b d, UNSUBSCRIBE, UNSUBSCRIBE; one> PUNSUBSCRIBE, GET a; \
         one> SUNSUBSCRIBE a b, SUNSUBSCRIBE, GET a",
    );
}

#[test]
fn a_publish_counts_each_subscription_that_it_reaches() {
    assert_dialogue_matches_redis(
        &[],
        "sender> PUBLISH a 0, SPUBLISH a 0; one> SUBSCRIBE a b; two> SUBSCRIBE a, PSUBSCRIBE [ac]; \
         three> SSUBSCRIBE a d, PSUBSCRIBE [ac]; sender> PUBLISH a 1, PUBLISH b 2, PUBLISH c 3, \
         PUBLISH d 4, SPUBLISH a 5, SPUBLISH b 6, SPUBLISH d 7; sender> SELECT 3, PUBLISH a 8; \
         sender> FLUSHALL, PUBLISH a 9; two> UNSUBSCRIBE a; sender> PUBLISH a 10; \
         two> RESET; sender> PUBLISH a 11",
    );
}

#[test]
fn pubsub_reports_the_subscriptions() {
    assert_dialogue_matches_redis(
        &[],
        "one> SUBSCRIBE a b, PSUBSCRIBE x* y*, SSUBSCRIBE c; two> SUBSCRIBE a, PSUBSCRIBE x*; \
         asker> PUBSUB NUMSUB a b c a, PUBSUB NUMSUB, PUBSUB NUMPAT, PUBSUB SHARDNUMSUB a c, \
         PUBSUB CHANNELS [ac], PUBSUB SHARDCHANNELS, PUBSUB SHARDCHANNELS a; one> RESET; \
         asker> PUBSUB CHANNELS, PUBSUB NUMPAT, PUBSUB SHARDCHANNELS, PUBSUB NUMSUB a b; \
         asker> PUBSUB, PUBSUB NOSUCH, PUBSUB NUMPAT a, PUBSUB CHANNELS a b",
    );
}

#[test]
fn only_resp2_restricts_a_subscribed_connection() {
    assert_dialogue_matches_redis(
        &[],
        "one> SUBSCRIBE a, GET a, PING, PING hi, PING a b, PUBLISH b 1, CLIENT GETNAME, NOSUCH, \
         GET, MULTI, DISCARD, SELECT 1; one> UNSUBSCRIBE, PING; one> PSUBSCRIBE a, GET a, RESET, \
         GET a; two> SSUBSCRIBE a, GET a, PING",
    );
}

#[test]
fn a_client_that_publishes_to_itself_gets_each_reply_before_its_message() {
    assert_dialogue_matches_redis(
        &[],
        "self> SUBSCRIBE a b, SSUBSCRIBE c; self> PUBLISH a 1; \
         self> PUBLISH a 2, GET d, PUBLISH b 3, SPUBLISH c 4, PING; \
         self> MULTI, PUBLISH a 5, PING, PUBLISH b 6, EXEC, PING",
    );
}

#[test]
fn a_transaction_may_publish_and_subscribe() {
    assert_dialogue_matches_redis(
        &[],
        "one> SUBSCRIBE a b; two> MULTI, PUBLISH a 1, SET c 1, PUBLISH b 2, PUBLISH a 3, EXEC; \
         two> MULTI, PUBLISH a 4, DISCARD; two> WATCH c, DEL c, MULTI, PUBLISH a 5, EXEC; \
         two> MULTI, PUBLISH c 6, SUBSCRIBE c, EXEC; three> PUBLISH c 7",
    );
}

#[test]
fn every_matching_pattern_delivers_its_own_copy() {
    on_one_and_four_shards(&[], |server| {
        let patterns = ["*", r"\n*", "n[a-f]ws", "ne?s"];
        let request = request!["PSUBSCRIBE", "n[^e]ws", "NEWS"].with(patterns);
        let mut client = subscriber(server, Protocol::Resp2, request);
        assert_eq!(server.client().call("PUBLISH news 1"), Value::Int(4));
        let matched: Vec<_> = client.drain().iter().map(|push| push.items()[1].clone()).collect();
        assert_eq!(sorted_texts(&matched), patterns);
    });
}

#[test]
fn unsubscribing_from_everything_confirms_each_channel() {
    on_one_and_four_shards(&[], |server| {
        let mut client = subscriber(server, Protocol::Resp3, "SUBSCRIBE a b c d");
        let listed = server.client().call("PUBSUB CHANNELS");
        assert_eq!(sorted_texts(listed.items()), ["a", "b", "c", "d"]);
        client.send("UNSUBSCRIBE");
        let pushes = client.drain();
        let column = |at: usize| Vec::from_iter(pushes.iter().map(|push| push.items()[at].clone()));
        assert_eq!(sorted_texts(&column(1)), ["a", "b", "c", "d"]);
        assert_eq!(column(2), [3, 2, 1, 0].map(Value::Int));
    });
}

#[test]
fn channels_and_payloads_are_binary_and_may_be_large() {
    on_one_and_four_shards(&[], |server| {
        let channels = [&b""[..], b"\0\r\n\xff"];
        let mut client = subscriber(server, Protocol::Resp2, request!["SUBSCRIBE"].with(channels));
        for (channel, body) in channels.into_iter().zip([Vec::new(), vec![b'\n'; 3 * MIB]]) {
            assert_eq!(server.client().call(request!["PUBLISH", channel, body]), Value::Int(1));
            assert_eq!(client.read(), Value::bulks([b"message", channel, &body]));
        }
    });
}

#[test]
fn a_closed_connection_loses_its_subscriptions() {
    on_one_and_four_shards(&[], |server| {
        let mut client = subscriber(server, Protocol::Resp2, "SUBSCRIBE a");
        client.pipeline(["PSUBSCRIBE a*", "SSUBSCRIBE a"]);
        let mut control = server.client();
        let line = control.call("CLIENT LIST TYPE pubsub").text();
        assert!(line.contains(" flags=P db=0 sub=1 psub=1 ssub=1 "), "{line}");
        let fields =
            ["pubsub_clients", "pubsub_channels", "pubsub_patterns", "pubsubshard_channels"];
        assert_eq!(fields.map(|field| control.info_number(field)), [1; 4]);
        drop(client);
        wait_until("the subscriptions are gone", || {
            fields.map(|field| control.info_number(field)) == [0; 4]
        });
        assert_eq!(control.pipeline(["PUBLISH a 1", "SPUBLISH a 1"]), [0, 0].map(Value::Int));
    });
}

#[test]
fn all_subscribers_see_one_order_that_keeps_each_publishers_own() {
    const PUBLISHERS: usize = 4;
    const MESSAGES: usize = 600;
    on_one_and_four_shards(&[], |server| {
        let channels = key_on_each_shard("channel", 4);
        let by_name = request!["SUBSCRIBE"].with(&channels);
        let mut subscribers = [
            subscriber(server, Protocol::Resp2, &by_name),
            subscriber(server, Protocol::Resp3, &by_name),
            subscriber(server, Protocol::Resp2, "PSUBSCRIBE channel*"),
            subscriber(server, Protocol::Resp3, "PSUBSCRIBE *"),
        ];
        in_parallel(server, PUBLISHERS, |publisher, client| {
            let publish =
                |at: usize| request!["PUBLISH", channels[at % 4], at * PUBLISHERS + publisher];
            for batch in Vec::from_iter((0..MESSAGES).map(publish)).chunks(1 + publisher * 5) {
                assert_eq!(client.pipeline(batch), vec![Value::Int(4); batch.len()]);
            }
        });
        let orders = subscribers.each_mut().map(|client| {
            Vec::from_iter(client.drain().iter().map(|message| payload(message).int() as usize))
        });
        assert!(orders.iter().all(|order| *order == orders[0]), "subscribers disagree: {orders:?}");
        for publisher in 0..PUBLISHERS {
            let own = orders[0].iter().filter(|&number| number % PUBLISHERS == publisher);
            assert!(own.map(|number| number / PUBLISHERS).eq(0..MESSAGES), "{:?}", orders[0]);
        }
    });
}

#[test]
fn a_message_published_before_a_ping_comes_before_its_pong() {
    on_one_and_four_shards(&[], |server| {
        let channels = key_on_each_shard("channel", 4);
        let request = request!["SUBSCRIBE"].with(&channels);
        let mut subscribers = [Protocol::Resp2, Protocol::Resp3, Protocol::Resp2]
            .map(|protocol| subscriber(server, protocol, &request));
        let mut publisher = server.client();
        for round in 0..300 {
            publisher.call(request!["PUBLISH", channels[round % 4], round]);
            for client in &mut subscribers {
                let payloads = Vec::from_iter(client.drain().iter().map(payload).cloned());
                assert_eq!(payloads, [Value::bulk(round)]);
            }
        }
    });
}

#[test]
fn a_message_comes_before_any_reply_that_shows_a_later_write() {
    on_one_and_four_shards(&[], |server| {
        let mut reader = subscriber(server, Protocol::Resp3, "SUBSCRIBE a");
        let mut writer = server.client();
        writer.ok("SET b 0");
        let mut heard = 0;
        for round in 1..=300 {
            writer.send_all([request!["PUBLISH", "a", round], request!["SET", "b", round]]);
            reader.send("GET b");
            let seen = loop {
                match reader.read() {
                    message @ Value::Push(_) => heard = payload(&message).int(),
                    reply => break reply.int(),
                }
            };
            assert!((seen..=seen + 1).contains(&heard), "read {seen}, having heard {heard}");
            assert_eq!([writer.read(), writer.read()], [Value::Int(1), Value::ok()]);
        }
    });
}

#[test]
fn messages_come_only_between_the_confirmations_and_are_counted_exactly() {
    on_one_and_four_shards(&[], |server| {
        for (prefix, publish) in [("", "PUBLISH a 1"), ("P", "PUBLISH a 1"), ("S", "SPUBLISH a 1")]
        {
            let balances = in_parallel(server, 5, |role, client| {
                if role < 2 {
                    let counts = (0..150).flat_map(|_| client.pipeline([publish; 3]));
                    return counts.map(|count| count.int()).sum();
                }
                let mut received = 0;
                for _ in 0..60 {
                    let first = client.call(format!("{prefix}SUBSCRIBE a"));
                    assert_eq!(first.items()[0].text(), prefix.to_lowercase() + "subscribe");
                    client.send(format!("{prefix}UNSUBSCRIBE a"));
                    while client.read().items()[0].text().ends_with("message") {
                        received += 1;
                    }
                }
                assert_eq!(client.drain(), []);
                -received
            });
            assert_eq!(balances.iter().sum::<i64>(), 0, "counted and received: {balances:?}");
        }
    });
}

#[test]
fn a_subscriber_that_stops_reading_is_dropped_while_the_publisher_goes_on() {
    for limit in ["pubsub 1mb 0 0", "pubsub 0 1mb 1"] {
        on_one_and_four_shards(&[], |server| {
            let mut publisher = server.client();
            publisher.ok(request!["CONFIG", "SET", "client-output-buffer-limit", limit]);
            let mut deaf = subscriber(server, Protocol::Resp2, "SUBSCRIBE a");
            let mut attentive = subscriber(server, Protocol::Resp2, "SUBSCRIBE a");
            let body = vec![b'x'; MIB / 8];
            let mut published = 0;
            wait_until("one subscriber is left", || {
                let receivers = publisher.call(request!["PUBLISH", "a", body]);
                assert_eq!(payload(&attentive.read()).bytes(), body);
                published += 1;
                receivers == Value::Int(1)
            });
            assert!(deaf.read_until_closed().len() < published);
            assert_eq!(publisher.info_number("client_output_buffer_limit_disconnections"), 1);
        });
    }
}

#[test]
fn a_message_that_matches_many_patterns_is_held_once() {
    const MIB: usize = crate::support::MIB;
    let server = Server::shardis(2);
    let (mut subscriber, mut publisher) = (server.client(), server.client());
    subscriber.send(request!["PSUBSCRIBE"].with((0..400).map(|number| format!("[c{number}]"))));
    (0..400).for_each(|_| _ = subscriber.read());
    assert_eq!(publisher.call(request!["PUBLISH", "c", vec![b'm'; MIB]]), Value::Int(400));
    wait_until("the subscriber is dropped", || publisher.info_number("connected_clients") == 1);
    assert!(server.memory_bytes("VmHWM") < 200 * MIB);
}
