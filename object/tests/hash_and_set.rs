//! The hash and the set against the standard collections, across their conversions.

use std::collections::{BTreeMap, BTreeSet};

use kermes_object::{ContentError, Hash, Item, Limits, Set, SortedSet};
use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use ziplist::Listpack;

type Model = BTreeSet<Vec<u8>>;

fn limits(entries: usize) -> Limits {
    let mut limits = Limits::default();
    (limits.hash_max_listpack_entries, limits.hash_max_listpack_value) = (entries, 4);
    (limits.set_max_listpack_entries, limits.set_max_listpack_value) = (entries, 4);
    limits.set_max_intset_entries = entries / 2;
    limits
}

fn text() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![40 => "-?[1-9]", 10 => "[-0a]{0,2}", 1 => "[1a]{5}"].prop_map(String::into_bytes)
}

fn sorted<'a>(members: impl IntoIterator<Item = Item<'a>>) -> Vec<Vec<u8>> {
    let mut members: Vec<_> = members.into_iter().map(Item::to_vec).collect();
    members.sort();
    members
}

proptest! {
    #[test]
    fn hash_agrees_with_a_btreemap(entries in 0..30usize, edits in vec((0..3u8, text(), text()), 0..80)) {
        let (mut hash, mut model, limits) = (Hash::default(), BTreeMap::new(), limits(entries));
        let mut outgrown = false;
        for (kind, field, value) in edits {
            prop_assert_eq!(hash.get(&field), model.get(&field).map(Item::from));
            if kind == 0 {
                prop_assert_eq!(hash.remove(&field), model.remove(&field).is_some());
            } else {
                outgrown |= field.len().max(value.len()) > 4;
                prop_assert_eq!(hash.insert(&field, &value, &limits), model.insert(field, value).is_none());
            }
            outgrown |= model.len() > entries;
            prop_assert_eq!((hash.len(), hash.encoding() == "hashtable"), (model.len(), outgrown));
        }
        prop_assert_eq!((&hash, hash.iter().len()), (&Hash::from_iter(&model), model.len()));
        let (mut scanned, mut cursor) = (BTreeMap::new(), None);
        while cursor != Some(0) {
            cursor = Some(hash.scan(cursor.unwrap_or(0), |field, value| scanned.extend([(field.to_vec(), value.to_vec())])));
        }
        prop_assert_eq!(&scanned, &model);
        prop_assert_eq!(BTreeMap::from_iter(hash.iter().map(|(field, value)| (field.to_vec(), value.to_vec()))), model);
    }

    /// The tables of fields and of deadlines differ in size, are in mid-rehash, or have different seeds.
    #[test]
    fn picks_are_among_the_fields_that_live(
        (expired, timed, untimed) in (0..400u32, 0..20u32, prop_oneof![0..3u32, 0..400u32]),
        entries in prop_oneof![Just(0), Just(50), Just(1000)],
        has_one_seed: bool,
    ) {
        let (mut hash, first) = (Hash::new(), limits(entries));
        let second = if has_one_seed { first.clone() } else { limits(entries) };
        for number in 0..expired + timed + untimed {
            hash.insert(&number.to_be_bytes(), &number.to_le_bytes(), &first);
            if number < expired + timed {
                hash.set_deadline(&number.to_be_bytes(), if number < expired { 9 } else { 10 }, &second);
            }
        }
        let model = Model::from_iter((expired..expired + timed + untimed).map(|it| it.to_be_bytes().into()));
        let (live, mut rng) = (hash.at(10), SmallRng::seed_from_u64(1));
        let mut below = |n| rng.random_range(0..n);
        let is_right = |(field, value): (Item, Item)| model.contains(&*field.text()) && hash.get(&field.text()) == Some(value);
        for count in [0, 1, model.len() / 8, model.len() / 2, usize::MAX] {
            let picked = live.random_distinct(count, &mut below);
            let distinct = Model::from_iter(sorted(picked.iter().map(|pair| pair.0)));
            prop_assert_eq!([picked.len(), distinct.len()], [count.min(model.len()); 2]);
            prop_assert!(picked.into_iter().all(is_right));
        }
        let picked = Vec::from_iter(live.random_repeated(&mut below).take(50));
        prop_assert_eq!(picked.len(), if model.is_empty() { 0 } else { 50 });
        prop_assert!(picked.into_iter().all(is_right));
    }

    #[test]
    fn set_agrees_with_a_btreeset(entries in 0..30usize, edits in vec((0..6u8, vec(text(), 1..4)), 0..60)) {
        let (mut set, mut model, limits) = (Set::default(), BTreeSet::new(), limits(entries));
        let mut rng = SmallRng::seed_from_u64(1);
        for (kind, members) in edits {
            prop_assert_eq!(set.contains(&members[0]), model.contains(&members[0]));
            match kind {
                0 => prop_assert_eq!(set.remove(&members[0]), model.remove(&members[0])),
                1 => prop_assert_ne!(set.pop_random(|n| rng.random_range(0..n), |member| model.remove(&*member.text())), Some(false)),
                _ => {
                    let added = set.insert_many(members.iter().map(Vec::as_slice), &limits);
                    prop_assert_eq!(added, members.into_iter().filter(|member| model.insert(member.clone())).count());
                }
            }
            prop_assert!(sorted(&set).iter().eq(&model));
            prop_assert_eq!((&set, set.iter().len()), (&Set::from_iter(&model), model.len()));
        }
    }

    #[test]
    fn algebra_agrees_with_btreesets(entries in 0..30usize, first in btree_set(text(), 0..15), others in vec(btree_set(text(), 0..8), 0..6)) {
        let limits = limits(entries);
        let sets: Vec<Set> = [&first].into_iter().chain(&others).map(|model| Set::from_members(model.iter().map(Item::from), &limits)).collect();
        let fold = |combine: fn(&Model, &Model) -> Model| {
            Vec::from_iter(others.iter().fold(first.clone(), |all, next| combine(&all, next)))
        };
        prop_assert_eq!(sorted(Set::intersection(&sets)), fold(|all, next| all & next));
        prop_assert_eq!(sorted(&Set::union(&sets, &limits)), fold(|all, next| all | next));
        prop_assert_eq!(sorted(&sets[0].difference(&sets[1..], &limits)), fold(|all, next| all - next));
    }
}

