//! The heap of the running thread, which it claims at its first allocation and gives up when it ends.
//!
//! A handle to that heap, or to a part of it, is only held for the length of a call into this crate.

use std::cell::Cell;

use crate::heap::OwnedHeap;

thread_local! {
    /// It has no destructor, so reading it needs no check and works while the thread ends.
    static HEAP: Cell<Option<OwnedHeap>> = const { Cell::new(None) };
    static GIVE_UP_AT_EXIT: GiveUpAtExit = const { GiveUpAtExit };
}

struct GiveUpAtExit;

impl Drop for GiveUpAtExit {
    fn drop(&mut self) {
        // SAFETY: no call into this crate is running while a thread-local is being destroyed.
        unsafe { give_up() }
    }
}

/// # Safety
/// No function on this thread's stack uses a handle afterwards.
unsafe fn give_up() {
    if let Some(heap) = HEAP.take() {
        // SAFETY: as the caller promises, and the one handle that is kept has been taken.
        unsafe { heap.give_up() }
    }
}

/// The thread's heap, if it has allocated.
#[inline(always)]
pub(crate) fn heap() -> Option<OwnedHeap> {
    HEAP.get()
}

/// Runs `work` on the thread's heap, and claims one first if need be. Gives `None` only if there is
/// no memory for a heap.
#[inline(always)]
pub(crate) fn with_heap<T>(work: impl FnOnce(OwnedHeap) -> T) -> Option<T> {
    match heap() {
        Some(heap) => Some(work(heap)),
        None => with_new_heap(work),
    }
}

#[cold]
fn with_new_heap<T>(work: impl FnOnce(OwnedHeap) -> T) -> Option<T> {
    let heap = OwnedHeap::claim()?;
    HEAP.set(Some(heap));
    let outcome = work(heap);
    // A thread whose destructor has already run has the heap for this call only.
    if GIVE_UP_AT_EXIT.try_with(|_| ()).is_err() {
        // SAFETY: there was no handle before this call. `work` is over, and keeps none.
        unsafe { give_up() };
    }
    Some(outcome)
}
