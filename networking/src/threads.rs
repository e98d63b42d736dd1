//! Threads that read, parse, encrypt and write for the thread that serves the requests.
//!
//! A thread owns no link. It is given a [`Job`] of some, does one transfer on each, and gives them
//! back. So any thread can take any job, and the owner can do a transfer itself whenever that is
//! quicker.

use std::io;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ae::Ring;
use resp::RequestLimits;

use crate::handover::Handover;
use crate::{BufferPool, Group, Link};

/// A thread parses no further in one link's input. A parsed request takes more memory than its
/// bytes, and the client may be one whose requests have to wait.
const PARSED_MAX: usize = 512;

/// What a [`Job`] does with its links.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// What [`Link::read`] does, and parsing.
    Read,
    /// What [`Link::write`] does.
    Write,
}

/// Links that one thread reads, or writes, together. Each comes with a tag of the caller's.
#[derive(Debug)]
pub struct Job<T> {
    group: Group<(T, Option<RequestLimits>)>,
    direction: Direction,
    wants_ring: bool,
    thread: usize,
    duration: Duration,
}

impl<T> Default for Job<T> {
    fn default() -> Self {
        Self {
            group: Group::new(None),
            direction: Direction::Read,
            wants_ring: false,
            thread: 0,
            duration: Duration::ZERO,
        }
    }
}

impl<T> Job<T> {
    /// The most links that it takes.
    pub const CAPACITY: usize = Group::<T>::CAPACITY;

    /// How many links it holds.
    pub fn len(&self) -> usize {
        self.group.len()
    }

    /// Whether it holds none.
    pub fn is_empty(&self) -> bool {
        self.group.is_empty()
    }

    /// The bytes that it has allocated, apart from the buffers of its links.
    pub fn memory_usage(&self) -> usize {
        self.group.memory_usage()
    }

    /// Adds a link. With `limits`, what a read brings is parsed too. Parsing stops at an error,
    /// which the caller meets when it parses on.
    ///
    /// # Panics
    /// If it holds [`CAPACITY`](Self::CAPACITY) links already.
    #[inline]
    pub fn push(&mut self, tag: T, link: Link, limits: Option<RequestLimits>) {
        self.group.push((tag, limits), link);
    }

    /// Takes back the link that was added last, with the outcome of its read or write.
    #[inline]
    pub fn pop(&mut self) -> Option<(T, Link, io::Result<usize>)> {
        self.group.pop().map(|((tag, _), link, outcome)| (tag, link, outcome))
    }

    /// The link whose tag is meant.
    pub fn find(&mut self, is_meant: impl Fn(&T) -> bool) -> Option<&mut Link> {
        self.group.links_mut().find(|((tag, _), _)| is_meant(tag)).map(|(_, link)| link)
    }

    /// Takes that link out, and forgets the outcome of its transfer.
    pub fn remove(&mut self, is_meant: impl Fn(&T) -> bool) -> Option<(T, Link)> {
        self.group.remove(|(tag, _)| is_meant(tag)).map(|((tag, _), link)| (tag, link))
    }

    /// What was last done with it.
    pub fn direction(&self) -> Direction {
        self.direction
    }

    /// The thread that did that. They are numbered from 1.
    pub fn thread(&self) -> usize {
        self.thread
    }

    /// How long that took.
    pub fn duration(&self) -> Duration {
        self.duration
    }

    fn run(&mut self, ring: &mut Option<Ring>) {
        let started = Instant::now();
        self.group.swap_ring(ring);
        match self.direction {
            Direction::Read => self.group.read(&mut BufferPool::new()),
            Direction::Write => self.group.write(),
        }
        self.group.swap_ring(ring);
        for ((_, limits), link) in self.group.links_mut() {
            if let (Some(limits), Some(input)) = (limits, link.input_mut()) {
                while input.queued() < PARSED_MAX && input.parse(limits) == Ok(true) {}
            }
        }
        self.duration = started.elapsed();
    }
}

/// A job, or the panic that ended it.
type Passed<T> = thread::Result<Job<T>>;

/// The threads. One that has no job sleeps. Dropping this waits for them to end.
#[doc(alias("IOThreadMain", "io_threads"))]
#[derive(Debug)]
pub struct IoThreads<T> {
    handover: Arc<Handover<Passed<T>>>,
    handles: Vec<JoinHandle<()>>,
    /// Kept between calls for its allocation.
    collected: Vec<Passed<T>>,
}

impl<T: Send + 'static> IoThreads<T> {
    /// Starts `count` threads, which are called `io-1`, `io-2` and so on.
    ///
    /// # Errors
    /// If the system refuses one.
    pub fn start(count: usize) -> io::Result<Self> {
        let handover = Arc::new(Handover::new());
        let mut threads = Self { handover, handles: Vec::new(), collected: Vec::new() };
        for number in 1..=count {
            let handover = Arc::clone(&threads.handover);
            let builder = thread::Builder::new().name(format!("io-{number}"));
            threads.handles.push(builder.spawn(move || work(&handover, number))?);
        }
        Ok(threads)
    }

    /// How many there are.
    #[inline]
    pub fn count(&self) -> usize {
        self.handles.len()
    }

    /// Has the next free thread do a job. With `wants_ring`, it asks the system for an io_uring of
    /// its own.
    ///
    /// # Panics
    /// If there is no thread.
    pub fn give(&self, mut job: Job<T>, direction: Direction, wants_ring: bool) {
        assert!(self.count() > 0, "nobody would do the job");
        (job.direction, job.wants_ring) = (direction, wants_ring);
        self.handover.give(Ok(job));
    }

    /// Takes the jobs that are finished.
    ///
    /// # Panics
    /// If a thread has panicked in one.
    pub fn collect(&mut self) -> impl Iterator<Item = Job<T>> {
        self.handover.collect(&mut self.collected);
        self.collected.drain(..).map(|job| job.unwrap_or_else(|panic| panic::resume_unwind(panic)))
    }

    /// Sleeps until some jobs are finished and the threads need more, or for `patience`.
    pub fn wait_for_some(&self, patience: Duration) {
        self.handover.wait_for_some(patience);
    }

    /// Sleeps until all jobs are finished. No job waits for a peer, so that is soon.
    pub fn wait_for_all(&self) {
        self.handover.wait_for_all();
    }
}

impl<T> Drop for IoThreads<T> {
    fn drop(&mut self) {
        self.handover.close();
        self.handles.drain(..).for_each(|handle| _ = handle.join());
    }
}

fn work<T>(handover: &Handover<Passed<T>>, number: usize) {
    let (mut ring, mut has_asked_for_ring, mut finished) = (None, false, None);
    while let Some(passed) = handover.next(finished) {
        // A panic is passed on, or the owner would wait for this job for ever.
        finished = Some(passed.and_then(|mut job| {
            if has_asked_for_ring != job.wants_ring {
                has_asked_for_ring = job.wants_ring;
                ring = if job.wants_ring { Ring::new().ok() } else { None };
            }
            job.thread = number;
            panic::catch_unwind(AssertUnwindSafe(|| job.run(&mut ring))).map(|()| job)
        }));
    }
}
