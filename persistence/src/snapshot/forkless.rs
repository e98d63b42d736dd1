//! A snapshot without a fork. The server hands entries out of the keyspace in slices, and a thread
//! encodes and writes them.
//!
//! The scan keeps only a little ahead of the thread, so a slow disk or replica costs no memory by
//! itself. What writes displace meanwhile waits in memory. That is never more than the data that
//! the snapshot began with, so it needs no limit, and the snapshot always finishes.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use db::{Entry, FrozenEntry, Keyspace, Parcel};
use object::frozen::Meter;

use super::{Contents, Failure, Progress, Sink};
use crate::contents::Saved;
use crate::{Settings, system};

/// A batch of entries, which `db` calls a [`Parcel`], is sent on once it holds this much.
const BATCH_BYTES: usize = 128 << 10;
/// How far the scan may be ahead of the thread: some milliseconds of its work.
const AHEAD_BYTES_MAX: usize = 2 << 20;
/// A bound on the thread's buffers.
const WORKING_BYTES: usize = 2 * AHEAD_BYTES_MAX;
/// The allocator rounds sizes up, and buffers have spare room: by no more than this part in all.
const ROUNDING_DIVISOR: usize = 8;

#[derive(Default)]
struct Tally {
    keys_done: AtomicU64,
    /// The three sizes of the batches that have been sent and not written.
    bytes: AtomicUsize,
    copied_bytes: AtomicUsize,
    displaced_bytes: AtomicUsize,
    is_cancelled: AtomicBool,
}

/// The memory of a batch's lists. With short keys that is as much as the copies themselves.
fn list_bytes(batch: &Parcel) -> usize {
    batch.entries.capacity() * size_of::<(usize, Entry)>()
        + batch.frozen.capacity() * size_of::<FrozenEntry>()
}

fn copied_bytes(batch: &Parcel) -> usize {
    batch.copied_bytes + list_bytes(batch)
}

/// With their part of the lists.
fn displaced_bytes(batch: &Parcel) -> usize {
    let part = batch.displaced_bytes as f64 / batch.bytes.max(1) as f64;
    batch.displaced_bytes + (list_bytes(batch) as f64 * part) as usize
}

/// Counts a batch in the tally for as long as it lives.
struct Counted {
    bytes: usize,
    copied_bytes: usize,
    displaced_bytes: usize,
    tally: Arc<Tally>,
}

impl Counted {
    fn new(batch: &Parcel, tally: &Arc<Tally>) -> Self {
        let bytes = batch.bytes;
        let (copied_bytes, displaced_bytes) = (copied_bytes(batch), displaced_bytes(batch));
        tally.bytes.fetch_add(bytes, Relaxed);
        tally.copied_bytes.fetch_add(copied_bytes, Relaxed);
        tally.displaced_bytes.fetch_add(displaced_bytes, Relaxed);
        Self { bytes, copied_bytes, displaced_bytes, tally: tally.clone() }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.tally.bytes.fetch_sub(self.bytes, Relaxed);
        self.tally.copied_bytes.fetch_sub(self.copied_bytes, Relaxed);
        self.tally.displaced_bytes.fetch_sub(self.displaced_bytes, Relaxed);
    }
}

/// The keys of a batch, which stays counted until the last of them has been written.
fn unpack((batch, counted): (Parcel, Counted)) -> impl Iterator<Item = Saved<Entry>> {
    let whole = batch.entries.into_iter().map(|(db, entry)| Saved { db, entry, frozen: None });
    let frozen = batch.frozen.into_iter().map(|key| Saved {
        db: key.db,
        entry: key.entry,
        frozen: Some(Box::new(key.value)),
    });
    whole.chain(frozen).inspect(move |_| _ = &counted)
}

pub(crate) struct Forkless {
    /// Gone once the scan is through.
    batches: Option<mpsc::Sender<(Parcel, Counted)>>,
    thread: Option<JoinHandle<io::Result<()>>>,
    tally: Arc<Tally>,
    /// What writes have set aside inside frozen values.
    meter: Meter,
    extra_bytes_peak: usize,
    leave_behind: fn(JoinHandle<io::Result<()>>),
}

