//! How much memory a list takes, by the allocator's count and by its own.

use kermes_skiplist::SkipList;

fn scrambled(len: u128) -> SkipList<u128> {
    let mut list = SkipList::with_layout(64, 1);
    list.extend((0..len).map(|step| step * 2_654_435_761 % (1 << 32)));
    list
}

#[test]
fn allocation_size_is_exact() {
    for len in [0, 1, 100, 1000] {
        let build = || {
            let mut list = scrambled(len);
            list.remove_range_by_rank(..len as usize / 2, drop);
            list
        };
        let size = size_of::<SkipList<u128>>() + build().allocation_size();
        assert_eq!(measure::bytes(1, build), size as f64);
    }
}

#[test]
fn a_block_grows_and_shrinks_by_eight_entries() {
    let mut list = scrambled(1);
    let rest = list.allocation_size() - 16;
    let room = |list: &SkipList<u128>| (list.allocation_size() - rest) / 16;
    for entry in 1..63 {
        list.insert(entry);
        assert_eq!(room(&list), list.len().next_multiple_of(8));
    }
    // It waits until two steps are spare, so that an edit back and forth does not reallocate.
    while list.len() > 1 {
        list.pop_last();
        assert_eq!(room(&list), list.len().next_multiple_of(16));
    }
}

#[test]
fn the_arena_is_rebuilt_when_three_quarters_of_it_are_vacant() {
    let mut list = SkipList::with_layout(2, 1);
    list.extend(0..200u8);
    let full = list.allocation_size();
    for vacant in 1..=200 {
        list.pop_last();
        let is_rebuilt = list.allocation_size() < full / 2;
        assert_eq!(is_rebuilt, vacant > 3 * list.len() + 8, "{vacant} vacant");
    }
}

#[test]
fn memory_follows_the_number_of_entries() {
    let mut list = scrambled(20_000);
    assert!(list.allocation_size() < 24 * list.len(), "{}", list.allocation_size());
    list.remove_range_by_rank(100.., drop);
    assert!(list.allocation_size() < 8000, "{}", list.allocation_size());
}
