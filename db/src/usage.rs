//! The 24 bits in which an entry remembers how recently, or how often, it was used.

const CLOCK_MASK: u32 = (1 << 24) - 1;
/// A new key starts here, so that it is not evicted before it has had a chance to be used.
const FIRST_FREQUENCY: u8 = 5;

/// What the usage bits of entries hold.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum UsageMeasure {
    /// The second of the last use, for LRU.
    #[default]
    Recency,
    /// A logarithmic count of uses and the minute of the last one, for LFU.
    Frequency {
        /// The higher it is, the more uses it takes to raise the count.
        log_factor: u32,
        /// The count falls by one in this many idle minutes; 0 for never.
        decay_minutes: u32,
    },
}

/// An entry's usage bits. Only the [`UsageMeasure`] that wrote them can read them.
#[doc(alias("lru", "lruclock", "getLRUClock", "LRU clock"))]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Usage([u8; 3]);

impl Usage {
    /// Last used `idle_seconds` before `now_ms`.
    #[inline]
    pub fn from_idle(idle_seconds: u64, now_ms: i64) -> Self {
        let idle = idle_seconds.min(CLOCK_MASK.into()) as u32;
        let [low, middle, high, _] = ((now_ms / 1000) as u32).wrapping_sub(idle).to_le_bytes();
        Self([low, middle, high])
    }

    /// With this logarithmic count at `now_ms`.
    pub fn from_frequency(frequency: u8, now_ms: i64) -> Self {
        let [low, high] = ((now_ms / 60_000) as u16).to_le_bytes();
        Self([frequency, low, high])
    }

    /// The bits as a number, as `DEBUG OBJECT` shows them.
    pub fn bits(self) -> u32 {
        u32::from_le_bytes([self.0[0], self.0[1], self.0[2], 0])
    }

    /// Seconds since the last use. The clock wraps after 194 days.
    #[doc(alias = "estimateObjectIdleTime")]
    pub fn idle_seconds(self, now_ms: i64) -> u64 {
        (((now_ms / 1000) as u32).wrapping_sub(self.bits()) & CLOCK_MASK).into()
    }

    /// The logarithmic count, less what it has decayed.
    pub fn frequency(self, now_ms: i64, decay_minutes: u32) -> u8 {
        let idle_minutes = ((now_ms / 60_000) as u16).wrapping_sub((self.bits() >> 8) as u16);
        let decay = u32::from(idle_minutes).checked_div(decay_minutes).unwrap_or(0);
        u32::from(self.0[0]).saturating_sub(decay) as u8
    }
}

impl UsageMeasure {
    /// The usage of a key that is made at `now_ms`.
    #[inline]
    pub fn fresh(self, now_ms: i64) -> Usage {
        match self {
            Self::Recency => Usage::from_idle(0, now_ms),
            Self::Frequency { .. } => Usage::from_frequency(FIRST_FREQUENCY, now_ms),
        }
    }

    /// The usage of a key that comes from a dump or a payload, which may give its idle time or its
    /// frequency. One that we do not measure is ignored.
    pub fn restore(self, idle_seconds: Option<u64>, frequency: Option<u8>, now_ms: i64) -> Usage {
        match (self, idle_seconds, frequency) {
            (Self::Recency, Some(idle_seconds), _) => Usage::from_idle(idle_seconds, now_ms),
            (Self::Frequency { .. }, _, Some(count)) => Usage::from_frequency(count, now_ms),
            _ => self.fresh(now_ms),
        }
    }

    /// The usage after one more use. The count rises with a chance that falls as it grows.
    #[inline]
    pub(crate) fn used(self, usage: Usage, now_ms: i64, random: impl FnOnce() -> u64) -> Usage {
        let Self::Frequency { log_factor, decay_minutes } = self else { return self.fresh(now_ms) };
        let frequency = usage.frequency(now_ms, decay_minutes);
        let odds = u64::from(frequency.saturating_sub(FIRST_FREQUENCY)) * u64::from(log_factor) + 1;
        Usage::from_frequency(
            frequency.saturating_add(random().is_multiple_of(odds).into()),
            now_ms,
        )
    }

    /// A score that is higher for a better victim of eviction.
    pub(crate) fn coldness(self, usage: Usage, now_ms: i64) -> u64 {
        match self {
            Self::Recency => usage.idle_seconds(now_ms),
            Self::Frequency { decay_minutes, .. } => {
                (255 - usage.frequency(now_ms, decay_minutes)).into()
            }
        }
    }
}
