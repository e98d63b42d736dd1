//! Lending links to the I/O threads, for one read or one write, and taking them back.
//!
//! ```text
//! lend_read, lend_write ─► the open job ─► a thread ─► back ─► next_returned
//! ```
//!
//! A link that is lent is out of its place. A read takes the client's input along. A write takes a
//! *copy* of the start of its output, in which big values are shared, so that the output stays whole
//! for the limits, the ledger and the messages that are added meanwhile.

use std::collections::VecDeque;
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use config::Config;
use networking::{BufferPool, Direction, IoThreads, Job, Link};
use resp::{Reply, RequestBuffer, RequestLimits};

use super::demand::{Demand, Window};
use super::{LinkState, Links, Received};
use crate::source::ClientId;

/// The most memory that is out in read buffers and copies. Beyond it the threads are far behind,
/// and the data thread does the transfers itself.
const LENT_BYTES_MAX: usize = 32 << 20;
/// As many read buffers as fit into that are kept while the threads are in use.
const SPARE_INPUTS_MAX: usize = LENT_BYTES_MAX / (16 << 10);
const SPARE_COPY_BYTES_MAX: usize = 8 << 20;
/// As much as a link writes in one turn.
const COPY_LEN_MAX: usize = 1 << 20;
/// Fewer links are not worth a thread of their own, unless they have this much to write.
const JOB_LEN_MIN: usize = 8;
const JOB_OUTPUT_MAX: usize = 256 << 10;
/// How long a slow job may keep the data thread from looking at the sockets.
const PATIENCE: Duration = Duration::from_millis(2);
/// The system lets any sleep run over by about this.
const NAP_MIN: Duration = Duration::from_micros(50);

#[derive(Debug)]
struct Loan {
    id: ClientId,
    /// Its part of `lent_bytes`.
    bytes: usize,
}

/// What a copy adds to the bytes in use. The strings that it shares are counted for its client.
#[inline]
fn allocated_bytes(copy: &Reply) -> usize {
    let capacity = copy.capacity();
    copy.memory_usage() - copy.shared_bytes() - capacity + zmalloc::of_allocation(capacity)
}

pub(super) struct Lending {
    threads: IoThreads<Loan>,
    demand: Demand,
    turn_started: Instant,
    /// As of then.
    is_active: bool,
    /// While this is not 0, the data thread does all transfers.
    suspensions: usize,
    /// The job that is being filled, how many links it is to get, and what they have to write.
    open: Job<Loan>,
    open_len_max: usize,
    open_output_len: usize,
    /// The finished jobs, by direction.
    back: [VecDeque<Job<Loan>>; 2],
    /// The links that are not in their places, and the memory of their buffers that is no client's.
    lent_count: usize,
    lent_bytes: usize,
    spare_jobs: Vec<Job<Loan>>,
    /// The memory of all jobs.
    job_bytes: usize,
    spare_copies: Vec<Reply>,
    spare_copy_bytes: usize,
}

impl Lending {
    /// `io-threads` counts the data thread too.
    pub(super) fn new(config: &Config) -> io::Result<Self> {
        Ok(Self {
            threads: IoThreads::start(config.io_threads - 1)?,
            demand: Demand::new(Instant::now()),
            turn_started: Instant::now(),
            is_active: false,
            suspensions: 0,
            open: Job::default(),
            open_len_max: 0,
            open_output_len: 0,
            back: Default::default(),
            lent_count: 0,
            lent_bytes: 0,
            spare_jobs: Vec::new(),
            job_bytes: 0,
            spare_copies: Vec::new(),
            spare_copy_bytes: 0,
        })
    }

    #[inline]
    pub(super) fn memory_usage(&self) -> usize {
        let copies = self.spare_copies.capacity() * size_of::<Reply>() + self.spare_copy_bytes;
        self.lent_bytes + self.job_bytes + copies
    }

    /// Runs transfers on the data thread, whose time counts towards the demand for the others.
    #[inline]
    pub(super) fn timed(&mut self, transfers: impl FnOnce()) {
        let started = (self.threads.count() > 0).then(Instant::now);
        transfers();
        if let Some(started) = started {
            self.demand.note_time(started.elapsed());
        }
    }

