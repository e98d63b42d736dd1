//! Hashes that share their field names: nothing shows it but their memory.

use kermes_object::{ContentError, Hash, Item, Limits, NameCache, RelocationCursor, Value};
use proptest::collection::vec;
use proptest::prelude::*;
use ziplist::Listpack;

fn sharing() -> Limits {
    let mut limits = Limits::default();
    limits.hash_name_cache = Some(NameCache::new());
    limits
}

fn hash_of(names: impl IntoIterator<Item: AsRef<str>>, limits: &Limits) -> Hash {
    let mut hash = Hash::new();
    for name in names {
        assert!(hash.insert(name.as_ref().as_bytes(), b"value", limits));
    }
    hash
}

fn is_shared(hash: &Hash) -> bool {
    hash.is_small() && hash.as_listpack().is_none()
}

/// A hash with these names, after enough others that it shares them.
fn shared_hash(names: &[&str], limits: &Limits) -> Hash {
    (0..100).map(|_| hash_of(names, limits)).find(is_shared).expect("the names are common")
}

fn field(number: u8) -> &'static [u8] {
    ["id", "7", "07", "", "a longer name", "-1", "x", "y"][usize::from(number)].as_bytes()
}

#[derive(Debug, Clone)]
enum Edit {
    Set(u8, String),
    SetMany(Vec<(u8, String)>),
    Remove(u8),
    Expire(u8),
    Reload,
}

fn edit() -> impl Strategy<Value = Edit> {
    let value = prop_oneof![30 => "[a-z]{0,9}", 30 => "-?[0-9]{1,19}", 3 => "x{64}", 1 => "x{65}"];
    prop_oneof![
        12 => (0..8u8, value.clone()).prop_map(|(field, value)| Edit::Set(field, value)),
        6 => vec((0..8u8, value), 2..5).prop_map(Edit::SetMany),
        6 => (0..8u8).prop_map(Edit::Remove),
        1 => (0..8u8).prop_map(Edit::Expire),
        1 => Just(Edit::Reload),
    ]
}

