//! Measuring what a structure holds, by what the allocator counts while it changes.

use crate::heap::OwnedHeap;
use crate::this_thread;

/// Only the difference of two readings has a meaning.
#[inline]
fn balance() -> usize {
    this_thread::heap().map_or(0, OwnedHeap::balance)
}

/// The bytes that one structure holds. Everything that allocates or frees a part of it must be done
/// inside [`measure`](Self::measure), and nothing else that lasts.
#[derive(Debug, Default, Clone, Copy)]
pub struct Meter(usize);

impl Meter {
    /// Runs `change`, and adds what this thread allocates in it, less what it frees.
    #[inline]
    pub fn measure<T>(&mut self, change: impl FnOnce() -> T) -> T {
        let before = balance();
        let outcome = change();
        self.0 = self.0.wrapping_add(balance().wrapping_sub(before));
        outcome
    }

    /// The bytes that have been measured. It is 0 if [`Allocator`](super::Allocator) is not installed.
    #[inline]
    pub fn bytes(self) -> usize {
        (self.0 as isize).max(0) as usize
    }
}

/// A value, and the bytes that it holds. It can be read freely, and is changed only through
/// [`change`](Self::change), so that no allocation escapes the count.
#[derive(Debug, Default)]
pub struct Metered<T> {
    value: T,
    meter: Meter,
}

impl<T> Metered<T> {
    /// Changes the value. All that `change` allocates and does not free is counted as the value's.
    #[inline]
    pub fn change<R>(&mut self, change: impl FnOnce(&mut T) -> R) -> R {
        self.meter.measure(|| change(&mut self.value))
    }

    /// What the value has allocated. It is 0 if [`Allocator`](super::Allocator) is not installed.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.meter.bytes()
    }
}

impl<T> std::ops::Deref for Metered<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.value
    }
}
