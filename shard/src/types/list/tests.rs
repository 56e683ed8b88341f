use std::collections::VecDeque;

use super::node::Node;
use super::*;
use crate::Limits;

fn layout(list_max_listpack_size: i32, list_compress_depth: usize) -> Layout {
    Limits { list_max_listpack_size, list_compress_depth, ..Limits::default() }.into()
}

fn sample(rng: &mut fastrand::Rng) -> Vec<u8> {
    match rng.u8(..40) {
        0 => vec![b'x'; 9000],
        1..5 => vec![b'y'; 1500],
        5..20 => rng.i8(-2..3).to_string().into_bytes(),
        _ => vec![rng.u8(b'a'..b'd'); rng.choice([1, 60]).unwrap()],
    }
}

fn read(list: &List, end: End, skipped: usize, count: usize) -> Vec<Vec<u8>> {
    let mut values = Vec::new();
    list.each(end, skipped, count, |element| values.push(element.bytes().to_vec()));
    values
}

fn assert_well_formed(list: &List, layout: Layout) {
    let List::Quick(quick) = list else { return };
    assert_eq!(quick.nodes.iter().map(Node::len).sum::<usize>(), list.len());
    for (place, node) in quick.nodes.iter().enumerate() {
        let depth = place.min(quick.nodes.len() - 1 - place);
        let is_deep = layout.compress_depth > 0 && depth >= layout.compress_depth;
        assert_eq!(matches!(node, Node::Open(_)), !is_deep, "node {place}");
        assert!(node.len() > 0, "node {place} is empty");
    }
}

/// Makes one random change to both.
fn change(list: &mut List, model: &mut VecDeque<Vec<u8>>, value: Vec<u8>, rng: &mut fastrand::Rng) {
    let end = if rng.bool() { End::Head } else { End::Tail };
    let index = rng.usize(..model.len().max(1));
    let beside = |index: usize| index + usize::from(end == End::Tail);
    match rng.u8(..16) {
        0 => {
            let count = rng.usize(..=model.len()) >> rng.u8(..6);
            list.remove(end, count);
            let first = if end == End::Head { 0 } else { model.len() - count };
            model.drain(first..first + count);
        }
        1 => {
            let limit = rng.choice([1, 3, usize::MAX]).unwrap();
            let mut matches: Vec<_> = (0..model.len()).filter(|&at| model[at] == value).collect();
            if end == End::Tail {
                matches.reverse();
            }
            matches.truncate(limit);
            assert_eq!(list.remove_matches(end, &value, limit), matches.len());
            matches.sort_unstable();
            matches.iter().rev().for_each(|&at| drop(model.remove(at)));
        }
        2..5 if !model.is_empty() => {
            list.set(index, &value);
            model[index] = value;
        }
        5..10 if !model.is_empty() => {
            list.insert(index, end, &value);
            model.insert(beside(index), value);
        }
        _ => {
            list.push(end, &value);
            model.insert(if end == End::Head { 0 } else { model.len() }, value);
        }
    }
}

#[test]
fn a_list_behaves_like_a_deque_under_every_layout() {
    let mut rng = fastrand::Rng::with_seed(11);
    for (size, depth) in [(0, 1), (3, 0), (4, 1), (5, 2), (128, 0), (-1, 1), (-5, 0)] {
        let layout = layout(size, depth);
        let (mut list, mut model) = (List::default(), VecDeque::new());
        for _ in 0..800 {
            let value = sample(&mut rng);
            list.reserve(1, value.len(), layout);
            change(&mut list, &mut model, value, &mut rng);
            list.shrink(layout);
            assert_well_formed(&list, layout);
            assert_eq!(list.len(), model.len());
            let (skipped, count) = (rng.usize(..=model.len()), rng.usize(..12));
            assert!(
                read(&list, End::Head, skipped, count)
                    .iter()
                    .eq(model.iter().skip(skipped).take(count))
            );
            assert!(
                read(&list, End::Tail, skipped, count).iter().eq(model
                    .iter()
                    .rev()
                    .skip(skipped)
                    .take(count))
            );
        }
        assert_eq!(model, read(&list, End::Head, 0, usize::MAX));
    }
}

fn filled(end: End, count: usize, layout: Layout) -> List {
    let mut list = List::default();
    for number in 0..count {
        let value = format!("element:{number:08}");
        list.reserve(1, value.len(), layout);
        list.push(end, value.as_bytes());
    }
    list
}

#[test]
fn a_long_list_wastes_little_whichever_end_it_grew_at() {
    const COUNT: usize = 20_000;
    let packed_bytes = COUNT * "element:00000000..".len();
    for end in [End::Head, End::Tail] {
        assert!(filled(end, COUNT, layout(-2, 0)).heap_bytes(0) < packed_bytes * 104 / 100);
        assert!(filled(end, COUNT, layout(-2, 1)).heap_bytes(0) < packed_bytes / 2);
    }
}

#[test]
fn a_queue_of_steady_length_does_not_grow() {
    for end in [End::Head, End::Tail] {
        let mut list = filled(end, 100, layout(-2, 0));
        let bytes_at_first = list.heap_bytes(0);
        for _ in 0..2000 {
            list.push(end, b"element:00000000");
            list.remove(end.opposite(), 1);
            assert!(list.heap_bytes(0) <= 2 * bytes_at_first);
        }
    }
}

#[test]
fn replacing_short_elements_with_long_ones_keeps_nodes_bounded() {
    let layout = layout(-1, 0);
    let mut list = filled(End::Tail, 300, layout);
    (0..300).for_each(|index| list.set(index, &[b'x'; 2000]));
    let List::Quick(quick) = &list else { panic!("300 elements should not fit in 4 KiB") };
    assert!(quick.nodes.iter().all(|node| node.byte_size() < 5 * layout.chunk_bytes_max()));
}
