use fastrand::Rng;

use super::*;
use crate::{Limits, UnixMs};

type Fields = Vec<Vec<u8>>;

fn small_id(rng: &mut Rng, ms_max: u64) -> StreamId {
    let sequence = rng.choice([0, 1, 2, 5000, u64::MAX]).unwrap();
    StreamId { ms: ms_max.saturating_sub(rng.u64(..40)), sequence }
}

fn random_fields(rng: &mut Rng) -> Fields {
    let count = rng.choice([1, 2, 2, 2]).unwrap();
    let field = |index: usize| {
        let name = if rng.u8(..8) == 0 { "other".into() } else { index.to_string() };
        let value = if rng.bool() { rng.i32(..).to_string() } else { "v".repeat(rng.usize(..90)) };
        [name.into_bytes(), value.into_bytes()]
    };
    (0..count).flat_map(field).collect()
}

fn append(log: &mut Log, id: StreamId, fields: &Fields, limits: &Limits) {
    log.append(id, fields.iter().map(Vec::as_slice), fields.iter().map(Vec::len).sum(), limits);
}

fn owned(entry: StreamEntry) -> (StreamId, Fields) {
    let texts = entry.fields().flat_map(|(name, value)| [name, value]);
    (entry.id, texts.map(|text| text.bytes().to_vec()).collect())
}

#[test]
fn a_log_behaves_like_an_ordered_map() {
    let mut rng = Rng::with_seed(6);
    for (stream_node_max_bytes, stream_node_max_entries) in [(0, 4), (300, 0), (0, 0), (1, 1)] {
        let limits = Limits { stream_node_max_bytes, stream_node_max_entries, ..Limits::default() };
        let (mut log, mut model) = (Log::default(), BTreeMap::new());
        for _ in 0..2500 {
            let id = small_id(&mut rng, log.last_id.ms + 2);
            match rng.u8(..24) {
                0..12 => {
                    let id = id.max(log.last_id.successor().unwrap());
                    let id = StreamId { ms: id.ms + rng.u64(..2), ..id };
                    append(
                        &mut log,
                        id,
                        model.entry(id).or_insert(random_fields(&mut rng)),
                        &limits,
                    );
                }
                12..21 => assert_eq!(log.delete(id), model.remove(&id).is_some()),
                21 => log.last_id = model.keys().next_back().copied().unwrap_or_default().max(id),
                _ => {
                    let keep =
                        if rng.bool() { Keep::From(id) } else { Keep::Newest(rng.usize(..40)) };
                    let excess = match keep {
                        Keep::From(id) => model.range(..id).count(),
                        Keep::Newest(count) => model.len().saturating_sub(count),
                    };
                    let removed_max = rng.usize(1..20);
                    let removed = if rng.bool() {
                        assert_eq!(log.trim(keep, Precision::Exact), excess);
                        excess
                    } else {
                        let removed = log.trim(keep, Precision::WholeNodes { removed_max });
                        assert!(removed <= excess.min(removed_max));
                        removed
                    };
                    (0..removed).for_each(|_| _ = model.pop_first());
                }
            }
            let ids = id..=small_id(&mut rng, log.last_id.ms + 20);
            let inside = model.iter().filter(|(id, _)| ids.contains(id));
            let expected: Vec<_> = inside.map(|(&id, fields)| (id, fields.clone())).collect();
            assert_eq!(Vec::from_iter(log.forward(ids.clone()).map(owned)), expected);
            assert!(log.backward(ids).map(owned).eq(expected.into_iter().rev()));
            assert_eq!(log.len(), model.len());
            assert_eq!(log.first_id(), model.keys().next().copied().unwrap_or_default());
        }
    }
}

#[test]
fn a_known_lag_is_the_number_of_undelivered_entries() {
    let mut rng = Rng::with_seed(7);
    let limits = Limits { stream_node_max_entries: 3, ..Limits::default() };
    let (mut log, mut progress, mut known) = (Log::default(), GroupProgress::default(), 0);
    for ms in 1..3000 {
        match rng.u8(..20) {
            0..10 => {
                append(&mut log, StreamId { ms, sequence: 0 }, &random_fields(&mut rng), &limits)
            }
            10 => _ = log.delete(StreamId { ms: ms.saturating_sub(rng.u64(..9)), sequence: 0 }),
            11 => _ = log.trim(Keep::Newest(rng.usize(..9)), Precision::Exact),
            _ => {
                let next = log.after(progress.last_delivered).take(rng.usize(1..3));
                progress.advance(&log, &Vec::from_iter(next.map(|entry| entry.id)));
            }
        }
        if let Some(lag) = progress.lag(&log) {
            assert_eq!(lag as usize, log.after(progress.last_delivered).count(), "step {ms}");
            known += 1;
        }
    }
    assert!(known > 2000, "{known}");
}

#[test]
fn every_pending_entry_has_exactly_one_owner() {
    let mut rng = Rng::with_seed(8);
    let (mut group, mut model, now) = (ConsumerGroup::default(), BTreeMap::new(), UnixMs(1));
    for _ in 0..2000 {
        let (id, name) = (small_id(&mut rng, 45), [rng.u8(..4)]);
        match rng.u8(..20) {
            0..12 => {
                group.see_consumer(&name, now);
                group.assign(id, &name, Delivery::first(now), now);
                model.insert(id, name);
            }
            12..19 => assert_eq!(group.acknowledge(id), model.remove(&id).is_some()),
            _ => {
                let owned = model.extract_if(.., |_, owner| *owner == name).count();
                assert_eq!(group.remove_consumer(&name).unwrap_or(0), owned);
            }
        }
        let ids = id..=small_id(&mut rng, 55);
        for consumer in [None, Some(&name[..])] {
            let listed = group.pending_in(ids.clone(), consumer);
            let expected =
                model.iter().map(|(&id, owner)| (id, &owner[..])).filter(|(id, owner)| {
                    ids.contains(id) && consumer.is_none_or(|name| name == *owner)
                });
            assert!(listed.map(|(id, pending)| (id, pending.owner())).eq(expected));
        }
        assert_eq!(group.consumers().map(Consumer::pending_count).sum::<usize>(), model.len());
    }
}
