//! Keys whose `Hash`, `Eq`, `Clone` or `Drop` panics or lies. The map must stay usable, and drop each
//! key once.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;

use kermes_dict::{Dict, Seed};

/// Counts the calls to the keys' traits. The count of its owners is that of the living keys.
#[derive(Default)]
struct Script {
    calls: Cell<u32>,
    panics_at: Option<u32>,
    lies: bool,
}

struct Key(u32, Rc<Script>);

impl Key {
    /// The number that this key claims to be.
    fn call(&self) -> u32 {
        let call = self.1.calls.replace(self.1.calls.get() + 1);
        if self.1.panics_at == Some(call) {
            resume_unwind(Box::new(()));
        }
        if self.1.lies { self.0 + call % 7 } else { self.0 }
    }
}

/// Few different hashes, so that chains have several children.
impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.call() % 3).hash(state);
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.call() == other.0
    }
}

impl Eq for Key {}

impl Clone for Key {
    fn clone(&self) -> Self {
        Self(self.call(), self.1.clone())
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        self.call();
    }
}

/// Uses a map in every way, and returns how many calls to its keys that took.
fn check(script: Script) -> u32 {
    let (script, mut dict) = (Rc::new(script), Dict::with_seed(Seed::new(1)));
    let key = |number| Key(number, script.clone());
    let work = || {
        dict.extend((0..50).map(|number| (key(number), ())));
        drop(dict.clone());
        dict.clone().into_iter().take(9).for_each(drop);
        dict.retain(|key, ()| key.0 % 5 != 0);
        (0..20).for_each(|number| _ = dict.remove(&key(number)));
        dict.clear();
    };
    assert_eq!(catch_unwind(AssertUnwindSafe(work)).is_err(), script.panics_at.is_some());
    assert_eq!(dict.iter().count(), dict.len());
    assert_eq!(Rc::strong_count(&script) - 1, dict.len(), "no key is leaked");
    dict.assert_invariants();
    script.calls.get()
}

#[test]
fn a_panic_at_any_call_leaves_a_sound_map() {
    for call in 0..check(Script::default()) {
        check(Script { panics_at: Some(call), ..Script::default() });
    }
}

#[test]
fn keys_that_lie_are_still_dropped_once() {
    assert!(check(Script { lies: true, ..Script::default() }) > 0);
}
