//! The list against a `Vec`, under limits small enough that every edit meets a node's edge.

use kermes_object::{End, Limits, List, lzf};
use proptest::collection::vec;
use proptest::prelude::*;
use ziplist::Listpack;

fn limits(fill: i64, depth: usize, threshold: usize) -> Limits {
    let mut limits = Limits::default();
    limits.list_max_listpack_size = fill;
    limits.list_compress_depth = depth;
    limits.list_packed_threshold = threshold;
    limits
}

fn text() -> impl Strategy<Value = Vec<u8>> {
    let long = prop::sample::select(vec![60, 200, 1500, 5000]).prop_map(|len| vec![b'x'; len]);
    prop_oneof!["[01a]{0,2}".prop_map(String::into_bytes), long]
}

fn read(list: &List, range: std::ops::Range<usize>, from: End) -> Vec<Vec<u8>> {
    let mut items = Vec::new();
    list.walk(range, from, |item| items.push(item.to_vec()));
    items
}

/// The list as a dump would carry it.
fn reload(list: &List, limits: &Limits) -> List {
    let mut copy = List::default();
    for node in list.nodes() {
        let mut bytes = node.bytes.to_vec();
        if let Some(size) = node.expanded_size {
            bytes.resize(size, 0);
            lzf::decompress(node.bytes, &mut bytes).unwrap();
        }
        match node.is_plain {
            true => copy.append_plain(bytes, limits),
            false => copy.append_listpack(Listpack::from_bytes(bytes).unwrap(), limits),
        }
    }
    copy
}

/// Applies one edit to both. The model is reversed around an edit at the back.
fn edit(
    list: &mut List,
    model: &mut Vec<Vec<u8>>,
    limits: &Limits,
    (kind, back, at, texts): (u8, bool, usize, Vec<Vec<u8>>),
) {
    let (end, text, at) =
        (if back { End::Back } else { End::Front }, &texts[0], at % (model.len() + 1));
    let mirrored = back && kind < 6;
    if mirrored {
        model.reverse();
    }
    match kind {
        0..=2 => {
            list.push_many(end, texts.iter().map(Vec::as_slice), limits);
            model.splice(..0, texts.iter().rev().cloned());
        }
        3 => {
            list.push(end, text, limits);
            model.insert(0, text.clone());
        }
        4 => {
            let mut popped = Vec::new();
            list.pop(end, at % 4, limits, |item| popped.push(item.to_vec()));
            assert!(model.drain(..at % 4).eq(popped));
        }
        5 => {
            let mut left = at;
            model.retain(|item| {
                item != text || left.checked_sub(1).map(|less| left = less).is_none()
            });
            assert_eq!(list.remove(text, end, at, limits), at - left);
        }
        6 => assert_eq!(
            list.set(at, text, limits),
            model.get_mut(at).map(|item| item.clone_from(text)).is_some()
        ),
        7 | 8 => {
            let pivot = model.get(at).cloned().unwrap_or(b"absent".to_vec());
            let found = model.iter().position(|item| *item == pivot);
            assert_eq!(list.insert_beside(&pivot, end, text, limits), found.is_some());
            found
                .into_iter()
                .for_each(|index| model.insert(index + usize::from(back), text.clone()));
        }
        _ => {
            list.trim(at % 3..at + 20, limits);
            model.truncate(at + 20);
            model.drain(..at % 3);
        }
    }
    if mirrored {
        model.reverse();
    }
}

proptest! {
    #[test]
    fn agrees_with_a_vec(
        fill in -1..6i64,
        depth in 0..3usize,
        threshold in prop::sample::select(vec![1, 100, 1 << 30]),
        edits in vec((0..10u8, any::<bool>(), 0..100usize, vec(text(), 1..4)), 0..50),
    ) {
        let limits = limits(fill, depth, threshold);
        let (mut list, mut model) = (List::default(), Vec::new());
        for step in edits {
            let start = step.2 % (model.len() + 1);
            edit(&mut list, &mut model, &limits, step);
            prop_assert_eq!(list.len(), model.len());
            prop_assert_eq!(&read(&list, 0..usize::MAX, End::Front), &model);
            let expected = model.iter().skip(start).take(7).rev().cloned();
            prop_assert!(expected.eq(read(&list, start..start + 7, End::Back)));

            for (index, node) in list.nodes().enumerate() {
                let interior = depth > 0 && index >= depth && index + depth < list.node_count();
                let compressed = node.expanded_size.is_some();
                prop_assert!(compressed == interior || (interior && node.bytes.len() < 100));
            }
        }
        prop_assert_eq!((&list, list.iter().len()), (&List::from_iter(&model), model.len()));
        prop_assert!(list.iter().rev().eq(model.iter().rev().cloned()));
        prop_assert_eq!(read(&reload(&list, &limits), 0..usize::MAX, End::Front), model);
    }
}

#[test]
fn converts_back_at_half_the_limit() {
    let (mut list, limits) = (List::default(), limits(4, 0, 1 << 30));
    let mut encodings = String::new();
    for _ in 0..5 {
        list.push(End::Back, b"a", &limits);
        encodings += &list.encoding()[..1];
    }
    for _ in 0..4 {
        list.pop(End::Back, 1, &limits, |_| ());
        encodings += &list.encoding()[..1];
    }
    assert_eq!(encodings, "llllqqqll");
}

#[test]
fn insertions_in_the_middle_leave_nodes_at_least_half_full() {
    let (mut list, limits) = (List::default(), limits(10, 0, 1 << 30));
    list.push(End::Back, b"pivot", &limits);
    for side in [End::Front, End::Back, End::Back].repeat(300) {
        list.insert_beside(b"pivot", side, b"a", &limits);
    }
    assert!(list.node_count() <= list.len() / 5, "{} nodes", list.node_count());
}

#[test]
fn a_drained_list_gives_its_memory_back() {
    let (mut list, limits) = (List::default(), limits(1, 0, 1 << 30));
    list.push_many(End::Back, [&b"a"[..]; 5000], &limits);
    list.pop(End::Front, 4998, &limits, |_| ());
    assert!(list.memory_usage() < 1000);
}
