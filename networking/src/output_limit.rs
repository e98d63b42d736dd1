//! How much may wait for a client that does not read.

/// A hard limit, and a soft one that may be passed for a while. A limit of 0 is none.
#[doc(alias = "checkClientOutputBufferLimits")]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct OutputLimit {
    hard_bytes: u64,
    soft_bytes: u64,
    soft_seconds: u64,
}

impl OutputLimit {
    /// The three numbers of Redis's `client-output-buffer-limit`.
    pub fn new(hard_bytes: u64, soft_bytes: u64, soft_seconds: u64) -> Self {
        Self { hard_bytes, soft_bytes, soft_seconds }
    }

    /// Whether a client with `waiting` bytes must be closed. Keep one `overrun` for each client, and
    /// take `now_ms` from one clock.
    #[inline]
    pub fn is_exceeded(&self, waiting: usize, now_ms: u64, overrun: &mut Overrun) -> bool {
        let reaches = |limit| limit != 0 && waiting as u64 >= limit;
        overrun.since_ms = reaches(self.soft_bytes).then(|| overrun.since_ms.unwrap_or(now_ms));
        let too_long =
            |since| now_ms.saturating_sub(since) > self.soft_seconds.saturating_mul(1000);
        reaches(self.hard_bytes) || overrun.since_ms.is_some_and(too_long)
    }
}

/// One client's record of passing the soft limit. By default it has not.
#[doc(alias = "obuf_soft_limit_reached_time")]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Overrun {
    since_ms: Option<u64>,
}

impl Overrun {
    /// When the client passed the soft limit, if it is still over it.
    pub fn since_ms(&self) -> Option<u64> {
        self.since_ms
    }
}
