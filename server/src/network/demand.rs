//! Whether the I/O threads are worth waking, and how often.
//!
//! A hand-over adds some tens of microseconds to a request. That pays only if reading and writing
//! take much of the data thread's time, and if other clients have work for it meanwhile. Both are
//! measured over a short window, in the same way whichever thread does the transfers.

use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_millis(16);
/// The threads are taken up once transfers fill one part in so many of the time.
const SHARE_DIVISOR: u32 = 4;
/// One transfer for each busy client must take longer than a hand-over.
const ROUND_MIN: Duration = Duration::from_micros(64);
const CLIENTS_MIN: u32 = 4;
/// They are given up only when the load has been so many times less, for so long. Otherwise one
/// that is near the line, or comes in bursts, would flap.
const HYSTERESIS: u32 = 2;
const LULL_MIN: Duration = Duration::from_millis(128);
/// Requests gather for as long as it takes one in so many of the busy clients to send one.
const GATHERED_DIVISOR: u32 = 16;
const GATHERING_MAX: Duration = Duration::from_micros(200);

/// The window in which a client was last counted.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Window(u32);

#[derive(Debug)]
pub(super) struct Demand {
    window: Window,
    started: Instant,
    spent: Duration,
    transfers: u32,
    clients: u32,
    /// The end of the last window that called for the threads, while they are in use.
    last_high: Option<Instant>,
    gathering: Duration,
}

impl Demand {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            window: Window(1),
            started: now,
            spent: Duration::ZERO,
            transfers: 0,
            clients: 0,
            last_high: None,
            gathering: Duration::ZERO,
        }
    }

    /// The least time from one turn to the next. If the data thread is not yet full, it would
    /// otherwise wake for every few requests, and spend more on hand-overs than they save it.
    pub(super) fn gathering(&self) -> Duration {
        self.gathering
    }

    /// Counts a read or a write of the client that keeps `last`.
    #[inline]
    pub(super) fn note_transfer(&mut self, last: &mut Window) {
        self.transfers += 1;
        self.clients += u32::from(*last != self.window);
        *last = self.window;
    }

    pub(super) fn note_time(&mut self, spent: Duration) {
        self.spent += spent;
    }

    /// Whether the load calls for the threads.
    pub(super) fn is_high(&mut self, now: Instant) -> bool {
        if now - self.started >= WINDOW {
            self.end_window(now);
        }
        self.last_high.is_some()
    }

    fn end_window(&mut self, now: Instant) {
        let elapsed = now - self.started;
        let spent = self.spent * if self.last_high.is_some() { HYSTERESIS } else { 1 };
        if self.clients >= CLIENTS_MIN
            && spent >= elapsed / SHARE_DIVISOR
            && spent * self.clients >= ROUND_MIN * self.transfers
        {
            // A request is two transfers.
            let between_requests = elapsed * 2 * self.clients / self.transfers;
            self.gathering = (between_requests / GATHERED_DIVISOR).min(GATHERING_MAX);
            self.last_high = Some(now);
        } else if self.last_high.take_if(|last| now - *last >= LULL_MIN).is_some() {
            self.gathering = Duration::ZERO;
        }
        self.window = Window(self.window.0.wrapping_add(1));
        (self.started, self.spent, self.transfers, self.clients) = (now, Duration::ZERO, 0, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Judges a window in which `clients` take turns at `transfers` of `each_us`.
    fn judge(demand: &mut Demand, clients: usize, transfers: usize, each_us: u64) -> bool {
        let mut windows = vec![Window::default(); clients];
        for transfer in 0..transfers {
            demand.note_transfer(&mut windows[transfer % clients]);
            demand.note_time(Duration::from_micros(each_us));
        }
        demand.is_high(demand.started + WINDOW)
    }

    #[test]
    fn it_takes_both_much_io_and_several_clients() {
        for (clients, transfers, each_us, is_high) in [
            (500, 4000, 3, true),
            // Few clients, with big replies.
            (8, 200, 50, true),
            // Many clients, which are mostly idle.
            (500, 500, 3, false),
            // Busy clients, which would only wait for the hand-over.
            (8, 5000, 3, false),
            (1, 100, 150, false),
        ] {
            let mut demand = Demand::new(Instant::now());
            assert_eq!(judge(&mut demand, clients, transfers, each_us), is_high, "{clients}");
        }
    }

    #[test]
    fn requests_gather_only_under_load_and_longer_where_more_clients_share_it() {
        let gathering_us = |clients, transfers| {
            let mut demand = Demand::new(Instant::now());
            judge(&mut demand, clients, transfers, 3);
            demand.gathering().as_micros()
        };
        let loads = [(500, 500), (50, 4000), (200, 4000), (2000, 4000)];
        assert_eq!(loads.map(|(clients, all)| gathering_us(clients, all)), [0, 25, 100, 200]);
    }

    #[test]
    fn a_load_near_the_line_changes_nothing_and_a_lull_ends_it() {
        let mut demand = Demand::new(Instant::now());
        assert!(!judge(&mut demand, 100, 1000, 3) && judge(&mut demand, 100, 4000, 3));
        assert!((0..20).all(|_| judge(&mut demand, 100, 1000, 3)));
        assert!(judge(&mut demand, 100, 0, 3));
        assert!(!demand.is_high(demand.started + LULL_MIN) && demand.gathering().is_zero());
    }
}
