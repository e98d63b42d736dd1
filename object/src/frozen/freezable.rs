//! A box whose contents one other thread may read, in short turns, while their owner changes them.
//!
//! ```text
//!                           contents    past
//! owner    reads            no lock
//!          writes           lock        lock     no lock while there is no reader
//! reader   reads            lock        lock
//! ```
//!
//! The *past* is what the reader needs beside the live contents to see them as they were. Only the
//! owner writes the contents, so its reads race with nothing and cost nothing.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::ops::Deref;
use std::panic::RefUnwindSafe;
use std::sync::atomic::{self, AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fmt, io, thread};

use super::{Charge, Meter};

/// A structure that can be frozen.
pub trait Contents {
    /// What the reader needs beside the live contents to see them as they were: the pieces that
    /// writes have set aside, and how far it has come.
    type Past;

    /// About how many bytes the structure holds.
    fn held_bytes(&self) -> usize;
}

struct Shared<T: Contents> {
    contents: UnsafeCell<T>,
    reading: Mutex<Option<Box<Reading<T::Past>>>>,
    /// Counts the freezes, so that a reader knows when a newer one has taken its place.
    generation: AtomicU32,
    /// The lock is not fair, and a reader that took it again at once could keep the owner out.
    is_owner_waiting: AtomicBool,
}

struct Reading<P> {
    past: P,
    /// For this struct, and for the contents once the owner has let go of them.
    charge: Charge,
}

// SAFETY: threads share `&T`, and either may drop it. `&mut T` is only made in `edit`, which
// excludes every other reference. The past is behind the mutex.
unsafe impl<T: Contents<Past: Send> + Send + Sync> Sync for Shared<T> {}

/// The contents change only through `&mut Freezable`, as in a box.
impl<T: Contents + RefUnwindSafe> RefUnwindSafe for Shared<T> {}

impl<T: Contents> Shared<T> {
    fn lock(&self) -> MutexGuard<'_, Option<Box<Reading<T::Past>>>> {
        self.reading.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[cold]
    fn lock_for_owner(&self) -> MutexGuard<'_, Option<Box<Reading<T::Past>>>> {
        self.is_owner_waiting.store(true, Ordering::Relaxed);
        let guard = self.lock();
        self.is_owner_waiting.store(false, Ordering::Relaxed);
        guard
    }
}

/// A box whose contents one [`Reader`] on another thread can see as they were, while their owner
/// goes on changing them. The owner reads without a lock, and locks to write only while frozen.
// There is exactly one for each `Shared`, since a clone copies the contents.
pub struct Freezable<T: Contents>(Arc<Shared<T>>);

impl<T: Contents> Freezable<T> {
    /// Boxes `contents`, which are not frozen yet.
    pub fn new(contents: T) -> Self {
        Self(Arc::new(Shared {
            contents: UnsafeCell::new(contents),
            reading: Mutex::new(None),
            generation: AtomicU32::new(0),
            is_owner_waiting: AtomicBool::new(false),
        }))
    }

    #[inline]
    fn has_reader(&self) -> bool {
        let has_reader = Arc::strong_count(&self.0) > 1;
        // A reader's drop releases, so all of its reads come before what we do next.
        atomic::fence(Ordering::Acquire);
        has_reader
    }

    /// Runs `change` on the contents. If they are frozen it gets the past too, and must keep in it
    /// what the reader still needs.
    #[inline]
    pub fn edit<R>(&mut self, change: impl FnOnce(&mut T, Option<&mut T::Past>) -> R) -> R {
        let mut guard = if self.has_reader() { Some(self.0.lock_for_owner()) } else { None };
        let reading = guard.as_mut().and_then(|guard| guard.as_deref_mut());
        // SAFETY: `&mut self` excludes the owner's other references, and the making of a reader.
        // Either there is no reader, or we hold the lock without which a reader touches nothing.
        let contents = unsafe { &mut *self.0.contents.get() };
        change(contents, reading.map(|reading| &mut reading.past))
    }

    /// The contents, for a change that can be left out, such as moving them in memory.
    pub fn unless_frozen(&mut self) -> Option<&mut T> {
        Arc::get_mut(&mut self.0).map(|shared| shared.contents.get_mut())
    }

    /// Like [`unless_frozen`](Self::unless_frozen), and first moves the contents to a new box if
    /// `should_move` accepts their address. The old box is dropped with `empty()` in it.
    pub fn relocate(
        &mut self,
        should_move: impl FnOnce(*const u8) -> bool,
        empty: impl FnOnce() -> T,
    ) -> Option<&mut T> {
        let contents = self.unless_frozen()?;
        if should_move(std::ptr::from_mut(contents).cast()) {
            *self = Self::new(std::mem::replace(contents, empty()));
        }
        self.unless_frozen()
    }

    /// Starts a reader with this past, in place of any other. `meter` counts the contents if their
    /// owner drops them before the reader is done.
    pub fn freeze(&mut self, past: T::Past, meter: &Meter) -> Reader<T> {
        let mut charge = Charge::new(meter);
        charge.add(size_of::<Reading<T::Past>>());
        let mut reading = self.0.lock_for_owner();
        *reading = Some(Box::new(Reading { past, charge }));
        let generation = self.0.generation.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
        Reader { shared: self.0.clone(), generation }
    }
}

impl<T: Contents> Deref for Freezable<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the contents are only written through `&mut self`, which this borrow excludes.
        unsafe { &*self.0.contents.get() }
    }
}

impl<T: Contents + Clone> Clone for Freezable<T> {
    fn clone(&self) -> Self {
        Self::new(T::clone(self))
    }
}

impl<T: Contents + Default> Default for Freezable<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: Contents + PartialEq> PartialEq for Freezable<T> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<T: Contents + fmt::Debug> fmt::Debug for Freezable<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, formatter)
    }
}

impl<T: Contents> Drop for Freezable<T> {
    fn drop(&mut self) {
        if self.has_reader()
            && let Some(reading) = self.0.lock_for_owner().as_mut()
        {
            reading.charge.add(self.held_bytes());
        }
    }
}

/// What [`Freezable::freeze`] gives to the other thread. It keeps the contents alive.
pub struct Reader<T: Contents> {
    shared: Arc<Shared<T>>,
    generation: u32,
}

impl<T: Contents> Reader<T> {
    /// Shows `turn` the live contents and the past. A turn should last some microseconds, since a
    /// write waits for its end.
    ///
    /// # Errors
    /// If the contents have been frozen again.
    pub fn read<R>(&self, turn: impl FnOnce(&T, &mut T::Past) -> R) -> io::Result<R> {
        while self.shared.is_owner_waiting.load(Ordering::Relaxed) {
            thread::yield_now();
        }
        let mut guard = self.shared.lock();
        let reading = guard.as_mut().filter(|_| self.is_newest());
        let reading = reading.ok_or_else(|| io::Error::other("the value was frozen again"))?;
        // SAFETY: while a reader exists the owner writes only with the lock, which we hold until
        // `turn` has returned. The reference cannot be part of its result.
        let contents = unsafe { &*self.shared.contents.get() };
        Ok(turn(contents, &mut reading.past))
    }

    /// The caller must hold the lock.
    fn is_newest(&self) -> bool {
        self.shared.generation.load(Ordering::Relaxed) == self.generation
    }
}

impl<T: Contents> Drop for Reader<T> {
    fn drop(&mut self) {
        let reading = self.shared.lock().take_if(|_| self.is_newest());
        // The past can be big, so it is freed without the lock.
        drop(reading);
    }
}
