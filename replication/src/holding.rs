//! A replica whose primary has restarted without its data. The replica keeps its own data for as
//! long as it may be promoted. Before a full sync replaces the data, the driver *sets it aside*:
//! saves it as a separate dump.

use crate::following::Phase;
use crate::handshake::Step;
use crate::report::{PrimaryReport, ReplicaReport};
use crate::{Address, Position, Replication, request};

/// How often a replica that is keeping its data asks its primary again.
const ASK_AGAIN_MS: u64 = 100;

impl Replication {
    /// Whether our primary has restarted without writes that we hold, so that we should take its
    /// place. The link stays down meanwhile, for the hold timeout at most.
    pub fn is_ahead_of_primary(&self) -> bool {
        let since_ms = self.upstream.as_ref().and_then(|upstream| upstream.ahead_since_ms);
        since_ms.is_some_and(|since_ms| self.now_ms - since_ms < self.hold_timeout_ms())
    }

    /// Whether the data may be the last copy of some writes, and a full sync is about to replace it.
    /// No link is made until the driver has saved it, and has called [`release`](Self::release).
    #[inline]
    pub fn must_set_aside(&self) -> bool {
        self.must_set_aside
    }

    /// Lets the primary's data replace ours, which has been set aside or is not wanted.
    pub fn release(&mut self) {
        let was_waiting = std::mem::take(&mut self.must_set_aside);
        let Some(upstream) = &mut self.upstream else { return };
        (upstream.is_released, upstream.ahead_since_ms) = (true, None);
        if was_waiting {
            self.connect();
        }
    }

    /// Says that this replica holds no data just now, so that a primary which restarts with none has
    /// lost nothing, and need not be replaced.
    pub fn note_empty(&mut self) {
        self.empty_offset = Some(self.offset());
    }

    /// Like [`follow`](Self::follow), when a sentinel or a cluster names the new primary of the
    /// group that our data came from. That primary may have restarted empty since it took over.
    pub fn follow_successor(&mut self, address: Address) {
        self.follow(address);
        if let Some(upstream) = &mut self.upstream {
            upstream.is_successor = true;
        }
    }

    /// Like [`follow`](Self::follow), when our present primary has moved to another address.
    pub fn primary_moved(&mut self, address: Address) {
        let known =
            self.upstream.as_ref().map(|it| (it.is_former_primary, it.is_successor, it.in_step_ms));
        self.follow(address);
        if let Some((upstream, known)) = self.upstream.as_mut().zip(known) {
            (upstream.is_former_primary, upstream.is_successor, upstream.in_step_ms) = known;
        }
    }

    /// Whether this primary ought to have our data. An operator who names a different primary
    /// intends our data to be replaced.
    pub(crate) fn guards_history(&self) -> bool {
        self.settings.hold_timeout_ms.is_some()
            && self.upstream.as_ref().is_some_and(|it| it.is_former_primary || it.is_successor)
    }

