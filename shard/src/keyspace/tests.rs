use std::collections::HashMap;
use std::sync::Arc;

use super::*;
use crate::text::Text;
use crate::types::hash::{Field, Hash};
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

fn set_field(db: &mut Db, key: &[u8], name: &[u8], deadline: Option<UnixMs>) {
    let limits = db.limits();
    let mut hash = db.edit_hash(key, [name]).object_or_new::<Hash>().unwrap();
    hash.set(Field { name, value: b"value", deadline }, &limits);
    hash.changed(Event::HSet);
}

#[test]
fn the_sweep_follows_hashes_through_every_change_to_their_keys() {
    type Fields = HashMap<u8, Option<UnixMs>>;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut shards = one_shard();
    shards[0].limits.hash_max_listpack_entries = 3;
    let mut model: [HashMap<u8, Fields>; 2] = Default::default();
    for step in 0..20_000 {
        let now = UnixMs(step / 20);
        run_tick(&mut shards, now);
        for (keys, found) in model.iter_mut().zip(shards[0].databases()) {
            keys.retain(|_, fields| {
                fields.retain(|_, deadline| deadline.is_none_or(|deadline| deadline >= now));
                !fields.is_empty()
            });
            let expiring = keys.values().filter(|fields| fields.values().any(Option::is_some));
            let expected = (keys.len(), expiring.count());
            assert_eq!((found.keys, found.keys_with_expiring_fields), expected, "step {step}");
        }
        let mut db = Db::new(&mut shards, now);
        let (key, other, keys) = (rng.u8(..8), rng.u8(..8), &mut model[0]);
        match rng.u8(..100) {
            0..4 => assert_eq!(db.edit(&[key]).remove(Event::Del), keys.remove(&key).is_some()),
            4..10 if keys.contains_key(&key) => {
                let taken = db.edit(&[key]).take(Event::RenameFrom).unwrap();
                db.edit(&[other]).attach(taken, Event::RenameTo);
                let moved = keys.remove(&key).unwrap();
                keys.insert(other, moved);
            }
            10..16 if keys.contains_key(&key) => {
                let copy = db.read(&[key]).unwrap().copy();
                db.edit(&[other]).attach(copy, Event::CopyTo);
                keys.insert(other, keys[&key].clone());
            }
            16..22 if keys.contains_key(&key) => {
                db.edit(&[key]).set_deadline(rng.bool().then_some(UnixMs::MAX));
            }
            22 => {
                db.swap_databases(DbIndex(0), DbIndex(1));
                model.swap(0, 1);
            }
            23 => {
                db.flush(Some(DbIndex(0)), Reclaim::InBackground);
                keys.clear();
            }
            _ => {
                let deadline = (rng.u8(..10) > 0).then(|| UnixMs(now.0 + rng.i64(0..4)));
                set_field(&mut db, &[key], &[other], deadline);
                keys.entry(key).or_default().insert(other, deadline);
            }
        }
    }
}

#[test]
fn fields_that_expire_together_go_a_batch_at_a_time() {
    const FIELDS: u64 = 20_000;
    let mut shards = one_shard();
    let mut db = Db::new(&mut shards, UnixMs(0));
    for number in (0..FIELDS).map(u64::to_le_bytes) {
        set_field(&mut db, b"large", &number, Some(UnixMs(10)));
        set_field(&mut db, &number, b"only", Some(UnixMs(10)));
    }
    let (now, name) = (UnixMs(11), &7u64.to_le_bytes()[..]);
    let mut db = Db::new(&mut shards, now);
    let large = db.read_hash(b"large", [name]).unwrap().unwrap();
    assert_eq!((large.find(name), large.iter(now).count()), (None, 0));
    shards[0].tick();
    let mut expired = 0;
    while shards[0].has_background_work() {
        let before = std::mem::replace(&mut expired, shards[0].stats.expired_subkeys);
        assert!(expired - before < 200, "{} fields at once", expired - before);
        Db::new(&mut shards, now).background_step();
    }
    assert_eq!((summary(&shards).keys, shards[0].stats.expired_subkeys), (0, 2 * FIELDS));
}
