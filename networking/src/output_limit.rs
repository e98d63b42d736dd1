//! How much may wait for a client that does not read.

/// A hard limit, and a soft one that may be passed for a while. A limit of 0 is none.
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

    /// Whether a client with `waiting` bytes must be closed. `soft_since_ms` is that client's
    /// record of when it passed the soft limit, which starts as `None` and is kept up here.
    #[inline]
    pub fn is_exceeded(
        &self,
        waiting: usize,
        now_ms: i64,
        soft_since_ms: &mut Option<i64>,
    ) -> bool {
        let reaches = |limit| limit != 0 && waiting as u64 >= limit;
        *soft_since_ms = reaches(self.soft_bytes).then(|| soft_since_ms.unwrap_or(now_ms));
        let too_long = |since: i64| {
            now_ms.saturating_sub(since).max(0) as u64 > self.soft_seconds.saturating_mul(1000)
        };
        reaches(self.hard_bytes) || soft_since_ms.is_some_and(too_long)
    }
}
