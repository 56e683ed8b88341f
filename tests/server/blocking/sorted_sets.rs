//! The blocking pops of sorted sets.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::Scene;
use crate::support::{Protocol, Value, assert_script_matches_redis, in_parallel};

#[test]
fn waiters_take_members_from_their_own_ends_in_the_order_in_which_they_blocked() {
    Scene::on_one_and_four_shards(|scene, [a, b, c, _]| {
        let mut lowest = scene.block(request!["BZPOPMIN", b, a, a, 0]);
        let mut highest = scene.block(request!["BZPOPMAX", a, 0]);
        let mut several = scene.block(request!["BZMPOP", 0, 3, c, b, a, "MAX", "COUNT", 5]);
        let resp3 = scene.server.client().speaking(Protocol::Resp3);
        let mut late = scene.block_on(resp3, request!["BZPOPMIN", a, c, 0]);
        let add = request!["ZADD", a, 1, "w", 2, "x", "2.5", "y", 4, "z"];
        let replies = scene.control.pipeline([add, request!["EXISTS", a]]);
        assert_eq!(replies, [Value::Int(4), Value::Int(0)]);
        assert_eq!(lowest.read(), Value::bulks([&a, "w", "1"]));
        assert_eq!(highest.read(), Value::bulks([&a, "z", "4"]));
        let rest = Value::Array(vec![Value::bulks(["y", "2.5"]), Value::bulks(["x", "2"])]);
        assert_eq!(several.read(), Value::Array(vec![Value::bulk(&a), rest]));
        scene.expect_blocked(1);
        scene.control.call(request!["ZINCRBY", c, "0.5", "m"]);
        let expected = vec![Value::bulk(&c), Value::bulk("m"), Value::Double("0.5".into())];
        assert_eq!(late.read(), Value::Array(expected));
    });
}

#[test]
fn a_sorted_set_that_arrives_from_another_shard_wakes_a_waiter_and_a_list_does_not() {
    Scene::on_one_and_four_shards(|scene, [a, b, source, _]| {
        scene.control.call(request!["ZADD", source, 7, "m"]);
        for write in [
            request!["ZUNIONSTORE", a, 1, source],
            request!["ZRANGESTORE", a, source, 0, -1],
            request!["GEORADIUSBYMEMBER", source, "m", 1, "km", "STORE", a],
            request!["RENAME", source, a],
        ] {
            let mut waiter = scene.block(request!["BZPOPMIN", b, a, 0]);
            scene.control.call(request!["RPUSH", a, "element"]);
            assert_eq!(scene.blocked_count(), 1);
            scene.control.call(&write);
            assert_eq!(waiter.read(), Value::bulks([&a, "m", "7"]), "{write:?}");
        }
    });
}

#[test]
fn pops_that_need_not_wait_or_that_time_out_match_redis() {
    assert_script_matches_redis(
        &[],
        "ZADD z 1 a 2 b 3 c 4 d 5 e; SET text v; BZPOPMIN none z 0; BZPOPMAX z text 0; \
         BZPOPMIN none text z 0; BZPOPMIN z -1; BZPOPMIN z soon; BZPOPMAX none other 0.01; \
         BZMPOP 0.01 2 none other MIN; BZMPOP soon 0 z MIN; BZMPOP soon 1 z MIN; \
         BZMPOP 0 2 z MIN; BZMPOP 0 1 z MIN COUNT 0; BZMPOP 0 2 none z MAX COUNT 9; EXISTS z",
    );
}

#[test]
fn producers_and_blocked_consumers_conserve_every_member() {
    const PRODUCERS: usize = 2;
    const MEMBERS: usize = 2000;
    let Scene { server, keys, .. } = Scene::new(4);
    let producing = AtomicUsize::new(PRODUCERS);
    let taken = in_parallel(&server, PRODUCERS + 4, |index, client| {
        let mut rng = fastrand::Rng::with_seed(index as u64);
        let mut taken = Vec::new();
        if index < PRODUCERS {
            for member in (index..MEMBERS).step_by(PRODUCERS) {
                client.call(request!["ZADD", keys[rng.usize(..4)], rng.u8(..), member]);
            }
            producing.fetch_sub(1, Ordering::SeqCst);
            return taken;
        }
        let mut keys = keys.clone();
        while producing.load(Ordering::SeqCst) > 0
            || client.call(request!["EXISTS"].with(&keys)).int() > 0
        {
            rng.shuffle(&mut keys);
            let keys = &keys[..rng.usize(1..=4)];
            let request = match rng.bool() {
                true => request!["BZPOPMIN"].with(keys).with(["0.005"]),
                false => {
                    request!["BZMPOP", "0.005", keys.len()].with(keys).with(["MAX", "COUNT", "3"])
                }
            };
            let reply = client.call(request);
            let names: Vec<_> = match reply.as_items() {
                Some([_, name, _]) => vec![name],
                Some([_, pairs]) => pairs.items().iter().map(|pair| &pair.items()[0]).collect(),
                _ => Vec::new(),
            };
            taken.extend(names.iter().map(|name| name.text().parse::<usize>().unwrap()));
        }
        taken
    });
    let mut taken = taken.concat();
    taken.sort_unstable();
    assert_eq!(taken, Vec::from_iter(0..MEMBERS));
}
