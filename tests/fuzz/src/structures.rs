//! The structures whose bytes come straight from a dump or a client.

use std::collections::BTreeSet;

use intset::IntSet;
use object::Limits;
use object::hyperloglog::HyperLogLog;
use sds::Sds;
use ziplist::{Item, Listpack, Ziplist};

use crate::Inputs;

/// Lists with items of each encoding.
fn item_lists() -> Vec<Vec<String>> {
    let numbers = [0, 7, 12, 15, 23, 31, 62].map(|bits| (1i64 << bits).to_string());
    let texts = [0, 1, 63, 64, 250, 254].map(|len| "x".repeat(len));
    vec![vec![], numbers.into(), texts.into(), vec!["-1".into(), "y".repeat(4096)]]
}

fn texts<'a>(items: impl Iterator<Item = Item<'a>>) -> Inputs {
    items.map(Item::to_vec).collect()
}

/// Both directions agree, and after an insertion and a removal the list is valid and as expected.
pub(crate) fn ziplist(input: &[u8]) -> bool {
    let Ok(mut list) = Ziplist::from_bytes(input) else { return false };
    let mut model = texts(list.iter());
    assert!(model.len() == list.len() && texts(list.iter().rev()).iter().rev().eq(&model));
    let (at, item) = (model.len() / 2, &input[..input.len().min(300)]);
    list.insert(at, item);
    model.insert(at, item.into());
    list.remove_range(0..1);
    assert_eq!(texts(Ziplist::from_bytes(list.as_bytes()).unwrap().iter()), model[1..]);
    true
}

pub(crate) fn ziplist_of(items: &[impl AsRef<str>]) -> Vec<u8> {
    items.iter().map(AsRef::as_ref).collect::<Ziplist>().as_bytes().into()
}

pub(crate) fn ziplist_seeds() -> Inputs {
    item_lists().iter().map(|items| ziplist_of(items)).collect()
}

/// The same, and each item is found.
pub(crate) fn listpack(input: &[u8]) -> bool {
    let Ok(mut list) = Listpack::from_bytes(input) else { return false };
    let mut model = texts(list.iter());
    assert!(model.len() == list.len() && texts(list.iter().rev()).iter().rev().eq(&model));
    assert!(model.iter().take(20).all(|item| list.find(item, 1).is_some()));
    let (at, item) = (model.len() / 2, &input[..input.len().min(300)]);
    list.insert(list.boundary(at), item);
    model.insert(at, item.into());
    list.remove_range(0..1);
    assert_eq!(texts(Listpack::from_bytes(list.as_bytes()).unwrap().iter()), model[1..]);
    true
}

pub(crate) fn listpack_seeds() -> Inputs {
    let packed = |items: &Vec<String>| items.iter().map(String::as_str).collect::<Listpack>();
    item_lists().iter().map(|items| packed(items).as_bytes().into()).collect()
}

/// It is a sorted set, also after it has been widened.
pub(crate) fn intset(input: &[u8]) -> bool {
    let Ok(mut set) = IntSet::from_bytes(input) else { return false };
    let mut model: BTreeSet<_> = set.iter().collect();
    assert!(set.len() == model.len() && model.iter().all(|&member| set.contains(member)));
    for number in [3, -70_000, i64::MAX] {
        assert_eq!(set.insert(number), model.insert(number));
        assert_eq!(set.remove(number - 1), model.remove(&(number - 1)));
    }
    assert!(IntSet::from_bytes(set.as_bytes()).unwrap().iter().eq(model));
    true
}

pub(crate) fn intset_seeds() -> Inputs {
    [0, 20, 40].map(|bits| IntSet::from_iter([-5, 2, 9 << bits]).as_bytes().into()).into()
}

/// Adding raises one register at most, and the dense form has the same registers.
pub(crate) fn hyperloglog(input: &[u8]) -> bool {
    let mut string = Sds::from(input);
    let Ok(mut counter) = HyperLogLog::open(&mut string) else { return false };
    let before = counter.registers();
    let has_changed = counter.add(&input[input.len() - 4..], &Limits::default());
    counter.forget_count();
    let (count, after, conversion) = (counter.count(), counter.registers(), counter.make_dense());
    let Ok(before) = before else { return false };
    let after = after.unwrap();
    let changes = before.values().into_iter().zip(after.values()).filter(|(old, new)| old != new);
    assert!(changes.map(|(old, new)| old < new).eq(has_changed.unwrap().then_some(true)));
    assert!(conversion.is_ok() && count == Ok(after.count()));
    assert_eq!(counter.registers().unwrap().values(), after.values());
    true
}

pub(crate) fn hyperloglog_seeds() -> Inputs {
    let counter_of = |count: u32| {
        let (mut string, limits) = (Sds::default(), Limits::default());
        let mut counter = HyperLogLog::create(&mut string);
        (0..count).for_each(|element| _ = counter.add(&element.to_le_bytes(), &limits));
        string.to_vec()
    };
    [0, 3, 100, 3000].map(counter_of).into()
}
