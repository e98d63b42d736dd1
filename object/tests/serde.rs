//! The `serde` feature, through JSON and through a binary format that does not describe itself.

use kermes_object::stream::{Group, NewId, StreamId};
use kermes_object::{Hash, Limits, List, Set, SortedSet, Str, Stream, Value};
use proptest::collection::vec;
use proptest::prelude::*;

/// `serde_json` reads these back exactly even without its feature `float_roundtrip`.
const SCORES: [f64; 5] = [f64::INFINITY, -2.5, f64::NEG_INFINITY, 0.0, 1e15];

/// A value of each type, made of `items`.
fn values_of(items: &[Vec<u8>]) -> Vec<Value> {
    let (limits, mut stream) = (Limits::default(), Stream::new());
    let mut hash = Hash::from_iter(items.iter().zip(items.iter().rev()));
    hash.set_deadline(&items[0], 5000, &limits);
    for item in items {
        stream.add(NewId::AtTime(7), [(&item[..], &b"v"[..])], &limits).unwrap();
    }
    stream.insert_group(&items[0], Group::new(StreamId::MIN, Some(0)));
    let mut group = stream.group_mut(&items[0]).unwrap();
    group.touch_consumer(b"idle", 8);
    group.touch_consumer(b"\xff", 9);
    group.deliver_new(Some(b"\xff"), 9).take(2).for_each(drop);
    stream.remove(stream.last_id());
    vec![
        Str::from(&items[0][..]).into(),
        List::from_iter(items).into(),
        Set::from_iter(items).into(),
        hash.into(),
        SortedSet::from_iter(items.iter().zip(SCORES.into_iter().cycle())).into(),
        stream.into(),
    ]
}

fn item() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![vec(any::<u8>(), 0..6), "-?[0-9]{1,4}|[a-zé]{0,70}".prop_map(String::into_bytes)]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(40))]

    #[test]
    fn every_type_comes_back_equal(items in prop_oneof![3 => vec(item(), 1..9), 1 => vec(item(), 600)]) {
        let values = values_of(&items);
        let json = serde_json::to_string(&values).unwrap();
        prop_assert_eq!(&serde_json::from_str::<Vec<Value>>(&json).unwrap(), &values);
        let binary = postcard::to_allocvec(&values).unwrap();
        prop_assert_eq!(&postcard::from_bytes::<Vec<Value>>(&binary).unwrap(), &values);
    }
}

#[test]
fn json_is_as_the_readme_shows_it() {
    let board = SortedSet::from_iter([(&b"ada"[..], 1.5), (b"\xff", f64::INFINITY)]);
    let values: [Value; 4] = [
        Str::from(&b"7"[..]).into(),
        List::from_iter(["a", "b"]).into(),
        Hash::from_iter([("born", "1815")]).into(),
        board.into(),
    ];
    let expected = [
        r#"{"string":"7"}"#,
        r#"{"list":["a","b"]}"#,
        r#"{"hash":{"fields":[["born","1815"]],"deadlines_ms":[]}}"#,
        r#"{"zset":[["ada",1.5],[[255],"inf"]]}"#,
    ];
    assert_eq!(values.map(|value| serde_json::to_string(&value).unwrap()), expected);

    let typed: SortedSet = serde_json::from_str(r#"[["a", 2], ["b", -1]]"#).unwrap();
    assert_eq!(typed, SortedSet::from_iter([("a", 2.0), ("b", -1.0)]));
    assert_eq!(serde_json::from_str::<Str>(r#""7""#).unwrap().view().encoding(), "int");
}

#[test]
fn what_breaks_the_rules_of_its_type_is_an_error() {
    let stream = |entries: &str| {
        let rest = r#""last_id":[1,0],"max_deleted_id":[0,0],"entries_added":1,"groups":[]"#;
        format!(r#"{{"stream":{{"entries":[{entries}],{rest}}}}}"#)
    };
    for (json, cause) in [
        (r#"{"set":["a","a"]}"#, "occurs twice"),
        (r#"{"hash":{"fields":[["a","1"],["a","2"]]}}"#, "occurs twice"),
        (r#"{"hash":{"fields":[],"deadlines_ms":[["a",1]]}}"#, "a field that the hash lacks"),
        (r#"{"zset":[["a",1],["a",2]]}"#, "same member twice"),
        (r#"{"zset":[["a","nan"]]}"#, "not a number"),
        (r#"{"zset":[["a","high"]]}"#, "expected a number"),
        (&stream(r#"{"id":[2,0],"fields":[["f","v"]]}"#), "last id"),
        (&stream(r#"{"id":[1,0],"fields":[]}"#), "field"),
    ] {
        let error = serde_json::from_str::<Value>(json).unwrap_err().to_string();
        assert!(error.contains(cause), "{json}: {error}");
    }
}
