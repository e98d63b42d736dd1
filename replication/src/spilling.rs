//! The writes that a replica misses during a full sync, which may be far more than its output limit.
//!
//! Dropping the replica would only start the same sync again. So from the snapshot's start until
//! the replica has caught up, a driver may *spill* that part of the stream: move it from the
//! backlog to its disk.
//!
//! ```text
//!   sent to the replica │ spilled: the driver has it │ kept in the backlog │
//!                  sent_offset                spilled_offset             offset
//! ```

use crate::{PeerId, Replica, Replication, Settings};

/// A replica that is behind by less than this is cheap to keep in memory.
const SMALL_LAG_MAX: u64 = 8 << 20;
/// However low the output limit is, this much may wait in memory for a disk that is slow.
pub(crate) const WAITING_LIMIT_MIN: u64 = 64 << 20;

impl Settings {
    /// A lag that is well within the output limits. `None` if there are none.
    pub(crate) fn small_lag(&self) -> Option<u64> {
        let limits = [self.hard_limit_bytes, self.soft_limit_bytes];
        let lowest = limits.into_iter().filter(|&limit| limit != 0).min()?;
        Some(SMALL_LAG_MAX.min(lowest.div_ceil(2)))
    }
}

impl Replica {
    /// Whether it is between the start of its snapshot and having caught up, and the driver may
    /// spill its stream.
    #[inline]
    pub fn may_spill(&self) -> bool {
        self.may_spill
    }

    /// The offset from which the backlog must keep this replica's stream, because it has been
    /// neither sent nor spilled.
    #[inline]
    pub(crate) fn kept_offset(&self) -> Option<u64> {
        Some(self.sent_offset?.max(self.spilled_offset))
    }
}

impl Replication {
    /// What is due to be spilled for `replica`, which is one of ours, beyond the `taken_len` bytes
    /// that the driver has taken already and not sent. The slices are not empty.
    pub fn to_spill(
        &self,
        replica: &Replica,
        taken_len: u64,
    ) -> impl Iterator<Item = &[u8]> + use<'_> {
        let mut slices = None;
        if replica.may_spill
            && let (Some(sent), Some(backlog)) = (replica.sent_offset, &self.backlog)
            && let Some(small_lag) = self.settings.small_lag()
            && self.offset().saturating_sub(sent + taken_len)
                >= small_lag.max(self.settings.backlog_bytes)
        {
            slices = Some(backlog.slices_from(sent + taken_len));
        }
        slices.into_iter().flatten()
    }

    /// The driver holds the next `len` bytes that this replica is to be sent, so the backlog need not.
    /// It sends them when [`Replica::takes_stream`], and reports that with [`sent`](Self::sent).
    pub fn spilled(&mut self, peer: PeerId, len: u64) {
        let offset = self.offset();
        if let Some(replica) = self.replica_mut(peer)
            && let Some(sent) = replica.sent_offset
        {
            replica.spilled_offset = replica.spilled_offset.max(offset.min(sent + len));
        }
    }

    /// The driver can spill no more for this replica. The rest counts against its output limit.
    pub fn stop_spilling(&mut self, peer: PeerId) {
        if let Some(replica) = self.replica_mut(peer) {
            replica.may_spill = false;
        }
    }
}
