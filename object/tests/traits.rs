//! The standard traits of the value types.

use kermes_object::stream::NewId;
use kermes_object::{Hash, Limits, List, Sds, Set, SortedSet, Str, Stream, Value};

fn stream_of(value: &str) -> Stream {
    let mut stream = Stream::new();
    stream.add(NewId::AtTime(1), [(&b"f"[..], value.as_bytes())], &Limits::default()).unwrap();
    stream
}

/// Values that all differ, some of them only just.
fn values() -> Vec<Value> {
    let mut timed = Hash::from_iter([("a", "1")]);
    timed.set_deadline(b"a", 5, &Limits::default());
    vec![
        Str::from(&b"7"[..]).into(),
        Str::from(&b"07"[..]).into(),
        List::from_iter(["a", "b"]).into(),
        List::from_iter(["b", "a"]).into(),
        Set::from_iter(["a"]).into(),
        Set::from_iter(["b"]).into(),
        Set::from_iter(["a", "b"]).into(),
        Hash::from_iter([("a", "1")]).into(),
        Hash::from_iter([("a", "2")]).into(),
        timed.into(),
        SortedSet::from_iter([("a", 1.0)]).into(),
        SortedSet::from_iter([("a", 2.0)]).into(),
        stream_of("1").into(),
        stream_of("2").into(),
    ]
}

#[test]
fn a_value_equals_its_clone_and_no_other() {
    let values = values();
    for (index, value) in values.iter().enumerate() {
        for (other_index, other) in values.clone().iter().enumerate() {
            assert_eq!(value == other, index == other_index, "{value:?} and {other:?}");
        }
    }
    assert_eq!(Str::from(&b"7"[..]), Str::from(Sds::from(&b"7"[..])));
}

#[test]
fn values_can_be_shared_with_and_sent_to_other_threads() {
    let big = SortedSet::from_iter((0..500).map(|n| (n.to_string(), f64::from(n))));
    let mut values = values();
    values.push(big.into());
    let copies = std::thread::scope(|scope| scope.spawn(|| values.clone()).join().unwrap());
    assert_eq!(copies, values);
}

#[test]
fn an_item_is_displayed_as_its_text() {
    let list = List::from_iter([&b"-7"[..], "é".as_bytes(), b"a\xff"]);
    let mut line = String::new();
    list.for_each(|item| line += &format!("{item:>3}|"));
    assert_eq!(line, " -7|  é| a\u{fffd}|");
    assert_eq!(format!("{:3}|", Str::from(&b"7"[..]).view()), "7  |");
}

#[test]
fn writes_without_limits_convert_at_the_default_ones() {
    let (mut list, mut set) = (List::new(), Set::new());
    let (mut hash, mut sorted) = (Hash::new(), SortedSet::new());
    list.push_back("b");
    list.push_front("a");
    assert_eq!(list, List::from_iter(["a", "b"]));
    for (len, encodings) in [(64, ["listpack"; 3]), (65, ["hashtable", "hashtable", "skiplist"])] {
        let member = "x".repeat(len);
        assert!(set.add(&member) && hash.set(&member, "v"));
        assert_eq!(
            (sorted.set_score(&member, 1.0), sorted.add_to_score(&member, 2.0)),
            (None, Some(3.0))
        );
        assert_eq!([set.encoding(), hash.encoding(), sorted.encoding()], encodings);
    }
}