    fn has_followed(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| upstream.is_former_primary)
    }

    fn is_released(&self) -> bool {
        self.upstream.as_ref().is_none_or(|upstream| upstream.is_released)
    }

    pub(crate) fn ask_for_history(&mut self) {
        let written = self.position().map(|position| (position.id, self.written_offset));
        let report = ReplicaReport {
            sender: self.first_id,
            written,
            is_watched: self.is_watched,
            has_followed: self.has_followed(),
            is_empty: self.empty_offset >= Some(self.written_offset),
        };
        self.ask(request(&["REPLCONF", "history", &report.to_text()]), Step::History);
    }

    pub(crate) fn take_history(&mut self, line: &[u8]) {
        match line {
            [b'+', fields @ ..] => {
                let mut report = PrimaryReport::default();
                for field in fields.split(|&byte| byte == b' ') {
                    report.take_field(field);
                }
                self.judge(&report);
            }
            _ if line.starts_with(b"-LOADING") => self.wait_for_load(),
            _ => self.ask(request(&["INFO"]), Step::InfoHeader),
        }
    }

    /// The primary is loading, so it has no history to tell yet.
    pub(crate) fn wait_for_load(&mut self) {
        let now_ms = self.now_ms;
        if let Some(upstream) = &mut self.upstream {
            upstream.loading_ms = Some(now_ms);
        }
        self.ask_again_soon();
    }

    fn ask_again_soon(&mut self) {
        self.enter(Phase::Handshake(Step::Holding { until_ms: self.now_ms + ASK_AGAIN_MS }));
    }

    /// Decides whether the primary has all that we have.
    pub(crate) fn judge(&mut self, report: &PrimaryReport) {
        if report.is_loading {
            return self.wait_for_load();
        }
        // A primary that is itself a replica without a link will refuse our `PSYNC`, unless it has
        // synced by then, with data that we cannot judge now.
        if report.is_cut_off || self.is_released() {
            return self.ask_for_stream(false);
        }
        let Some(position) = self.position() else {
            let by_info = report.former.is_some() || report.has_loaded_aof();
            let has_history = report.is_replica
                || report.was_promoted == Some(true)
                || report.has_restored_history.unwrap_or(by_info);
            return if has_history || !self.has_restarted(report) {
                self.ask_for_stream(true)
            } else {
                self.set_aside()
            };
        };
        let ends = [Some((report.id, report.offset)), report.former];
        let end = ends.into_iter().flatten().find(|&(id, _)| id == position.id);
        match end {
            Some((_, end)) if self.written_offset <= end => {
                if end < position.offset {
                    // Only pings and published messages have come since, so the data is the same.
                    self.adopt(Position { offset: end, ..position });
                }
                self.ask_for_stream(true)
            }
            // A failover gives up the writes that the promoted replica had not received.
            Some(_) if !self.has_followed() && self.was_promoted(report) => {
                self.ask_for_stream(true)
            }
            None if report.forgotten == Some(position.id) => self.ask_for_stream(true),
            _ if report.is_behind.unwrap_or_else(|| self.seems_behind(report)) => self.hold_on(),
            _ => self.set_aside(),
        }
    }

    fn was_promoted(&self, report: &PrimaryReport) -> bool {
        report.was_promoted.unwrap_or(report.uptime_ms > self.hold_timeout_ms())
    }

    fn has_restarted(&self, report: &PrimaryReport) -> bool {
        let in_step_ms = self.upstream.as_ref().and_then(|upstream| upstream.in_step_ms);
        // An uptime comes in whole seconds.
        let unheard_ms =
            in_step_ms.map_or(self.now_ms + self.hold_timeout_ms(), |ms| self.now_ms - ms);
        report.uptime_ms < unheard_ms + 1000
    }

    /// Whether a Redis or Valkey primary seems to be behind us. Unlike Kermes, it does not say so
    /// itself. It also takes writes at once, which a promotion would lose, so it is replaced only
    /// soon after its start.
    fn seems_behind(&self, report: &PrimaryReport) -> bool {
        let (Some(upstream), timeout_ms) = (&self.upstream, self.hold_timeout_ms()) else {
            return false;
        };
        let serving_ms = upstream.loading_ms.map_or(u64::MAX, |ms| self.now_ms - ms);
        self.is_watched
            && !report.is_replica
            && (self.has_followed() || report.former.is_none())
            && self.has_restarted(report)
            && (upstream.ahead_since_ms.is_some() || report.uptime_ms.min(serving_ms) <= timeout_ms)
            && !report.has_loaded_aof()
            && report.former.is_none_or(|(_, offset)| offset < self.written_offset)
    }

    fn hold_on(&mut self) {
        let (now_ms, seconds) = (self.now_ms, self.hold_timeout_ms().div_ceil(1000));
        let Some(upstream) = &mut self.upstream else { return };
        if upstream.ahead_since_ms.is_none() {
            upstream.ahead_since_ms = Some(now_ms);
            self.warn(format!(
                "The MASTER has restarted without writes that this replica holds. This replica keeps \
                 its data and waits to be promoted, for {seconds} s at most."
            ));
        }
        if self.is_ahead_of_primary() { self.ask_again_soon() } else { self.set_aside() }
    }

    /// A primary that did not report its history has begun a full sync. Returns whether the sync
    /// may go on.
    pub(crate) fn admits_unjudged(&mut self, snapshot: Position) -> bool {
        let is_ours = |ours: Position| ours.id == snapshot.id && ours.offset <= snapshot.offset;
        let is_safe =
            !self.guards_history() || self.is_released() || self.position().is_none_or(is_ours);
        if !is_safe {
            self.set_aside();
        }
        is_safe
    }

    fn set_aside(&mut self) {
        self.give_up("The MASTER's history may lack writes that this replica holds.");
        if let Some(upstream) = &mut self.upstream {
            upstream.ahead_since_ms = None;
        }
        self.must_set_aside = true;
    }
}
