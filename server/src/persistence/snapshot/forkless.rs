//! A snapshot without a fork. The server copies entries out of the keyspace in slices, and a thread
//! encodes and writes them.
//!
//! The scan keeps only a little ahead of the thread, so a slow disk or replica costs no memory by
//! itself. What writes displace meanwhile cannot wait, and is limited by `snapshot-buffer-limit`.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use db::{Keyspace, Parcel};

use super::{Contents, Failure, Progress, Sink};
use crate::persistence::system;

/// A parcel is sent on once it holds this much.
const PARCEL_BYTES: usize = 128 << 10;
/// How far the scan may be ahead of the thread: some milliseconds of its work.
const AHEAD_BYTES_MAX: usize = 2 << 20;
/// A bound on the lists that hold that, and on the thread's buffers.
pub(super) const WORKING_BYTES: usize = 2 * AHEAD_BYTES_MAX;

#[derive(Default)]
struct Tally {
    keys_done: AtomicU64,
    /// Of the parcels that have been sent and not written.
    bytes: AtomicUsize,
    displaced_bytes: AtomicUsize,
    limited_bytes: AtomicUsize,
    is_cancelled: AtomicBool,
}

/// Counts a parcel in the tally for as long as it lives.
struct Counted {
    amounts: [usize; 3],
    tally: Arc<Tally>,
}

impl Counted {
    fn new(parcel: &Parcel, tally: &Arc<Tally>) -> Self {
        // A few huge values that are always being changed must not make every snapshot fail.
        let limited = parcel.displaced_bytes.min(parcel.entries.len() * PARCEL_BYTES);
        let counted =
            Self { amounts: [parcel.bytes, parcel.displaced_bytes, limited], tally: tally.clone() };
        counted.each(|counter, amount| counter.fetch_add(amount, Relaxed));
        counted
    }

    fn each(&self, change: impl Fn(&AtomicUsize, usize) -> usize) {
        let Tally { bytes, displaced_bytes, limited_bytes, .. } = &*self.tally;
        for (counter, amount) in
            [bytes, displaced_bytes, limited_bytes].into_iter().zip(self.amounts)
        {
            change(counter, amount);
        }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.each(|counter, amount| counter.fetch_sub(amount, Relaxed));
    }
}

pub(crate) struct Forkless {
    /// Gone once the scan is through.
    parcels: Option<mpsc::Sender<(Parcel, Counted)>>,
    thread: Option<JoinHandle<io::Result<()>>>,
    tally: Arc<Tally>,
    limit_bytes: usize,
    displaced_bytes_peak: usize,
}

impl Forkless {
    pub(super) fn start(
        contents: Contents,
        keyspace: &mut Keyspace,
        mut sink: impl Sink,
        limit_bytes: usize,
    ) -> io::Result<Self> {
        let (parcels, received) = mpsc::channel::<(Parcel, Counted)>();
        let (tally, has_keys) = (Arc::<Tally>::default(), contents.key_count() > 0);
        let own_tally = tally.clone();
        let thread = thread::Builder::new().name("snapshot".into()).spawn(move || {
            system::yield_to_main_thread();
            let entries = received.into_iter().flat_map(|(parcel, counted)| {
                parcel.entries.into_iter().inspect(move |_| _ = &counted)
            });
            contents.write(entries, &mut sink, &mut |keys_done| {
                own_tally.keys_done.store(keys_done, Relaxed);
                if own_tally.is_cancelled.load(Relaxed) {
                    Err(io::Error::other("cancelled"))
                } else {
                    Ok(())
                }
            })?;
            sink.finish()
        })?;
        has_keys.then(|| keyspace.begin_snapshot());
        let (parcels, thread) = (has_keys.then_some(parcels), Some(thread));
        Ok(Self { parcels, thread, tally, limit_bytes, displaced_bytes_peak: 0 })
    }

    /// Whether the scan has work, and room for it.
    pub(super) fn can_scan(&self) -> bool {
        self.parcels.is_some() && self.unwritten_bytes() < AHEAD_BYTES_MAX
    }

    /// Takes one step of the scan, and sends on what has come out. Returns whether it could take another.
    pub(super) fn scan(&mut self, keyspace: &mut Keyspace) -> bool {
        let is_through = self.can_scan() && !keyspace.advance_snapshot();
        if let Some(parcels) = &self.parcels
            && (is_through || keyspace.parcel().bytes >= PARCEL_BYTES)
        {
            let parcel = keyspace.take_parcel();
            let counted = Counted::new(&parcel, &self.tally);
            // If the thread has failed, `poll` says why.
            let _ = parcels.send((parcel, counted));
            self.displaced_bytes_peak = self.displaced_bytes_peak.max(self.displaced_bytes());
        }
        self.parcels.take_if(|_| is_through);
        self.can_scan()
    }

    pub(super) fn unwritten_bytes(&self) -> usize {
        self.tally.bytes.load(Relaxed)
    }

    fn displaced_bytes(&self) -> usize {
        self.tally.displaced_bytes.load(Relaxed)
    }

    pub(super) fn poll(&mut self) -> Option<Result<(), Failure>> {
        if self.tally.limited_bytes.load(Relaxed) > self.limit_bytes {
            return Some(Err(Failure::Overflow(self.limit_bytes)));
        }
        Some(Failure::of_thread(self.thread.take_if(|thread| thread.is_finished())?))
    }

    pub(super) fn progress(&self) -> Progress {
        Progress {
            keys_done: self.tally.keys_done.load(Relaxed),
            copied_bytes: self.displaced_bytes() as u64,
            copied_bytes_peak: self.displaced_bytes_peak as u64,
            ..Progress::default()
        }
    }
}

/// The thread is not waited for, since it may be stuck on the disk. It can only write on to a file
/// that has lost its name, or to a pipe that has lost its reader.
impl Drop for Forkless {
    fn drop(&mut self) {
        self.tally.is_cancelled.store(true, Relaxed);
        self.thread.take().into_iter().for_each(crate::embedding::leave_behind);
    }
}