    fn collect(&mut self) {
        for job in self.threads.collect() {
            self.demand.note_time(job.duration());
            self.back[job.direction() as usize].push_back(job);
        }
    }

    /// Waits until no thread has a link, and gives the jobs that hold them now.
    fn recall(&mut self) -> impl Iterator<Item = &mut Job<Loan>> {
        if self.lent_count > 0 {
            self.threads.wait_for_all();
            self.collect();
        }
        self.back.iter_mut().flatten()
    }

    /// A link that was lent, once its transfer has ended.
    #[cold]
    pub(super) fn find(&mut self, id: ClientId) -> Option<&mut Link> {
        self.recall().find_map(|job| job.find(|loan| loan.id == id))
    }

    /// The same, for good. Its client will not hear of that transfer.
    #[cold]
    pub(super) fn remove(&mut self, id: ClientId) -> Option<Link> {
        let (loan, link) = self.recall().find_map(|job| job.remove(|loan| loan.id == id))?;
        self.lent_count -= 1;
        self.lent_bytes -= loan.bytes;
        Some(link)
    }

    #[inline]
    fn add(&mut self, loan: Loan, link: Link, limits: Option<RequestLimits>) {
        self.lent_count += 1;
        self.lent_bytes += loan.bytes;
        let before = self.open.memory_usage();
        self.open.push(loan, link, limits);
        self.job_bytes += self.open.memory_usage() - before;
    }

    #[inline]
    fn take_copy(&mut self) -> Reply {
        let copy = self.spare_copies.pop().unwrap_or_default();
        self.spare_copy_bytes -= allocated_bytes(&copy);
        copy
    }

    #[inline]
    fn recycle_copy(&mut self, mut copy: Reply) {
        copy.clear();
        let bytes = allocated_bytes(&copy);
        if self.spare_copy_bytes + bytes <= SPARE_COPY_BYTES_MAX {
            self.spare_copy_bytes += bytes;
            self.spare_copies.push(copy);
        }
    }

    fn drop_spares(&mut self) {
        self.job_bytes -= self.spare_jobs.drain(..).map(|job| job.memory_usage()).sum::<usize>();
        (self.spare_copies, self.spare_copy_bytes) = (Vec::new(), 0);
    }
}

impl Links {
    /// Whether `io-threads` is more than 1.
    #[inline]
    pub(crate) fn has_threads(&self) -> bool {
        self.lending.threads.count() > 0
    }

    /// Whether the load calls for them.
    pub(crate) fn uses_threads(&self) -> bool {
        self.lending.is_active
    }

    #[inline]
    pub(crate) fn has_lent(&self) -> bool {
        self.lending.lent_count > 0
    }

    /// Keeps all transfers on the data thread, until as many calls of [`Self::resume_lending`].
    /// It waits until all that is lent can be had from [`Self::next_returned`].
    pub(crate) fn suspend_lending(&mut self) {
        self.lending.suspensions += 1;
        _ = self.lending.recall();
    }

    pub(crate) fn resume_lending(&mut self) {
        self.lending.suspensions -= 1;
    }

    /// Decides whether this turn uses the threads, and takes the jobs that they have finished.
    pub(crate) fn begin_turn(&mut self, config: &Config) {
        let lending = &mut self.lending;
        if lending.lent_count > 0 {
            lending.collect();
        }
        lending.turn_started = Instant::now();
        lending.is_active =
            lending.demand.is_high(lending.turn_started) || config.io_threads_always_active;
        if lending.is_active {
            self.spare_inputs.set_len_max(SPARE_INPUTS_MAX);
        } else {
            self.spare_inputs.set_len_max(BufferPool::DEFAULT_LEN_MAX);
            lending.drop_spares();
        }
    }

    /// Sleeps before a poll that may wait for `wait_max`, and returns how long it still may. Meanwhile
    /// requests gather in the sockets, and so make the next jobs worth their hand-over.
    pub(crate) fn wait_for_threads(&self, wait_max: Option<Duration>) -> Option<Duration> {
        let Lending { threads, demand, turn_started, back, .. } = &self.lending;
        let patience = wait_max.map_or(PATIENCE, |wait_max| wait_max.min(PATIENCE));
        if patience.is_zero() || back.iter().any(|jobs| !jobs.is_empty()) {
            return Some(Duration::ZERO);
        }
        if demand.gathering() >= NAP_MIN
            && let nap = demand.gathering().saturating_sub(turn_started.elapsed())
            && nap >= NAP_MIN
        {
            thread::sleep(nap);
        }
        if !self.has_lent() {
            return wait_max;
        }
        threads.wait_for_some(patience);
        Some(Duration::ZERO)
    }

