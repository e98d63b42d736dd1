//! When the interpreters' garbage is collected in the background.

use super::Scripts;

/// The least time between two collections in one interpreter.
const REST_MS_MIN: i64 = 1000;
/// A big heap that stays alive is costly to search, so the rest is this many times the work.
const REST_FACTOR: i64 = 3;

#[derive(Default)]
struct Schedule {
    /// The uptime at which the present collection began.
    started_ms: Option<i64>,
    next_ms: i64,
}

impl Schedule {
    /// Takes `step` if a collection is due or under way. Returns whether it has more to do.
    fn advance(&mut self, now_ms: i64, step: impl FnOnce() -> bool) -> bool {
        if now_ms < self.next_ms {
            return false;
        }
        let started_ms = *self.started_ms.get_or_insert(now_ms);
        if step() {
            return true;
        }
        let rest_ms = (REST_FACTOR * (now_ms - started_ms)).max(REST_MS_MIN);
        *self = Self { started_ms: None, next_ms: now_ms + rest_ms };
        false
    }
}

#[derive(Default)]
pub(super) struct Collections {
    of_scripts: Schedule,
    of_functions: Schedule,
}

impl Scripts {
    /// One short step. Returns whether there is more to do.
    pub(crate) fn collect_some(&mut self, uptime_ms: i64) -> bool {
        self.garbage.of_scripts.advance(uptime_ms, || self.cache.collect_some())
            || self.garbage.of_functions.advance(uptime_ms, || self.libraries.collect_some())
    }
}
