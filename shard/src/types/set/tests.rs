use std::collections::BTreeSet;

use super::*;

fn limits() -> Limits {
    Limits {
        set_max_intset_entries: 40,
        set_max_listpack_entries: 20,
        set_max_listpack_value: 300,
        ..Limits::default()
    }
}

fn sorted(set: &Set) -> Vec<Vec<u8>> {
    let mut members: Vec<_> = set.iter().map(|member| member.bytes().to_vec()).collect();
    members.sort();
    members
}

fn set_of(members: &str) -> Set {
    let mut set = Set::default();
    members.split(' ').for_each(|word| _ = set.insert(Text::Bytes(word.as_bytes()), &limits()));
    set
}

/// Integers of every width, or strings of every way of storing one. Their last bytes look like
/// lengths, which is the hard case for a slab.
fn candidate(rng: &mut fastrand::Rng, integer: bool) -> Vec<u8> {
    if integer {
        return (rng.i64(..) >> rng.u32(..64)).to_string().into_bytes();
    }
    let len = if rng.u8(..20) == 0 { rng.usize(250..260) } else { rng.usize(..70) };
    let likeness = len.saturating_sub(rng.usize(..3)) as u8;
    (0..len).map(|_| if rng.u8(..8) == 0 { rng.u8(..) } else { likeness }).collect()
}

#[test]
fn sets_of_every_form_agree_with_a_model() {
    let mut encodings = BTreeSet::new();
    for (seed, (count, integers)) in
        [(35, 35), (100, 100), (18, 6), (60, 50), (1500, 100)].into_iter().enumerate()
    {
        let mut rng = fastrand::Rng::with_seed(seed as u64);
        let candidates: Vec<_> = (0..count).map(|n| candidate(&mut rng, n < integers)).collect();
        let (mut set, mut model) = (Set::default(), BTreeSet::new());
        for step in 0..16_000 {
            let bytes = &candidates[rng.usize(..count)];
            let member = Text::Bytes(bytes);
            assert_eq!(set.contains(member), model.contains(bytes), "seed {seed}, step {step}");
            if rng.u8(..10) < if step / 4000 % 2 == 0 { 8 } else { 1 } {
                assert_eq!(set.insert(member, &limits()), model.insert(bytes.clone()));
            } else {
                assert_eq!(set.remove(member), model.remove(bytes));
            }
            assert_eq!(set.len(), model.len());
            if step % 1500 == 0 {
                set = set.clone();
                assert!(sorted(&set).iter().eq(&model), "seed {seed}, step {step}");
                let drawn = set.random().map(|member| member.bytes().to_vec());
                assert!(drawn.map_or(model.is_empty(), |member| model.contains(&member)));
                encodings.insert(set.encoding().name());
            }
        }
    }
    assert_eq!(Vec::from_iter(encodings), ["hashtable", "intset", "listpack"]);
}

#[test]
fn an_intset_widens_and_stays_in_order() {
    let set = set_of("5 -3 40000 7 -9223372036854775808 -32769");
    let numbers: Vec<_> = set.iter().filter_map(Text::integer).collect();
    assert_eq!(numbers, [i64::MIN, -32769, -3, 5, 7, 40000]);
    assert_eq!(set.encoding(), Encoding::Intset);
}

#[test]
fn a_large_set_gives_memory_back_as_it_shrinks() {
    let member = |number: usize| format!("member:{number:09}").into_bytes();
    let mut set = Set::default();
    (0..6000).for_each(|n| _ = set.insert(Text::Bytes(&member(n)), &limits()));
    let full_bytes = set.heap_bytes(0);
    assert!((6000 * 24..6000 * 30).contains(&full_bytes), "{full_bytes}");
    (0..6000).filter(|n| n % 100 != 0).for_each(|n| _ = set.remove(Text::Bytes(&member(n))));
    assert!(set.heap_bytes(0) < full_bytes / 10, "{}", set.heap_bytes(0));
}
