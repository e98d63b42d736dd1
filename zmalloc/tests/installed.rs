//! The allocator as a program's global one.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::mpsc;
use std::thread;

use kermes_zmalloc::{Allocator, Metered, of_allocation};
use proptest::collection::vec;
use proptest::prelude::*;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

proptest! {
    #[test]
    fn a_metered_value_counts_what_it_holds(steps in vec((0..8usize, 0..100_000usize), 0..50)) {
        let mut slots = Metered::<[Vec<u8>; 8]>::default();
        let mut model = BTreeMap::new();
        for (slot, len) in steps {
            slots.change(|slots| slots[slot] = vec![1; len]);
            model.insert(slot, of_allocation(len));
            prop_assert_eq!(slots.bytes(), model.values().sum::<usize>());
        }
    }
}

/// Allocates when it is dropped, and sends what it has made.
struct SendOnDrop(mpsc::Sender<String>);

impl Drop for SendOnDrop {
    fn drop(&mut self) {
        self.0.send("bye".repeat(10)).unwrap();
    }
}

#[test]
fn a_thread_can_allocate_while_it_ends() {
    thread_local!(static AT_EXIT: RefCell<Option<SendOnDrop>> = const { RefCell::new(None) });
    let (sender, receiver) = mpsc::channel();
    for _ in 0..20 {
        let at_exit = SendOnDrop(sender.clone());
        thread::spawn(move || AT_EXIT.set(Some(at_exit)));
    }
    drop(sender);
    assert_eq!(Vec::from_iter(receiver), vec!["bye".repeat(10); 20]);
}
