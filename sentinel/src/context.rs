//! What all the watched groups share: the sentinel's identity, its clock and its outputs.

use std::collections::VecDeque;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::names::Names;
use crate::scripts::Scripts;
use crate::settings::Timing;
use crate::{Action, LogLevel, Settings};

pub(crate) const ID_LEN: usize = 40;

pub(crate) struct Context {
    pub(crate) id: String,
    /// The highest epoch that this sentinel has heard of.
    pub(crate) epoch: u64,
    /// Where it serves clients, and the password that it asks of them.
    pub(crate) port: u16,
    pub(crate) own_password: Vec<u8>,
    pub(crate) settings: Settings,
    pub(crate) timing: Timing,
    pub(crate) denies_script_changes: bool,
    pub(crate) crashes_after_election: bool,
    pub(crate) crashes_after_promotion: bool,

    pub(crate) now_ms: u64,
    /// The earliest time at which a call of `has_passed` that returned false would return true.
    pub(crate) wake_ms: u64,
    pub(crate) tilt_since_ms: Option<u64>,
    /// When it last stood for election, in any group.
    pub(crate) stood_ms: Option<u64>,
    pub(crate) rng: SmallRng,

    pub(crate) names: Names,
    pub(crate) scripts: Scripts,
    pub(crate) links_opened: usize,
    /// Something that belongs in the file has changed.
    pub(crate) is_unsaved: bool,
    pub(crate) actions: VecDeque<Action>,
}

impl Context {
    pub(crate) fn new(seed: u64, now_ms: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        Self {
            id: (0..ID_LEN / 2).map(|_| format!("{:02x}", rng.random::<u8>())).collect(),
            epoch: 0,
            port: 26379,
            own_password: Vec::new(),
            settings: Settings::default(),
            timing: Timing::DEFAULT,
            denies_script_changes: true,
            crashes_after_election: false,
            crashes_after_promotion: false,
            now_ms,
            wake_ms: now_ms,
            tilt_since_ms: None,
            stood_ms: None,
            rng,
            names: Names::default(),
            scripts: Scripts::default(),
            links_opened: 0,
            is_unsaved: false,
            actions: VecDeque::new(),
        }
    }

    /// Whether more than `period_ms` have passed since `since_ms`. If not, this also sets a timer
    /// for when they will have, so no rule has to wait for a periodic tick.
    pub(crate) fn has_passed(&mut self, since_ms: u64, period_ms: u64) -> bool {
        let due_ms = since_ms + period_ms + 1;
        if self.now_ms < due_ms {
            self.wake_ms = self.wake_ms.min(due_ms);
        }
        self.now_ms >= due_ms
    }

    /// Like `has_passed`, for something that is repeated. It is also due if it has never been done.
    pub(crate) fn is_due(&mut self, last_ms: Option<u64>, period_ms: u64) -> bool {
        last_ms.is_none_or(|last_ms| self.has_passed(last_ms, period_ms))
    }

    pub(crate) fn age_ms(&self, since_ms: u64) -> u64 {
        self.now_ms.saturating_sub(since_ms)
    }

    /// An event that belongs to no group.
    pub(crate) fn warn(&mut self, channel: &'static str, message: String) {
        self.actions.push_back(Action::Event { level: LogLevel::Warning, channel, message });
    }

    pub(crate) fn log(&mut self, level: LogLevel, line: String) {
        self.actions.push_back(Action::Log(level, line));
    }
}
