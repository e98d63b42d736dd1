//! Client-side caching: what a client has asked to be told.

use std::collections::BTreeSet;

/// About what a prefix takes, apart from the two copies of its text.
const PREFIX_BYTES: usize = 250;

/// Which of a client's keys are tracked.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum TrackingMode {
    /// Those that it reads.
    #[default]
    Reads,
    /// Those that it reads right after `CLIENT CACHING YES`.
    OptIn,
    /// Those that it reads, except right after `CLIENT CACHING NO`.
    OptOut,
    /// All that start with one of its prefixes.
    Broadcast,
}

/// The options of `CLIENT TRACKING ON`, and what has come of them.
#[derive(Debug, Default)]
pub struct TrackingOptions {
    /// Which keys are tracked.
    pub mode: TrackingMode,
    /// The id of the connection that is told instead of the client.
    pub redirect: Option<u64>,
    /// That connection was found to be gone.
    pub is_redirect_broken: bool,
    /// The client is not told of its own writes.
    pub no_loop: bool,
    /// `CLIENT CACHING` has been sent for the next command or transaction.
    pub has_exception: bool,
    /// The client has read a key that was tracked for it.
    pub has_read: bool,
    prefixes: BTreeSet<Vec<u8>>,
    prefix_bytes: usize,
}

impl TrackingOptions {
    /// Starts or restarts tracking. The prefixes stay.
    pub fn start(&mut self, mode: TrackingMode, redirect: Option<u64>, no_loop: bool) {
        (self.mode, self.redirect, self.no_loop) = (mode, redirect, no_loop);
        (self.is_redirect_broken, self.has_exception) = (false, false);
    }

    /// Adds a prefix for [`TrackingMode::Broadcast`].
    pub fn add_prefix(&mut self, prefix: &[u8]) {
        if self.prefixes.insert(prefix.to_vec()) {
            self.prefix_bytes += 2 * prefix.len() + PREFIX_BYTES;
        }
    }

    /// The prefixes, in order.
    pub fn prefixes(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.prefixes.iter().map(Vec::as_slice)
    }

    /// About what they take, half of it here and half in [`Broadcasts`](crate::Broadcasts).
    #[inline]
    pub fn prefix_bytes(&self) -> usize {
        self.prefix_bytes
    }

    /// Whether the keys that the client reads now belong in [`Readers`](crate::Readers).
    pub fn tracks_reads(&self) -> bool {
        match self.mode {
            TrackingMode::Reads => true,
            TrackingMode::OptIn => self.has_exception,
            TrackingMode::OptOut => !self.has_exception,
            TrackingMode::Broadcast => false,
        }
    }

    /// Whether the client may have anything in its cache.
    pub fn may_have_cached(&self) -> bool {
        self.has_read || self.mode == TrackingMode::Broadcast
    }
}
