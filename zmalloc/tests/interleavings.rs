//! The hand-overs between threads, under loom, which tries the orders of their steps and the values
//! that a load may see. It fails a test if two threads touch one `UnsafeCell` without an order between.
//!
//! The code under test is the crate's `handover.rs`. The heaps and slabs around it are small models,
//! which take the same steps as `heap.rs`.

#![allow(unsafe_code)]

#[path = "../src/handover.rs"]
mod handover;

use loom::cell::UnsafeCell;
use loom::sync::atomic::{self, AtomicPtr};
use loom::thread;

use handover::{ClaimFlag, Linked, Mailbox, Owner, OwnerOnly, RemoteFrees};

/// Memory that loom watches for races.
struct Watched(OwnerOnly<UnsafeCell<u16>>);

impl Watched {
    fn new() -> Self {
        Self(OwnerOnly::new(UnsafeCell::new(0)))
    }

    fn replace(&self, change: impl FnOnce(u16) -> u16) -> u16 {
        // SAFETY: loom runs one thread at a time, and fails the test if this access could race.
        unsafe { self.0.get().with_mut(|value| value.replace(change(*value))) }
    }
}

struct Heap {
    mailbox: Mailbox<Slab>,
}

struct Slab {
    owner: Owner<Heap>,
    /// The first two bytes of each block.
    blocks: [Watched; 2],
    remote_frees: RemoteFrees,
    link: AtomicPtr<Slab>,
}

impl Linked for Slab {
    fn link(&self) -> &AtomicPtr<Self> {
        &self.link
    }
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

impl Heap {
    fn new() -> &'static Self {
        leak(Self { mailbox: Mailbox::new() })
    }

    fn new_slab(&'static self) -> &'static Slab {
        leak(Slab {
            owner: Owner::new(self),
            blocks: [Watched::new(), Watched::new()],
            remote_frees: RemoteFrees::default(),
            link: AtomicPtr::new(std::ptr::null_mut()),
        })
    }

    /// Empties the mailbox, and returns the offsets of the blocks that came back.
    fn collect(&self) -> Vec<u16> {
        let mut offsets = Vec::new();
        // SAFETY: in each test, one thread collects.
        while let Some(slab) = unsafe { self.mailbox.take() } {
            if !slab.owner.is(self) {
                // SAFETY: the slab has just left a mailbox, and its list is not empty.
                unsafe { slab.owner.get().unwrap().mailbox.post(slab) };
                continue;
            }
            let list = slab.remote_frees.take().expect("a slab is posted once for each list");
            let mut offset = list.first;
            for _ in 0..list.count {
                offsets.push(offset);
                offset = slab.blocks[usize::from(offset)].replace(|_| u16::MAX);
            }
            assert_eq!(offsets.last(), Some(&list.last));
        }
        offsets
    }
}

impl Slab {
    fn free_on_another_thread(&'static self, offset: u16) -> thread::JoinHandle<()> {
        thread::spawn(move || {
            let write_link = |next| _ = self.blocks[usize::from(offset)].replace(|_| next);
            if self.remote_frees.push(offset, write_link) {
                // SAFETY: the list was empty, so the slab is in no mailbox.
                unsafe { self.owner.get().unwrap().mailbox.post(self) };
            }
        })
    }
}

/// Frees block 0 of the first slab and block 1 of the second, each on a thread of its own, while a
/// third thread collects. Both must come back, once.
fn check_collection(heap: &'static Heap, slabs: [&'static Slab; 2]) {
    let threads = [0, 1].map(|offset| slabs[usize::from(offset)].free_on_another_thread(offset));
    let mut offsets = thread::spawn(|| heap.collect()).join().unwrap();
    for thread in threads {
        thread.join().unwrap();
    }
    offsets.extend(heap.collect());
    offsets.sort_unstable();
    assert_eq!(offsets, [0, 1]);
}

#[test]
fn blocks_of_one_slab_each_come_back_once() {
    loom::model(|| {
        let heap = Heap::new();
        check_collection(heap, [heap.new_slab(); 2]);
    });
}

#[test]
fn no_slab_is_lost_in_the_mailbox() {
    loom::model(|| {
        let heap = Heap::new();
        check_collection(heap, [heap.new_slab(), heap.new_slab()]);
    });
}

#[test]
fn a_block_follows_its_region_to_another_heap() {
    loom::model(|| {
        let (old, new) = (Heap::new(), Heap::new());
        let slab = old.new_slab();
        let freeing = slab.free_on_another_thread(1);
        let absorbing = thread::spawn(move || {
            // SAFETY: this thread has both heaps.
            unsafe { slab.owner.set(Some(new)) };
            assert_eq!(old.collect(), []);
            new.collect()
        });
        let mut offsets = absorbing.join().unwrap();
        freeing.join().unwrap();
        assert_eq!(old.collect(), []);
        offsets.extend(new.collect());
        assert_eq!(offsets, [1]);
    });
}

/// Two threads try to take what this one gives up, and write to it if they get it. At most one does,
/// and it sees this thread's write.
fn check_exclusive<T: Sync>(
    guard: &'static T,
    try_take: fn(&'static T) -> bool,
    give_up: fn(&'static T),
) {
    let guarded = leak(Watched::new());
    let threads = [(); 2].map(|()| {
        thread::spawn(move || {
            let has_taken = try_take(guard);
            if has_taken {
                assert_eq!(guarded.replace(|_| 2), 1);
            }
            has_taken
        })
    });
    guarded.replace(|_| 1);
    give_up(guard);
    let [first, second] = threads.map(|thread| thread.join().unwrap());
    assert_eq!([first, second, try_take(guard)].iter().filter(|&&it| it).count(), 1);
}

#[test]
fn one_thread_at_a_time_has_a_heap() {
    loom::model(|| {
        // SAFETY: it is called by the thread that has the claim, after its last write.
        let release = |flag: &ClaimFlag| unsafe { flag.release() };
        check_exclusive(leak(ClaimFlag::claimed()), ClaimFlag::try_claim, release);
    });
}

#[test]
fn one_heap_at_a_time_has_a_region() {
    loom::model(|| {
        // SAFETY: it is called by the thread that owns the region, after its last write.
        let give_up = |owner: &Owner<u8>| unsafe { owner.set(None) };
        check_exclusive(leak(Owner::new(leak(0))), |owner| owner.try_acquire(leak(0)), give_up);
    });
}
