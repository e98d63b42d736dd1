//! Freeing big values on a helper thread, so that deleting one is quick.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use crate::Entry;
use crate::dropping::Dropped;
use crate::keyspace::Store;

/// Up to this many allocations are quicker to free at once than to send to the thread.
const EFFORT_MIN: usize = 64;
/// A value that is overwritten makes room for the next like it, so its blocks are worth keeping in this
/// core's cache. This many take well under a tenth of a millisecond to free.
const OVERWRITTEN_EFFORT_MIN: usize = 2048;

struct Garbage {
    contents: Box<dyn Send>,
    objects: usize,
    bytes: usize,
}

#[derive(Debug, Default)]
struct Tally {
    pending_objects: AtomicUsize,
    pending_bytes: AtomicUsize,
    freed_objects: AtomicUsize,
    freed_hand_overs: AtomicUsize,
}

/// The thread that frees big values, which Redis calls lazy freeing. It starts when first needed.
#[derive(Debug, Default)]
pub struct Disposal {
    sender: Option<mpsc::Sender<Garbage>>,
    thread: Option<JoinHandle<()>>,
    tally: Arc<Tally>,
    hand_overs: usize,
}

impl Disposal {
    /// How many values are waiting to be freed.
    pub fn pending_objects(&self) -> usize {
        self.tally.pending_objects.load(Relaxed)
    }

    /// About how many bytes they hold.
    pub fn pending_bytes(&self) -> usize {
        self.tally.pending_bytes.load(Relaxed)
    }

    /// How many values the thread has freed.
    pub fn freed_objects(&self) -> usize {
        self.tally.freed_objects.load(Relaxed)
    }

    /// How many times something has been handed to the thread.
    pub fn hand_over_count(&self) -> usize {
        self.hand_overs
    }

    /// Whether all has been freed that was handed over when that count was `count`.
    pub fn has_freed(&self, count: usize) -> bool {
        self.tally.freed_hand_overs.load(Acquire) >= count
    }

    /// Waits until all is freed and the thread has ended. Dropping this leaves it to finish alone.
    pub fn finish(self) {
        drop(self.sender);
        if let Some(thread) = self.thread {
            let _ = thread.join();
        }
    }

    pub(crate) fn reset_count(&self) {
        self.tally.freed_objects.store(0, Relaxed);
    }

    #[inline]
    pub(crate) fn dispose(&mut self, entry: Entry) {
        self.dispose_above(EFFORT_MIN, entry);
    }

    #[inline]
    pub(crate) fn dispose_overwritten(&mut self, entry: Entry) {
        self.dispose_above(OVERWRITTEN_EFFORT_MIN, entry);
    }

    #[inline]
    fn dispose_above(&mut self, effort: usize, entry: Entry) {
        if entry.owned_value().is_some_and(|value| value.free_effort() > effort) {
            let bytes = entry.memory_usage();
            self.hand_over(entry, 1, bytes);
        }
    }

    pub(crate) fn dispose_store(&mut self, store: Store) {
        let keys = store.tables.len() + store.dropped.iter().map(Dropped::len).sum::<usize>();
        let bytes = store.estimated_bytes();
        if keys > 0 {
            self.hand_over(store, keys, bytes);
        }
    }

    /// Has the thread drop `contents`, which count as `objects` values of about `bytes` in all.
    pub fn hand_over(&mut self, contents: impl Send + 'static, objects: usize, bytes: usize) {
        if self.sender.is_none() {
            let ((sender, receiver), tally) = (mpsc::channel(), self.tally.clone());
            let thread = thread::Builder::new().name("lazy-free".into());
            self.thread = thread.spawn(move || free_all(receiver, &tally)).ok();
            self.sender = self.thread.is_some().then_some(sender);
        }
        // Without a thread, the contents are dropped here.
        if let Some(sender) = &self.sender {
            self.tally.pending_objects.fetch_add(objects, Relaxed);
            self.tally.pending_bytes.fetch_add(bytes, Relaxed);
            let sent = sender.send(Garbage { contents: Box::new(contents), objects, bytes });
            self.hand_overs += usize::from(sent.is_ok());
        }
    }
}

fn free_all(receiver: mpsc::Receiver<Garbage>, tally: &Tally) {
    for Garbage { contents, objects, bytes } in receiver {
        drop(contents);
        tally.freed_objects.fetch_add(objects, Relaxed);
        tally.pending_bytes.fetch_sub(bytes, Relaxed);
        tally.pending_objects.fetch_sub(objects, Relaxed);
        tally.freed_hand_overs.fetch_add(1, Release);
    }
}
