//! The list against a `VecDeque` of handles and values.

use std::collections::VecDeque;

use kermes_adlist::List;
use proptest::collection::vec;
use proptest::prelude::*;

proptest! {
    #[test]
    fn agrees_with_a_vecdeque(edits in vec((0..10u8, any::<usize>()), 0..200)) {
        let (mut list, mut model, mut removed) = (List::new(), VecDeque::new(), Vec::new());
        let mut longest = 0;
        for (value, (kind, at)) in edits.into_iter().enumerate() {
            let at = at % model.len().max(1);
            match (kind, model.get(at).copied()) {
                (0, _) => model.push_front((list.push_front(value), value)),
                (1, _) | (_, None) => model.push_back((list.push_back(value), value)),
                (2, Some((node, _))) => model.insert(at, (list.insert_before(node, value), value)),
                (3, Some((node, _))) => model.insert(at + 1, (list.insert_after(node, value), value)),
                (4, _) => {
                    list.rotate_tail_to_head();
                    model.rotate_right(1);
                }
                (5, _) => {
                    list.rotate_head_to_tail();
                    model.rotate_left(1);
                }
                (6, Some(pair)) => {
                    list.move_to_front(pair.0);
                    model.remove(at);
                    model.push_front(pair);
                }
                (7, Some(pair)) => {
                    list.move_to_back(pair.0);
                    model.remove(at);
                    model.push_back(pair);
                }
                (_, Some((node, old))) => {
                    prop_assert_eq!(list.find(|&value| value == old), Some(node));
                    prop_assert_eq!(list.remove(node), Some(old));
                    model.remove(at);
                    removed.push(node);
                }
            }
            longest = longest.max(model.len());
            prop_assert!(list.iter().eq(model.iter().map(|(_, value)| value)));
            prop_assert!(list.iter().rev().eq(model.iter().rev().map(|(node, _)| &list[*node])));
            prop_assert!(list.handles().rev().eq(model.iter().rev().map(|pair| pair.0)));
            prop_assert!(list.iter_mut().eq(model.iter_mut().map(|(_, value)| value)));
        }
        prop_assert!(removed.into_iter().all(|node| list.remove(node).is_none()));
        prop_assert!(list.capacity() <= 4.max(2 * longest), "free slots are reused");
        list.retain(|value| value % 2 == 0);
        prop_assert!(list.into_iter().eq(model.iter().map(|pair| pair.1).filter(|value| value % 2 == 0)));
    }
}

#[test]
fn a_handle_from_before_a_clear_names_nothing() {
    let mut list = List::new();
    let old = list.push_back("old");
    list.clear();
    let new = list.push_back("new");
    assert_eq!(old.index(), new.index());
    assert_eq!(list.get(old), None);
    assert_eq!(list, List::from(["new"]));
}
