use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use super::*;

#[derive(Clone)]
struct Item(Rc<[u8; 4]>);

impl Keyed for Item {
    fn key(&self) -> &[u8] {
        &*self.0
    }

    fn prefetch(&self) {}
}

impl Item {
    fn number(&self) -> u32 {
        u32::from_le_bytes(*self.0)
    }
}

fn add(dict: &mut Dict<Item>, number: u32) -> Item {
    let item = Item(Rc::new(number.to_le_bytes()));
    let position = dict.insert_new(KeyHash::of(item.key()), item.clone());
    assert_eq!(dict.at(position).number(), number);
    item
}

fn filled(count: u32) -> Dict<Item> {
    let mut dict = Dict::default();
    (0..count).for_each(|number| drop(add(&mut dict, number)));
    dict
}

fn sorted(dict: &Dict<Item>) -> Vec<u32> {
    let mut numbers: Vec<_> = dict.iter().map(Item::number).collect();
    numbers.sort_unstable();
    numbers
}

#[test]
fn agrees_with_a_model_while_growing_and_shrinking() {
    for seed in 0..8 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut dict, mut model) = (Dict::default(), HashMap::new());
        for step in 0..24_000 {
            let number = rng.u32(..1000);
            let present = model.contains_key(&number);
            assert_eq!(dict.get(&number.to_le_bytes()).is_some(), present, "seed {seed}");
            if rng.u8(..100) < if step / 6000 % 2 == 0 { 90 } else { 1 } {
                model.entry(number).or_insert_with(|| add(&mut dict, number));
            } else {
                let removed = dict.remove(&number.to_le_bytes()).map(|item| item.number());
                assert_eq!(removed, model.remove(&number).map(|item| item.number()), "seed {seed}");
            }
            assert_eq!(dict.len(), model.len());
            if step % 500 == 0 {
                let mut expected: Vec<_> = model.keys().copied().collect();
                expected.sort_unstable();
                assert_eq!((sorted(&dict), sorted(&dict.clone())), (expected.clone(), expected));
            }
        }
        drop(dict);
        assert!(model.values().all(|item| Rc::strong_count(&item.0) == 1), "an item leaked");
    }
}

#[test]
fn scan_visits_every_lasting_item_through_resizes() {
    const LASTING: u32 = 60;
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut end = LASTING + rng.u32(..3000);
        let mut dict = filled(end);
        let (mut cursor, mut seen, mut target) = (0, HashSet::new(), end);
        let mut sizes = HashSet::new();
        loop {
            cursor = dict.scan(cursor, |item| _ = seen.insert(item.number()));
            if cursor == 0 {
                break;
            }
            if end == target {
                target = LASTING + if end > 500 { rng.u32(..20) } else { rng.u32(1000..3000) };
            }
            for _ in 0..rng.u32(..200).min(end.abs_diff(target)) {
                if end < target {
                    add(&mut dict, end);
                    end += 1;
                } else {
                    end -= 1;
                    dict.remove(&end.to_le_bytes());
                }
            }
            sizes.insert(dict.table_bytes());
        }
        assert!(sizes.len() > 2, "seed {seed} never resized");
        assert!((0..LASTING).all(|number| seen.contains(&number)), "seed {seed}");
    }
}

#[test]
fn scan_of_a_still_dict_repeats_nothing_even_mid_resize() {
    for count in [0, 1, 7, 420, 430, 1000] {
        let (dict, mut seen, mut cursor) = (filled(count), Vec::new(), 0);
        while {
            cursor = dict.scan(cursor, |item| seen.push(item.number()));
            cursor != 0
        } {}
        seen.sort_unstable();
        assert_eq!(seen, (0..count).collect::<Vec<_>>());
    }
}

#[test]
fn random_is_uniform_even_mid_resize() {
    fastrand::seed(7);
    let dict = filled(430);
    assert!(dict.next.is_some());
    let mut draws = [0u32; 430];
    (0..430 * 400).for_each(|_| draws[dict.random().unwrap().number() as usize] += 1);
    assert!(draws.iter().all(|count| (270..530).contains(count)), "{draws:?}");
}

#[test]
fn mapped_tables_grow_shrink_and_come_apart() {
    let mut dict = filled(250_000);
    assert!(dict.table_bytes() >= 4 << 20);
    (100..250_000u32).for_each(|number| assert!(dict.remove(&number.to_le_bytes()).is_some()));
    assert!(dict.table_bytes() <= 16 << 10, "{} bytes for 100 items", dict.table_bytes());
    let mut taken = 0;
    while dict.free_some(3, |_| taken += 1) {}
    assert_eq!(taken, 100);
}
