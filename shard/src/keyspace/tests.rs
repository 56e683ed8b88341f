use std::collections::HashMap;
use std::sync::Arc;

use super::*;
use crate::text::Text;
use crate::{ShardId, ShardMap};

fn one_shard() -> [Box<Shard>; 1] {
    [Shard::new(ShardId::new(0), Arc::new(ShardMap::contiguous(1)), 2, || 0)]
}

fn run_tick(shards: &mut [Box<Shard>], now: UnixMs) {
    shards[0].tick();
    while shards[0].has_background_work() {
        Db::new(shards, now).background_step();
    }
}

fn summary(shards: &[Box<Shard>]) -> DatabaseSummary {
    shards[0].databases().next().unwrap()
}

#[test]
fn entries_of_every_shape_agree_with_a_model() {
    let keys: Vec<Vec<u8>> = (0..300)
        .map(|n| vec![n as u8; n])
        .chain([65_534, 65_535, 70_000].map(|len| vec![7; len]))
        .collect();
    for seed in 0..4 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut shards = one_shard();
        let mut model: HashMap<&[u8], (Vec<u8>, Option<UnixMs>)> = HashMap::new();
        for step in 0..6000 {
            let now = UnixMs(step);
            model.retain(|_, (_, deadline)| deadline.is_none_or(|deadline| deadline >= now));
            let (key, other) =
                (&keys[rng.usize(..keys.len())][..], &keys[rng.usize(..keys.len())][..]);
            let deadline = rng.bool().then(|| UnixMs(step + rng.i64(0..1500)));
            let value = match rng.u8(..4) {
                0 => rng.i64(..).to_string().into_bytes(),
                1 => vec![b'x'; rng.usize(3900..4200)],
                _ => vec![b'y'; rng.usize(..20)],
            };
            let mut db = Db::new(&mut shards, now);
            let mut edit = db.edit(key);
            let found = edit.string().unwrap().map(|text| (text.bytes().to_vec(), edit.deadline()));
            assert_eq!(found.as_ref(), model.get(key), "seed {seed}, step {step}");
            match rng.u8(..7) {
                0 => assert_eq!(edit.remove(Event::Del), model.remove(key).is_some()),
                1 if edit.exists() => {
                    edit.set_deadline(deadline);
                    model.get_mut(key).unwrap().1 = deadline;
                }
                2 => {
                    let mut buffer = edit.buffer().unwrap();
                    buffer.push(b'z');
                    buffer.changed(Event::Append);
                    model.entry(key).or_default().0.push(b'z');
                }
                3 if edit.exists() => {
                    let taken = edit.take(Event::RenameFrom).unwrap();
                    db.edit(other).attach(taken, Event::RenameTo);
                    let moved = model.remove(key).unwrap();
                    model.insert(other, moved);
                }
                _ => {
                    edit.set_string(
                        Text::compact(&value),
                        deadline.map_or(Ttl::Clear, Ttl::Until),
                        Event::Set,
                    );
                    model.insert(key, (value, deadline));
                }
            }
            if step % 200 == 0 {
                run_tick(&mut shards, now);
                let deadlines: Vec<_> =
                    model.values().filter_map(|(_, deadline)| Some((*deadline)?.0)).collect();
                let mean =
                    deadlines.iter().sum::<i64>().checked_div(deadlines.len() as i64).map(UnixMs);
                let found = summary(&shards);
                assert_eq!(
                    (found.keys, found.keys_with_deadline, found.mean_deadline),
                    (model.len(), deadlines.len(), mean)
                );
            }
        }
        Db::new(&mut shards, UnixMs(0)).flush(None, Reclaim::InBackground);
        run_tick(&mut shards, UnixMs(0));
        assert_eq!(shards[0].entry_bytes(), 0);
    }
}

#[test]
fn one_tick_reclaims_short_lived_keys_among_many_long_lived_ones() {
    let mut shards = one_shard();
    let mut db = Db::new(&mut shards, UnixMs(0));
    for number in 0..60_000u32 {
        let deadline = UnixMs(if (30_000..50_000).contains(&number) { 10 } else { 1_000_000 });
        db.edit(&number.to_le_bytes()).set_string(
            Text::Integer(1),
            Ttl::Until(deadline),
            Event::Set,
        );
    }
    run_tick(&mut shards, UnixMs(10));
    assert_eq!(summary(&shards).keys, 60_000, "a key lives through its deadline");
    run_tick(&mut shards, UnixMs(11));
    assert_eq!((summary(&shards).keys, shards[0].stats.expired_keys), (40_000, 20_000));
}

#[test]
fn a_key_created_for_an_edit_that_changes_nothing_vanishes() {
    let mut shards = one_shard();
    let mut db = Db::new(&mut shards, UnixMs(0));
    assert!(db.edit(b"key").buffer().unwrap().is_new());
    assert!(db.peek(b"key").is_none());
    assert_eq!(shards[0].changes(), 0);
}
