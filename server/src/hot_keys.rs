//! The survey that `HOTKEYS START` begins: which keys take the most time and traffic.

use cluster::SlotSet;
use command::{Access, Arg, CommandRef};
use observe::HeavyHitters;
use rand::Rng;
use rand::rngs::SmallRng;

use crate::clock::Clock;
use crate::system;

/// How many keys each ranking follows, and how much of a key's name it keeps.
const KEYS_FOLLOWED: usize = 2048;
const NAME_LEN_MAX: usize = 1024;

/// What a survey is asked to do.
#[derive(Default)]
pub(crate) struct Plan {
    pub(crate) ranks_by_time: bool,
    pub(crate) ranks_by_bytes: bool,
    /// How many keys a ranking shows.
    pub(crate) count: usize,
    pub(crate) duration_ms: Option<i64>,
    /// One command in so many has its keys counted.
    pub(crate) sample_ratio: u32,
    pub(crate) slots: Option<SlotSet>,
}

/// What some commands have taken.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Cost {
    pub(crate) nanoseconds: u64,
    /// Of their requests and replies.
    pub(crate) bytes: u64,
}

impl Cost {
    fn add(&mut self, other: Self) {
        self.nanoseconds += other.nanoseconds;
        self.bytes += other.bytes;
    }
}

/// The clocks of the process at one time, or how far they have moved.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Times {
    pub(crate) elapsed_ms: i64,
    pub(crate) user_ms: i64,
    pub(crate) system_ms: i64,
}

impl Times {
    fn now(clock: &Clock) -> Self {
        let (system, user) = system::cpu_seconds().next().unwrap_or_default().1;
        let [user_ms, system_ms] = [user, system].map(|seconds| (seconds * 1000.0) as i64);
        Self { elapsed_ms: clock.uptime_ms(), user_ms, system_ms }
    }
}

pub(crate) struct Survey {
    pub(crate) plan: Plan,
    pub(crate) started_unix_ms: i64,
    start: Times,
    end: Option<Times>,
    /// All commands, those in the plan's slots, and those of them that were sampled.
    pub(crate) all: Cost,
    pub(crate) in_slots: Cost,
    pub(crate) sampled: Cost,
    pub(crate) by_nanoseconds: HeavyHitters,
    pub(crate) by_bytes: HeavyHitters,
}

impl Survey {
    /// How long it has run.
    pub(crate) fn times(&self, clock: &Clock) -> Times {
        let (start, end) = (self.start, self.end.unwrap_or_else(|| Times::now(clock)));
        Times {
            elapsed_ms: end.elapsed_ms - start.elapsed_ms,
            user_ms: end.user_ms - start.user_ms,
            system_ms: end.system_ms - start.system_ms,
        }
    }
}

/// The last survey, which can still be read after it has stopped.
#[derive(Default)]
pub(crate) struct HotKeys {
    survey: Option<Box<Survey>>,
}

impl HotKeys {
    pub(crate) fn survey(&self) -> Option<&Survey> {
        self.survey.as_deref()
    }

    #[inline]
    pub(crate) fn is_running(&self) -> bool {
        self.survey.as_ref().is_some_and(|survey| survey.end.is_none())
    }

    pub(crate) fn start(&mut self, plan: Plan, clock: &Clock) {
        self.survey = Some(Box::new(Survey {
            plan,
            started_unix_ms: clock.unix_ms(),
            start: Times::now(clock),
            end: None,
            all: Cost::default(),
            in_slots: Cost::default(),
            sampled: Cost::default(),
            by_nanoseconds: HeavyHitters::new(KEYS_FOLLOWED),
            by_bytes: HeavyHitters::new(KEYS_FOLLOWED),
        }));
    }

    pub(crate) fn stop(&mut self, clock: &Clock) {
        if let Some(survey) = &mut self.survey {
            survey.end.get_or_insert_with(|| Times::now(clock));
        }
    }

    pub(crate) fn stop_if_due(&mut self, clock: &Clock) {
        let end_ms = self.survey().and_then(|it| Some(it.start.elapsed_ms + it.plan.duration_ms?));
        if end_ms.is_some_and(|end_ms| clock.uptime_ms() >= end_ms) {
            self.stop(clock);
        }
    }

    /// Counts a command that has run. Its keys get equal shares of its cost.
    pub(crate) fn count(
        &mut self,
        command: CommandRef,
        args: &[Arg],
        cost: Cost,
        rng: &mut SmallRng,
    ) {
        let Some(survey) = self.survey.as_deref_mut() else { return };
        survey.all.add(cost);
        let keys = command.key_positions(args);
        if let Some(slots) = &survey.plan.slots
            && !keys.first().is_some_and(|&(at, _)| slots.contains(db::slot_of(&args[at])))
        {
            return;
        }
        survey.in_slots.add(cost);
        if !rng.random_ratio(1, survey.plan.sample_ratio) {
            return;
        }
        survey.sampled.add(cost);
        for &(at, _) in keys.iter().filter(|(_, access)| !access.contains(Access::NOT_KEY)) {
            let name = &args[at].bytes[..args[at].len().min(NAME_LEN_MAX)];
            if survey.plan.ranks_by_time {
                survey.by_nanoseconds.add(name, cost.nanoseconds / keys.len() as u64);
            }
            if survey.plan.ranks_by_bytes {
                survey.by_bytes.add(name, cost.bytes / keys.len() as u64);
            }
        }
    }
}