impl Forkless {
    pub(super) fn start(
        settings: &Settings,
        contents: Contents,
        keyspace: &mut Keyspace,
        mut sink: impl Sink,
    ) -> io::Result<Self> {
        let ((batches, received), slots) = (mpsc::channel(), contents.slots.clone());
        let (tally, has_keys) = (Arc::<Tally>::default(), contents.key_count() > 0);
        let (own_tally, may_lower_priority) = (tally.clone(), settings.may_lower_priority);
        let thread = thread::Builder::new().name("snapshot".into()).spawn(move || {
            if may_lower_priority() {
                system::yield_to_main_thread();
            }
            contents.write(received.into_iter().flat_map(unpack), &mut sink, &mut |keys_done| {
                own_tally.keys_done.store(keys_done, Relaxed);
                if own_tally.is_cancelled.load(Relaxed) {
                    Err(io::Error::other("cancelled"))
                } else {
                    Ok(())
                }
            })?;
            sink.finish()
        })?;
        let meter = Meter::default();
        match slots {
            _ if !has_keys => {}
            Some(slots) => keyspace.begin_snapshot_of_slots(slots, meter.clone()),
            None => keyspace.begin_freezing_snapshot(meter.clone()),
        }
        let (batches, thread) = (has_keys.then_some(batches), Some(thread));
        Ok(Self {
            batches,
            thread,
            tally,
            meter,
            extra_bytes_peak: 0,
            leave_behind: settings.leave_behind,
        })
    }

    /// Whether the scan has work, and room for it.
    pub(super) fn can_scan(&self) -> bool {
        self.batches.is_some() && self.tally.bytes.load(Relaxed) < AHEAD_BYTES_MAX
    }

    /// Takes one step of the scan, and sends on what has come out. Returns whether it could take another.
    pub(super) fn scan(&mut self, keyspace: &mut Keyspace) -> bool {
        let is_through = self.can_scan() && !keyspace.advance_snapshot();
        if let Some(batches) = &self.batches
            && (is_through || keyspace.parcel().bytes >= BATCH_BYTES)
        {
            let batch = keyspace.take_parcel();
            let counted = Counted::new(&batch, &self.tally);
            // If the thread has failed, `poll` says why.
            let _ = batches.send((batch, counted));
        }
        if is_through {
            self.batches = None;
        }
        keyspace.weigh_flushed_databases() || self.can_scan()
    }

    /// The old data that writes have left to the snapshot alone.
    fn extra_bytes(&self, keyspace: &Keyspace) -> usize {
        self.tally.displaced_bytes.load(Relaxed)
            + displaced_bytes(keyspace.parcel())
            + keyspace.bytes_held_for_snapshot()
            + self.meter.bytes()
    }

    /// That, and the copies and buffers that any snapshot works with. It errs upwards, since keys
    /// would be evicted for any byte that it leaves out.
    pub(super) fn bytes_held(&self, keyspace: &Keyspace) -> usize {
        let asked_for = self.tally.copied_bytes.load(Relaxed)
            + copied_bytes(keyspace.parcel())
            + keyspace.bytes_held_for_snapshot()
            + self.meter.bytes();
        WORKING_BYTES + asked_for + asked_for / ROUNDING_DIVISOR
    }

    pub(super) fn note_peak(&mut self, keyspace: &Keyspace) {
        self.extra_bytes_peak = self.extra_bytes_peak.max(self.extra_bytes(keyspace));
    }

    pub(super) fn poll(&mut self) -> Option<Result<(), Failure>> {
        Some(Failure::of_thread(self.thread.take_if(|thread| thread.is_finished())?))
    }

    pub(super) fn progress(&self, keyspace: &Keyspace) -> Progress {
        let extra_bytes = self.extra_bytes(keyspace);
        Progress {
            keys_done: self.tally.keys_done.load(Relaxed),
            copied_bytes: extra_bytes as u64,
            copied_bytes_peak: self.extra_bytes_peak.max(extra_bytes) as u64,
            ..Progress::default()
        }
    }
}

/// The thread is not waited for, since it may be stuck on the disk. It can only write on to a file
/// that has lost its name, or to a pipe that has lost its reader.
impl Drop for Forkless {
    fn drop(&mut self) {
        self.tally.is_cancelled.store(true, Relaxed);
        if let Some(thread) = self.thread.take() {
            (self.leave_behind)(thread);
        }
    }
}
