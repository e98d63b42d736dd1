//! The common writes under the default [`Limits`], for a program that has no wish to tune them.

use crate::{End, Hash, Limits, List, Set, SortedSet};

impl SortedSet {
    /// [`insert`](Self::insert) under the default [`Limits`].
    ///
    /// # Panics
    /// If `score` is NaN.
    pub fn set_score(&mut self, member: impl AsRef<[u8]>, score: f64) -> Option<f64> {
        self.insert(member.as_ref(), score, &Limits::default())
    }

    /// [`increment`](Self::increment) under the default [`Limits`].
    pub fn add_to_score(&mut self, member: impl AsRef<[u8]>, amount: f64) -> Option<f64> {
        self.increment(member.as_ref(), amount, &Limits::default())
    }
}

impl Set {
    /// [`insert`](Self::insert) under the default [`Limits`].
    pub fn add(&mut self, member: impl AsRef<[u8]>) -> bool {
        self.insert(member.as_ref(), &Limits::default())
    }
}

impl Hash {
    /// [`insert`](Self::insert) under the default [`Limits`].
    pub fn set(&mut self, field: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool {
        self.insert(field.as_ref(), value.as_ref(), &Limits::default())
    }
}

impl List {
    /// [`push`](Self::push) at the front, under the default [`Limits`].
    pub fn push_front(&mut self, item: impl AsRef<[u8]>) {
        self.push(End::Front, item.as_ref(), &Limits::default());
    }

    /// [`push`](Self::push) at the back, under the default [`Limits`].
    pub fn push_back(&mut self, item: impl AsRef<[u8]>) {
        self.push(End::Back, item.as_ref(), &Limits::default());
    }
}
