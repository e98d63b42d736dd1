//! The sorted set against a sorted `Vec`, in each encoding and across the conversion.

use std::collections::HashSet;
use std::ops::{Bound, RangeBounds};

use kermes_object::sorted_set::{Builder, InvalidSortedSet, MemberBound};
use kermes_object::{Item, Limits, SortedSet};
use proptest::collection::vec;
use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use ziplist::Listpack;

type Model = Vec<(f64, Vec<u8>)>;

fn limits(packed_members: usize) -> Limits {
    let mut limits = Limits::default();
    limits.zset_max_listpack_entries = packed_members;
    limits
}

fn listed<'a>(members: impl Iterator<Item = (Item<'a>, f64)>) -> Model {
    members.map(|(member, score)| (score, member.to_vec())).collect()
}

/// Integers, which a listpack holds as numbers, and other strings.
fn member() -> impl Strategy<Value = Vec<u8>> {
    (-60..60, 0..3usize).prop_map(|(n, kind)| format!("{}{n}", ["", "0", "\0"][kind]).into_bytes())
}

fn score() -> impl Strategy<Value = f64> {
    let rare = prop::sample::select(&[f64::INFINITY, f64::NEG_INFINITY, -0.0, 1e300, 5e-324][..]);
    prop_oneof![5 => (-20..20).prop_map(|quarters| f64::from(quarters) / 4.0), 1 => rare]
}

fn bound() -> impl Strategy<Value = Bound<f64>> {
    prop_oneof![score().prop_map(Bound::Included), score().prop_map(Bound::Excluded)]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(60))]
    #[test]
    fn agrees_with_a_sorted_vec(
        packed_members in prop::sample::select(&[0, 40, 1000][..]),
        steps in vec((0..40u8, member(), score(), (bound(), bound())), 0..500),
    ) {
        let (mut set, mut model, limits) = (SortedSet::new(), Model::new(), limits(packed_members));
        for (action, member, score, scores) in steps {
            let rank = model.iter().position(|(_, other)| *other == member);
            prop_assert_eq!(set.rank_and_score(&member), rank.map(|rank| (rank, model[rank].0)));
            prop_assert_eq!(set.rank_from_top(&member), rank.map(|rank| model.len() - 1 - rank));
            let old = rank.map(|rank| model.remove(rank).0);
            prop_assert_eq!(set.score(&member), old);
            if action < 10 {
                prop_assert_eq!(set.remove(&member), old);
            } else {
                prop_assert_eq!(set.insert(&member, score, &limits), old);
                let entry = (score, member);
                model.insert(model.partition_point(|other| *other < entry), entry);
            }
            let ranks = set.ranks_by_score(scores);
            let within: Model = model.iter().filter(|entry| scores.contains(&entry.0)).cloned().collect();
            prop_assert_eq!(listed(set.range_by_rank(ranks.clone())), within);
            let best: Model = model.iter().rev().skip(ranks.start).take(action.into()).cloned().collect();
            prop_assert_eq!(listed(set.range_by_rank_from_top(ranks.start..ranks.start + usize::from(action))), best);
            if action == 0 && ranks.len() < 30 {
                prop_assert_eq!(set.remove_range_by_rank(ranks.clone()), model.drain(ranks).len());
            }
        }
        let mut builder = Builder::with_capacity(0, &limits);
        set.iter().rev().for_each(|(member, score)| builder.insert(&member.text(), score).unwrap());
        let copy = set.clone();
        drop(set);
        prop_assert_eq!(&builder.finish(), &copy);
        prop_assert_eq!(listed(copy.iter()), model);
    }
}

fn both_encodings(members: &[&str]) -> [SortedSet; 2] {
    [(128, "listpack"), (0, "skiplist")].map(|(packed_members, encoding)| {
        let mut set = SortedSet::new();
        for member in members {
            set.insert(member.as_bytes(), 0.0, &limits(packed_members));
        }
        assert_eq!(set.encoding(), encoding);
        set
    })
}

#[test]
fn members_are_ordered_by_their_bytes_even_if_they_are_numbers() {
    use MemberBound::{Excluded, Highest, Included, Lowest};
    for set in both_encodings(&["9", "10", "", "a"]) {
        assert_eq!(set.ranks_by_member(Lowest, Highest), 0..4);
        assert_eq!(set.ranks_by_member(Excluded(b""), Excluded(b"9")), 1..2);
        assert_eq!(set.ranks_by_member(Included(b"10"), Included(b"9")), 1..3);
        assert!(set.ranks_by_member(Highest, Lowest).is_empty());
    }
}

#[test]
fn scans_and_random_picks_reach_every_member() {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut below = |n| rng.random_range(0..n);
    for set in both_encodings(&["a", "b", "c", "d", "e", "f", "g", "h", "i", "j"]) {
        let (mut seen, mut cursor) = (HashSet::new(), None);
        while cursor != Some(0) {
            cursor = Some(set.scan(cursor.unwrap_or(0), |member, _| _ = seen.insert(member)));
        }
        assert_eq!(seen.len(), 10);
        assert_eq!(
            set.random_distinct(99, &mut below)
                .into_iter()
                .map(|(member, _)| member)
                .collect::<HashSet<_>>(),
            seen
        );
        let mut counts = [0; 10];
        for (member, _) in set.random_repeated(&mut below).take(10_000) {
            counts[usize::from(member.text()[0] - b'a')] += 1;
        }
        assert!(counts.iter().all(|count| (880..1120).contains(count)), "{counts:?}");
    }
}

#[test]
fn a_listpack_is_checked_sorted_and_converted() {
    let load =
        |items: &str| SortedSet::from_listpack(Listpack::from_iter(items.split(' ')), &limits(2));
    assert_eq!(load("a 1 b"), Err(InvalidSortedSet::MissingScore));
    assert_eq!(load("a nan"), Err(InvalidSortedSet::NotANumber));
    assert_eq!(load("a 1 a 2"), Err(InvalidSortedSet::DuplicateMember));
    assert_eq!(load("a 1 b 2 a 3"), Err(InvalidSortedSet::DuplicateMember));
    assert_eq!(load("b 2.5 a 1"), Ok(SortedSet::from_iter([("a", 1.0), ("b", 2.5)])));
    assert_eq!(load("a 1 b 2").unwrap().encoding(), "listpack");
    assert_eq!(load("a 1 b 2 c 3").unwrap().encoding(), "skiplist");
}

#[test]
fn an_increment_that_would_be_nan_changes_nothing() {
    for mut set in both_encodings(&["a"]) {
        let limits = Limits::default();
        assert_eq!(set.increment(b"a", f64::INFINITY, &limits), Some(f64::INFINITY));
        assert_eq!(set.increment(b"a", f64::NEG_INFINITY, &limits), None);
        assert_eq!(set.increment(b"b", f64::NAN, &limits), None);
        assert_eq!(set.increment(b"c", 2.0, &limits), Some(2.0));
        assert_eq!(set, SortedSet::from_iter([("a", f64::INFINITY), ("c", 2.0)]));
    }
}

#[test]
fn ranks_may_be_any_kind_of_range() {
    for set in both_encodings(&["a", "b", "c"]) {
        let after_first = (Bound::Excluded(0), Bound::Included(usize::MAX));
        let ranges = [
            set.range_by_rank(..),
            set.range_by_rank(..=1),
            set.range_by_rank(2..),
            set.range_by_rank(after_first),
        ];
        assert_eq!(ranges.map(Iterator::count), [3, 2, 1, 2]);
        assert_eq!(set.range_by_rank(7..).len(), 0);
    }
}
