//! Holding back clients' commands, so that the data stands still for a failover or a shutdown.

use cluster::SlotSet;
use observe::Report;

use crate::clock::Clock;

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

/// What `INFO` calls each of those.
const REASONS: [&str; 4] =
    ["client_pause", "failover_in_progress", "shutdown_in_progress", "restart_in_progress"];

#[derive(Debug, Clone, Copy)]
struct Running {
    what: Pause,
    /// The uptime at which it ends.
    end_ms: i64,
}

/// After a change, `Server::apply_pauses` must be called.
#[doc(alias("pauseClients", "pauseActions"))]
#[derive(Debug, Default)]
pub(crate) struct Pauses {
    by_purpose: [Option<Running>; REASONS.len()],
    strictest: Option<Pause>,
    /// The slots that are about to change owner. All requests for them wait.
    held_slots: SlotSet,
    /// Less is held back than at some time since the postponed requests were last tried.
    has_relaxed: bool,
}

impl Pauses {
    #[inline]
    pub(crate) fn current(&self) -> Option<Pause> {
        self.strictest
    }

    #[inline]
    pub(crate) fn held_slots(&self) -> Option<&SlotSet> {
        (!self.held_slots.is_empty()).then_some(&self.held_slots)
    }

    pub(crate) fn hold_slots(&mut self, slots: SlotSet) {
        (self.held_slots, self.has_relaxed) = (slots, true);
    }

    /// The uptime at which the next pause ends.
    #[inline]
    pub(crate) fn next_end_ms(&self) -> Option<i64> {
        self.strictest?;
        self.by_purpose.iter().flatten().map(|pause| pause.end_ms).min()
    }

    /// Starts a pause. One that is running is only ever made stricter or longer.
    pub(crate) fn pause(
        &mut self,
        purpose: PausedFor,
        what: Pause,
        duration_ms: i64,
        clock: &Clock,
    ) {
        let end_ms = duration_ms.saturating_add(clock.uptime_ms() + 1);
        let pause = self.by_purpose[purpose as usize].get_or_insert(Running { what, end_ms });
        *pause = Running { what: pause.what.max(what), end_ms: pause.end_ms.max(end_ms) };
        self.find_strictest();
    }

    pub(crate) fn unpause(&mut self, purpose: PausedFor) {
        self.by_purpose[purpose as usize] = None;
        self.find_strictest();
    }

    /// Ends the pauses whose time is up, and returns whether there were any.
    #[inline]
    pub(crate) fn end_overdue(&mut self, clock: &Clock) -> bool {
        let now_ms = clock.uptime_ms();
        if self.next_end_ms().is_none_or(|end_ms| end_ms > now_ms) {
            return false;
        }
        for pause in &mut self.by_purpose {
            pause.take_if(|pause| pause.end_ms <= now_ms);
        }
        self.find_strictest();
        true
    }

    /// Whether the postponed requests are to be tried again.
    pub(crate) fn take_relaxation(&mut self) -> bool {
        std::mem::take(&mut self.has_relaxed)
    }

    /// The fields of `INFO` about the strictest pause, or the longest of those.
    pub(crate) fn report(&self, clock: &Clock, report: &mut Report) {
        let running =
            self.by_purpose.iter().zip(REASONS).filter_map(|(it, why)| Some(((*it)?, why)));
        let (reason, actions, left_ms) = match running.max_by_key(|(it, _)| (it.what, it.end_ms)) {
            Some((Running { what, end_ms }, reason)) => {
                let actions = if what == Pause::All { "all" } else { "write" };
                (reason, actions, (end_ms - 1 - clock.uptime_ms()).max(0))
            }
            None if self.held_slots().is_some() => ("slot_migration_in_progress", "write", 0),
            None => ("none", "none", 0),
        };
        report.field("paused_reason", reason);
        report.field("paused_actions", actions);
        report.field("paused_timeout_milliseconds", left_ms);
    }

    fn find_strictest(&mut self) {
        let strictest = self.by_purpose.iter().flatten().map(|pause| pause.what).max();
        self.has_relaxed |= strictest < self.strictest;
        self.strictest = strictest;
    }
}