    /// Whether [`Self::next_returned`] may have a read.
    #[inline]
    pub(crate) fn has_returned_reads(&self) -> bool {
        !self.lending.back[Direction::Read as usize].is_empty()
    }

    /// Counts a transfer that is due, and returns whether a thread is to do it.
    #[inline]
    pub(crate) fn wants_to_lend(&mut self, last_counted: &mut Window) -> bool {
        let lending = &mut self.lending;
        lending.demand.note_transfer(last_counted);
        lending.is_active && lending.suspensions == 0 && lending.lent_bytes < LENT_BYTES_MAX
    }

    /// Up to `count` links are about to be lent, and are to be spread over the threads.
    pub(crate) fn expect_loans(&mut self, count: usize) {
        let share = count.div_ceil(self.lending.threads.count());
        self.lending.open_len_max = share.clamp(JOB_LEN_MIN, Job::<Loan>::CAPACITY);
    }

    /// Has a thread append to `input`, and parse it if there are `limits`.
    #[inline]
    pub(crate) fn lend_read(
        &mut self,
        id: ClientId,
        input: Option<Box<RequestBuffer>>,
        limits: Option<RequestLimits>,
    ) {
        let Some(mut link) = self.take(id) else { return };
        let mut bytes = 0;
        let input = input.unwrap_or_else(|| {
            // What a thread allocates is not known until it is back, and keys would go for it.
            let mut spare = self.spare_inputs.take();
            spare.reserve_for_read();
            bytes = size_of::<RequestBuffer>() + spare.memory_usage();
            spare
        });
        link.set_input(input);
        self.lending.add(Loan { id, bytes }, link, limits);
        if self.lending.open.len() >= self.lending.open_len_max {
            self.give_job(Direction::Read);
        }
    }

    /// Has a thread send the start of `output`, from which the caller takes what has left later.
    #[inline]
    pub(crate) fn lend_write(&mut self, id: ClientId, output: &Reply) {
        let Some(mut link) = self.take(id) else { return };
        let (lending, copy) = (&mut self.lending, link.output_mut());
        *copy = lending.take_copy();
        copy.copy_start_of(output, COPY_LEN_MAX);
        lending.open_output_len += copy.len();
        let bytes = allocated_bytes(copy);
        lending.add(Loan { id, bytes }, link, None);
        if lending.open.len() >= lending.open_len_max || lending.open_output_len >= JOB_OUTPUT_MAX {
            self.give_job(Direction::Write);
        }
    }

    /// Gives the threads the links that have been lent since the last call.
    pub(crate) fn give_job(&mut self, direction: Direction) {
        let wants_ring = self.has_ring();
        let lending = &mut self.lending;
        if !lending.open.is_empty() {
            let job = mem::replace(&mut lending.open, lending.spare_jobs.pop().unwrap_or_default());
            lending.open_output_len = 0;
            lending.threads.give(job, direction, wants_ring);
        }
    }

    /// Puts a link that is back into its place. Gives the end of its transfer, which after a write
    /// has no input, and the number of the thread that did it.
    #[inline]
    pub(crate) fn next_returned(&mut self, direction: Direction) -> Option<(Received, usize)> {
        let lending = &mut self.lending;
        let back = &mut lending.back[direction as usize];
        let (thread, (Loan { id, bytes }, link, outcome)) = loop {
            let job = back.front_mut()?;
            match job.pop() {
                Some(member) => break (job.thread(), member),
                None => lending.spare_jobs.extend(back.pop_front()),
            }
        };
        lending.lent_count -= 1;
        lending.lent_bytes -= bytes;
        let link = self.links[id.0].insert(link);
        if direction == Direction::Write {
            lending.recycle_copy(mem::take(link.output_mut()));
        }
        let (input, state) = (link.take_input(), LinkState::of(link));
        Some((Received { id, input, outcome, state }, thread))
    }
}
