use fastrand::Rng;

use super::*;

/// Members in order.
type Model = Vec<(f64, Vec<u8>)>;

fn listed<'a>(members: impl Iterator<Item = Member<'a>>) -> Model {
    members.map(|member| (member.score, member.name.bytes().to_vec())).collect()
}

/// The tree's height, once its invariants are checked; zero for a listpack.
fn checked_height(set: &SortedSet) -> usize {
    match &set.0 {
        Form::Packed(_) => 0,
        Form::Ranked(ranked) => ranked.tree().check(),
    }
}

fn name_of(number: usize) -> Vec<u8> {
    match number % 50 {
        0 => format!("{number:x>width$}", width = 120 + number % 11).into(),
        1..20 => number.to_string().into(),
        _ => format!("m{number}").into(),
    }
}

fn random_score(rng: &mut Rng) -> f64 {
    match rng.u32(..20) {
        0 => rng.choice([f64::INFINITY, f64::NEG_INFINITY, -0.0, 1e300]).unwrap(),
        1..8 => rng.i32(-2..3).into(),
        _ => rng.f64() * 100.0 - 50.0,
    }
}

fn check_reads(set: &SortedSet, model: &Model, rng: &mut Rng) {
    assert_eq!(set.len(), model.len());
    let ranks = Order::Ascending.page(0..model.len(), rng.usize(..=model.len()), rng.usize(..40));
    let mut expected = model[ranks.clone()].to_vec();
    assert_eq!(listed(set.members(ranks.clone(), Order::Ascending)), expected);
    expected.reverse();
    assert_eq!(listed(set.members(ranks.clone(), Order::Descending)), expected);
    if let Some((score, name)) = model.get(ranks.start) {
        assert_eq!(set.rank_and_score(name), Some((ranks.start, *score)));
        assert_eq!(set.score(name), Some(*score));
    }
    let score = random_score(rng);
    let equal = model.partition_point(|m| m.0 < score)..model.partition_point(|m| m.0 <= score);
    let cuts = [Side::Before, Side::After].map(|side| Cut::Score(side, score));
    assert_eq!(set.ranks_between(&cuts[0], &cuts[1]), equal);
}

/// Grows a set at random and empties it again. Returns its greatest height.
fn follow_model(seed: u64, names: usize, limits: &Limits) -> usize {
    let mut rng = Rng::with_seed(seed);
    let (mut set, mut model, mut height) = (SortedSet::default(), Model::new(), 0);
    for step in 0..names * 4 {
        let name = name_of(rng.usize(..names));
        let old = set.rank_and_score(&name).map(|(rank, _)| model.remove(rank));
        assert!(old.as_ref().is_none_or(|old| old.1 == name));
        let growing = step < names * 2;
        if rng.u32(..10) < if growing { 9 } else { 2 } {
            let entry = (random_score(&mut rng), name);
            set.update(&entry.1, limits, |score| {
                assert_eq!(score, old.map(|old| old.0));
                Some(entry.0)
            });
            model.insert(model.partition_point(|other| *other < entry), entry);
        } else {
            assert_eq!(set.remove(&name), old.is_some());
        }
        if !growing && step % 64 == 0 {
            let (skipped, count) = (rng.usize(..=model.len()), rng.usize(..150));
            let ranks = Order::Descending.page(0..model.len(), skipped, count);
            set.remove_ranks(ranks.clone());
            model.drain(ranks);
        }
        if step % 8 == 0 {
            check_reads(&set, &model, &mut rng);
        }
        if step % 500 == 0 {
            let copy = set.clone();
            height = height.max(checked_height(&set));
            assert!(checked_height(&copy) <= height + 1);
            assert_eq!((listed(set.iter()), listed(copy.iter())), (model.clone(), model.clone()));
        }
    }
    height
}

#[test]
fn a_listpack_follows_the_model() {
    let limits = Limits { zset_max_listpack_value: 200, ..Limits::default() };
    for seed in 0..10 {
        assert_eq!(follow_model(seed, 100, &limits), 0);
    }
}

#[test]
fn a_tree_follows_the_model_as_it_grows_and_shrinks() {
    for seed in 0..2 {
        assert_eq!(follow_model(seed, 4000, &Limits::default()), 3);
    }
}

#[test]
fn names_are_found_among_equal_scores_while_either_end_is_popped() {
    let name = |rank: usize| format!("{rank:05}").into_bytes();
    for order in [Order::Ascending, Order::Descending] {
        let (mut set, mut left) = (SortedSet::default(), 0..3000);
        left.clone().for_each(|rank| set.update(&name(rank), &Limits::default(), |_| Some(0.0)));
        while left.len() > 7 {
            set.remove_ranks(order.page(0..left.len(), 0, 7));
            left = order.page(left, 7, usize::MAX);
            assert!(checked_height(&set) > 0);
            let (middle, rank) = (name(left.start + left.len() / 2), left.len() / 2);
            let cuts = [Side::Before, Side::After].map(|side| Cut::Name(side, &middle));
            assert_eq!(set.ranks_between(&cuts[0], &cuts[1]), rank..rank + 1);
        }
    }
}
