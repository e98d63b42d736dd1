//! Holding back clients' commands, so that the data stands still for a failover or a shutdown.

use db::Expired;

use crate::server::Server;

/// What a pause holds back. Each kind also stops expiry and eviction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Pause {
    /// All that could change the data. Sentinels can go on publishing.
    Changes,
    /// All that could reach a replica.
    Writes,
    All,
}

/// Each purpose has its own pause, so that `CLIENT UNPAUSE` cannot end a failover's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum PausedFor {
    Command,
    Failover,
    Shutdown,
    Restart,
}

#[derive(Debug, Default)]
pub(crate) struct Pauses {
    /// What is held back for each purpose, and until which uptime.
    by_purpose: [Option<(Pause, i64)>; 4],
    strictest: Option<Pause>,
}

impl Pauses {
    #[inline]
    pub(crate) fn current(&self) -> Option<Pause> {
        self.strictest
    }

    /// The uptime at which the next pause ends.
    #[inline]
    pub(crate) fn next_end_ms(&self) -> Option<i64> {
        self.strictest?;
        self.by_purpose.iter().flatten().map(|&(_, end_ms)| end_ms).min()
    }
}

impl Server {
    /// Starts a pause. One that is running is only ever made stricter or longer.
    pub(crate) fn pause(&mut self, purpose: PausedFor, what: Pause, duration_ms: i64) {
        let end_ms = duration_ms.saturating_add(self.clock.uptime_ms() + 1);
        let pause = self.pauses.by_purpose[purpose as usize].get_or_insert((what, end_ms));
        *pause = (pause.0.max(what), pause.1.max(end_ms));
        self.apply_pauses();
    }

    pub(crate) fn unpause(&mut self, purpose: PausedFor) {
        self.pauses.by_purpose[purpose as usize] = None;
        self.apply_pauses();
    }

    #[inline]
    pub(crate) fn end_overdue_pauses(&mut self) {
        let now_ms = self.clock.uptime_ms();
        if self.pauses.next_end_ms().is_some_and(|end_ms| end_ms <= now_ms) {
            for pause in &mut self.pauses.by_purpose {
                pause.take_if(|(_, end_ms)| *end_ms <= now_ms);
            }
            self.apply_pauses();
        }
    }

    fn apply_pauses(&mut self) {
        let strictest = self.pauses.by_purpose.iter().flatten().map(|&(what, _)| what).max();
        if strictest < std::mem::replace(&mut self.pauses.strictest, strictest) {
            self.resume_postponed();
        }
        self.choose_expiry_rule();
    }

    /// Only a primary that is not paused deletes the keys that have expired.
    pub(crate) fn choose_expiry_rule(&mut self) {
        let hides = self.pauses.current().is_some() || self.config.replicaof.is_some();
        self.keyspace.set_expired(if hides { Expired::Hide } else { Expired::Delete });
    }
}
