//! MEMORY USAGE.

use crate::support::{Server, assert_script_matches_redis};

#[test]
fn memory_usage_is_a_little_more_than_the_data() {
    let server = Server::shardis(2);
    let mut client = server.client();
    for count in [10, 4000] {
        client.call("FLUSHALL");
        let words = (0..count).map(|number| format!("{number:040}"));
        client.call(request!["SET", "string", String::from_iter(words.clone())]);
        client.call(request!["SADD", "set"].with(words.clone()));
        client.call(request!["HSET", "hash"].with(words));
        for key in ["string", "set", "hash"] {
            for samples in [&[][..], &["SAMPLES", "0"], &["SAMPLES", "1"]] {
                let bytes = client.call(request!["MEMORY", "USAGE", key].with(samples)).int();
                assert!((count * 40..count * 70).contains(&bytes), "{key} of {count}: {bytes}");
            }
        }
    }
}

#[test]
fn memory_usage_refuses_what_redis_refuses() {
    assert_script_matches_redis(
        &[],
        "MEMORY USAGE missing; MEMORY USAGE missing SAMPLES 1 SAMPLES 2; MEMORY USAGE; MEMORY;
         MEMORY USAGE k SAMPLES; MEMORY USAGE k SAMPLES -1; MEMORY USAGE k SAMPLES x;
         MEMORY USAGE k OTHER 1",
    );
}