fn apply(hash: &mut Hash, edit: &Edit, limits: &Limits) -> usize {
    match edit {
        Edit::Set(name, value) => hash.insert(field(*name), value.as_bytes(), limits).into(),
        Edit::SetMany(pairs) => {
            let pairs = pairs.iter().map(|(name, value)| (field(*name), value.as_bytes()));
            match limits.hash_name_cache {
                Some(_) => hash.insert_many(pairs, limits),
                None => pairs.filter(|(name, value)| hash.insert(name, value, limits)).count(),
            }
        }
        Edit::Remove(name) => hash.remove(field(*name)).into(),
        Edit::Expire(name) => hash.set_deadline(field(*name), 1000, limits).into(),
        Edit::Reload => {
            let Some(pairs) = hash.to_listpack() else { return 0 };
            *hash = Hash::from_listpack(pairs.into_owned(), limits).unwrap();
            hash.len()
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    /// Each story is told many times, so it meets names that are new, that are repeated and that have a list.
    #[test]
    fn a_hash_that_may_share_agrees_with_one_that_may_not(entries in 4..12usize, stories in vec(vec(edit(), 1..30), 1..4)) {
        let mut limits = sharing();
        limits.hash_max_listpack_entries = entries;
        let mut plain = limits.clone();
        plain.hash_name_cache = None;
        let mut kept = Vec::new();
        for story in stories.iter().cycle().take(30 * stories.len()) {
            let (mut hash, mut model) = (Hash::new(), Hash::new());
            for edit in story {
                prop_assert_eq!(apply(&mut hash, edit, &limits), apply(&mut model, edit, &plain));
                prop_assert_eq!((hash.encoding(), hash.len()), (model.encoding(), model.len()));
                prop_assert!(hash.iter().eq(&model) && hash == model);
                prop_assert!((0..8).map(field).all(|name| hash.get(name) == model.get(name)));
                prop_assert_eq!(hash.to_listpack().map(|it| it.as_bytes().to_vec()), model.as_listpack().map(|it| it.as_bytes().to_vec()));
                prop_assert!(hash.memory_usage() <= model.memory_usage());
                if hash.is_small() {
                    prop_assert_eq!(hash.random(|n| n / 2), model.random(|n| n / 2));
                    prop_assert_eq!(hash.random_distinct(2, |n| n / 2), model.random_distinct(2, |n| n / 2));
                }
            }
            kept.push((hash, model));
        }
        prop_assert!(kept.iter().all(|(hash, model)| hash == model));
    }
}

#[test]
fn many_kinds_of_hash_that_start_alike_all_come_to_share() {
    let limits = sharing();
    let names = |kind: usize| {
        ["id".to_owned()].into_iter().chain((0..10).map(move |n| format!("{kind}.{n}")))
    };
    let hashes = Vec::from_iter((0..100 * 60).map(|n| hash_of(names(n % 100), &limits)));
    assert!(hashes[100 * 40..].iter().all(is_shared));
}

#[test]
fn hashes_that_gain_each_field_in_a_pass_of_its_own_share() {
    let (limits, mut hashes) = (sharing(), vec![Hash::new(); 1000]);
    for name in (0..20).map(|n| format!("field {n}")) {
        hashes.iter_mut().for_each(|hash| assert!(hash.insert(name.as_bytes(), b"v", &limits)));
    }
    assert!(hashes[100..].iter().all(is_shared));
}

#[test]
fn common_names_are_found_among_unusual_ones_which_cost_no_more() {
    let (limits, plain) = (sharing(), Limits::default());
    let mut common = Vec::new();
    for number in 0..20_000 {
        let names = ["id", "name", &format!("token {number}"), "last"].map(str::to_owned);
        let names = &names[number % 3..];
        let (unusual, model) = (hash_of(names, &limits), hash_of(names, &plain));
        assert!(!is_shared(&unusual) && unusual.memory_usage() == model.memory_usage());
        if number % 100 == 0 {
            common.push(hash_of(["id", "name", "city"], &limits));
        }
    }
    assert!(common[30..].iter().all(is_shared));
}

#[test]
fn names_that_few_hashes_have_or_that_are_many_or_long_are_not_shared() {
    let mut limits = sharing();
    limits.hash_max_listpack_entries = 1000;
    assert!((0..10).all(|_| !is_shared(&hash_of(["a", "b"], &limits))));
    for (count, width, expected) in [(512, 1, true), (513, 1, false), (200, 60, false)] {
        let pairs = (0..count).flat_map(|n| [format!("{n:x<width$}"), "v".into()]);
        let pairs = Listpack::from_iter(&Vec::from_iter(pairs));
        let loaded = (0..40).map(|_| Hash::from_listpack(pairs.clone(), &limits).unwrap());
        assert_eq!(is_shared(&Vec::from_iter(loaded)[39]), expected, "{count} of {width}");
    }
}

#[test]
fn a_removal_keeps_the_names_shared_until_the_hash_is_mostly_gaps() {
    let names = ["a", "b", "c", "d", "e", "f"];
    let mut hash = shared_hash(&names, &sharing());
    let stays_shared =
        names[..5].iter().map(|name| hash.remove(name.as_bytes()) && is_shared(&hash));
    assert_eq!(Vec::from_iter(stays_shared), [true, true, true, true, false]);
}

#[test]
fn a_hash_that_has_lost_a_field_finds_the_list_of_those_that_it_has() {
    let limits = sharing();
    let _others = [["a", "c", "b"], ["a", "b", "d"]].map(|names| shared_hash(&names, &limits));
    for (removed, added) in [(b"b", b"b"), (b"c", b"d")] {
        let mut hash = shared_hash(&["a", "b", "c"], &limits);
        assert!(hash.remove(removed) && hash.insert(added, b"value", &limits) && is_shared(&hash));
    }
}

#[test]
fn a_hash_of_huge_values_keeps_its_own_names() {
    let mut limits = sharing();
    limits.hash_max_listpack_value = usize::MAX;
    let (mut hash, huge) = (shared_hash(&["a", "b"], &limits), vec![b'x'; 2 << 20]);
    assert!(!hash.insert(b"a", &huge, &limits));
    assert_eq!((hash.encoding(), is_shared(&hash)), ("listpack", false));
    assert!(hash.iter().eq([("a".into(), Item::Bytes(&huge)), ("b".into(), "value".into())]));
}

#[test]
fn names_that_repeat_in_a_listpack_are_refused_however_often_they_come() {
    let limits = sharing();
    let _kept = shared_hash(&["a", "b"], &limits);
    for _ in 0..100 {
        let pairs = Listpack::from_iter(["a", "1", "b", "2", "a", "3"]);
        assert_eq!(Hash::from_listpack(pairs, &limits), Err(ContentError::Duplicate));
    }
}

#[test]
fn threads_share_one_cache_and_a_hash_outlives_it() {
    let (limits, names) = (sharing(), ["id", "name", "city"]);
    let model = hash_of(names, &Limits::default());
    let build = |limits: Limits| Vec::from_iter((0..2000).map(|_| hash_of(names, &limits)));
    std::thread::scope(|scope| {
        for limits in vec![limits.clone(); 3] {
            scope.spawn(|| assert!(build(limits).iter().all(|hash| hash.iter().eq(&model))));
        }
    });
    let mut hash = shared_hash(&names, &limits);
    drop(limits);
    assert!(hash.set("born", "1815") && hash.iter().take(3).eq(&model));
}

#[test]
fn relocation_moves_the_values_with_or_without_deadlines() {
    let limits = sharing();
    for is_timed in [false, true] {
        let mut hash = shared_hash(&["a", "b"], &limits);
        assert!(!is_timed || hash.set_deadline(b"a", 5, &limits));
        let (model, mut value) = (hash.clone(), Value::from(hash));
        let address = |value: &Value| match value {
            Value::Hash(hash) if let Some(Item::Bytes(text)) = hash.get(b"b") => text.as_ptr(),
            _ => unreachable!(),
        };
        let (before, mut cursor) = (address(&value), RelocationCursor::default());
        while value.relocate(&mut cursor, |_| true) {}
        assert!(address(&value) != before && value == model.into());
    }
}

#[test]
fn a_drawing_shows_no_name_that_only_other_hashes_have() {
    let limits = sharing();
    let _other = shared_hash(&["id", "name", "secret"], &limits);
    let drawing = Value::from(shared_hash(&["id", "name"], &limits)).draw(100);
    assert!(drawing.contains(r#""id" is "value""#) && !drawing.contains("secret"), "{drawing}");
}