/// Asserts that 4000 picks fall evenly on the numbers below 40.
fn assert_fair<'a>(picks: impl Iterator<Item = Item<'a>>) {
    let mut counts = [0.0f64; 40];
    picks.take(4000).for_each(|pick| counts[pick.to_int().unwrap() as usize] += 1.0);
    let chi_square: f64 = counts.iter().map(|count| (count - 100.0).powi(2) / 100.0).sum();
    assert!(chi_square < 100.0, "{counts:?}");
}

#[test]
fn picks_are_fair_in_every_encoding() {
    let mut rng = SmallRng::seed_from_u64(7);
    let mut below = |n| rng.random_range(0..n);
    for (entries, encoding) in [(100, "intset"), (50, "listpack"), (0, "hashtable")] {
        let mut limits = limits(entries);
        limits.seed = dict::Seed::new(1);
        let (mut set, mut hash) = (Set::with_capacity(40, &limits), Hash::default());
        let mut scored = SortedSet::new();
        limits.zset_max_listpack_entries = entries;
        for number in (0..40).map(Item::Int) {
            scored.insert(&number.text(), 0.0, &limits);
            set.insert(&number.text(), &limits);
            hash.insert(&number.text(), b"v", &limits);
        }
        assert_eq!(set.encoding(), encoding);
        assert_fair(set.random_repeated(&mut below));
        assert_fair(hash.random_repeated(&mut below).map(|(field, _)| field));
        assert_fair(std::iter::from_fn(|| set.random(&mut below)));
        assert_fair(std::iter::from_fn(|| hash.random(&mut below)).map(|(field, _)| field));
        assert_fair(std::iter::from_fn(|| scored.random(&mut below)).map(|(member, _)| member));
        for count in [4, 25, usize::MAX] {
            let mut members =
                || scored.random_distinct(count, &mut below).into_iter().map(|it| it.0);
            assert_eq!(BTreeSet::from_iter(sorted(members())).len(), count.min(40));
            assert_fair(std::iter::repeat_with(members).flatten());
            let distinct = BTreeSet::from_iter(sorted(set.random_distinct(count, &mut below)));
            assert_eq!(distinct.len(), count.min(40));
            assert_fair(
                std::iter::repeat_with(|| set.random_distinct(count, &mut below)).flatten(),
            );
        }
    }
}

#[test]
fn picks_among_many_expired_fields_are_fair_and_take_few_draws() {
    let (mut hash, mut limits) = (Hash::new(), limits(0));
    limits.seed = dict::Seed::new(1);
    for number in 0..2000 {
        let field = Item::Int(number).text();
        hash.insert(&field, b"v", &limits);
        if number >= 10 {
            hash.set_deadline(&field, if number < 40 { 20 } else { 5 }, &limits);
        }
    }
    let mut rng = SmallRng::seed_from_u64(7);
    let mut below = |n| rng.random_range(0..n);
    let live = hash.at(10);
    assert_fair(live.random_repeated(&mut below).map(|pair| pair.0));
    assert_fair(std::iter::from_fn(|| live.random(&mut below)).map(|pair| pair.0));
    let distinct = std::iter::repeat_with(|| live.random_distinct(4, &mut below));
    assert_fair(distinct.flatten().map(|pair| pair.0));

    let mut draws = 0;
    let picked = live.random_distinct(6, |n| {
        draws += 1;
        below(n)
    });
    assert!(picked.len() == 6 && draws <= 40, "{draws}");
}

#[test]
fn a_listpack_from_outside_is_checked() {
    let limits = limits(2);
    let hash = |items: &[&str]| {
        Hash::from_listpack(items.iter().copied().collect(), &limits).map(|hash| hash.encoding())
    };
    assert_eq!(hash(&["a", "a", "b", "a"]), Ok("listpack"));
    assert_eq!(hash(&["a", "1", "b", "2", "c", "3"]), Ok("hashtable"));
    assert_eq!(hash(&["a", "1", "b"]), Err(ContentError::OddLength));
    assert_eq!(hash(&["a", "1", "a", "2"]), Err(ContentError::Duplicate));

    let seven_as_text_and_as_number =
        Listpack::from_bytes(*b"\x0C\0\0\0\x02\0\x817\x02\x07\x01\xFF").unwrap();
    assert_eq!(
        Set::from_listpack(seven_as_text_and_as_number, &limits).err(),
        Some(ContentError::Duplicate)
    );
}
