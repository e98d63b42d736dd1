//! A primary that has just started: whether its replicas hold history that it has lost.
//!
//! Offsets keep growing from one history to the next that continues it. So of two servers whose
//! histories are related in that way, the one with the higher offset has more. A replica is
//! compared only if this server was its primary before.

use std::collections::BTreeSet;

use crate::report::{PrimaryReport, ReplicaReport};
use crate::{
    Action, LinkState, PeerId, Position, Refusal, Replica, ReplicaState, Replication, ReplicationId,
};

/// What a server has loaded at its start. The default is nothing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    /// Where the data stands, if its file proves that.
    pub position: Option<Position>,
    /// Failing that, an offset that the data had reached.
    pub offset: Option<u64>,
    /// What [`Replication::replicas_to_await`] was when the file was written.
    pub replicas: usize,
    /// There is any data at all.
    pub has_data: bool,
    /// The operator has declared that this data wins, whatever the replicas hold.
    pub is_believed: bool,
}

/// Whether a primary may take writes. Unless it is `Settled`, the driver must hold them back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Standing {
    /// No replica is known to hold more. A replica's own standing is always this.
    Settled,
    /// It has restarted, and not all the replicas that it had have come back.
    AwaitingReplicas,
    /// A replica holds history that it lacks, and is waiting to be promoted.
    Behind,
}

/// The state of a primary after its start, for as long as a replica can still show that it holds
/// more.
#[derive(Debug)]
pub(crate) struct Doubt {
    restored_offset: Option<u64>,
    started_ms: u64,
    awaited: usize,
    /// The replicas that have reconnected, up to `awaited` of them.
    reconnected: BTreeSet<String>,
    behind_since_ms: Option<u64>,
    /// A replica may have received writes from us beyond the restored offset.
    has_served: bool,
    began_empty: bool,
    has_changed_data: bool,
}

impl Replication {
    /// Says what was loaded at start, in place of [`resume`](Self::resume). Call it after
    /// [`follow`](Self::follow), even if nothing was loaded. Until then no replica is told our
    /// history.
    pub fn start(&mut self, restored: Restored) {
        match restored.position {
            Some(position) => self.resume(position),
            None => self.history.now.offset = restored.offset.unwrap_or(0),
        }
        self.written_offset = self.offset();
        let restored_offset = restored.position.map(|position| position.offset).or(restored.offset);
        self.has_restored_history = Some(restored_offset.is_some() || restored.is_believed);
        if let Some(upstream) = &mut self.upstream {
            upstream.is_former_primary = restored.has_data || restored.position.is_some();
            return;
        }
        self.untouched = restored.position;
        if self.settings.hold_timeout_ms.is_some() && !restored.is_believed {
            self.doubt = Some(Doubt {
                restored_offset,
                started_ms: self.now_ms,
                awaited: 0,
                reconnected: BTreeSet::new(),
                behind_since_ms: None,
                has_served: false,
                began_empty: !restored.has_data,
                has_changed_data: false,
            });
            self.expect_replicas(restored.replicas);
        }
    }

    /// Whether we may take writes.
    #[inline]
    pub fn standing(&self) -> Standing {
        match &self.doubt {
            Some(Doubt { behind_since_ms: Some(_), .. }) => Standing::Behind,
            Some(doubt) if doubt.reconnected.len() < doubt.awaited => Standing::AwaitingReplicas,
            _ => Standing::Settled,
        }
    }

    /// Whether a read would be answered from data that a replica's is likely to replace.
    pub fn must_hold_reads(&self) -> bool {
        match self.standing() {
            Standing::Settled => false,
            Standing::AwaitingReplicas => self.has_restored_history == Some(false),
            Standing::Behind => true,
        }
    }

    /// Says whether something could promote a replica: a sentinel, or a cluster. Without that,
    /// nobody waits for a promotion.
    pub fn set_watched(&mut self, is_watched: bool) {
        self.is_watched = is_watched;
    }

    /// Whether a replica could be promoted, as [`set_watched`](Self::set_watched) has said.
    pub fn is_watched(&self) -> bool {
        self.is_watched
    }

    /// We had `count` replicas before the start, so no write is taken until as many have come.
    pub fn expect_replicas(&mut self, count: usize) {
        let seconds = self.hold_timeout_ms().div_ceil(1000);
        if let Some(doubt) = self.doubt.as_mut().filter(|doubt| doubt.awaited < count) {
            doubt.awaited = count;
            self.notice(format!(
                "This master had {count} replica(s), which may hold writes that it has lost. Writes \
                 wait until they are back, for {seconds} s at most."
            ));
        }
    }

    /// How many replicas a restart from data that is saved now should wait for.
    pub fn replicas_to_await(&self) -> usize {
        let is_counted = |replica: &&Replica| replica.is_online() && !replica.is_legacy;
        let awaited = self.doubt.as_ref().filter(|_| self.standing() != Standing::Settled);
        // A server that a failover has made a replica may start as a primary again.
        let least = usize::from(self.is_watched && self.upstream.is_some());
        let online = self.copies().filter(is_counted).count();
        online.max(awaited.map_or(least, |doubt| doubt.awaited))
    }

    /// Whether a replica that followed us before our start, and is at `offset`, holds more than we
    /// restored. It is always false once the question has been settled.
    pub fn lacks(&self, offset: u64) -> bool {
        self.doubt.as_ref().is_some_and(|doubt| {
            if doubt.has_served {
                offset > self.offset()
            } else {
                offset > doubt.restored_offset.unwrap_or(0)
            }
        })
    }

    /// The driver has learnt that a replica holds more than we restored, and can be promoted.
    pub fn replica_is_ahead(&mut self) {
        let (now_ms, seconds) = (self.now_ms, self.hold_timeout_ms().div_ceil(1000));
        if let Some(doubt) = self.doubt.as_mut().filter(|doubt| doubt.behind_since_ms.is_none()) {
            doubt.behind_since_ms = Some(now_ms);
            self.warn(format!(
                "A replica holds writes that this master lost in its restart. Reads and writes wait \
                 for that replica to be promoted, for {seconds} s at most. If you restored this data \
                 on purpose, start with '--restored-data-wins yes'."
            ));
        }
    }

    /// Declares that our data wins, whatever the replicas hold.
    pub fn settle(&mut self) {
        if self.standing() != Standing::Settled {
            self.notice("This master's data is declared the truth, so it takes writes.");
        }
        self.doubt = None;
    }

    pub(crate) fn hold_timeout_ms(&self) -> u64 {
        self.settings.hold_timeout_ms.unwrap_or(0)
    }

    /// The position that was restored, while the data is still that and nobody has our new id.
    pub(crate) fn untouched_position(&self) -> Option<Position> {
        let is_ours =
            |position: &Position| self.history.former == Some((position.id, position.offset));
        self.untouched
            .filter(|position| is_ours(position) && self.written_offset <= position.offset)
    }

    /// A primary is about to become a replica.
    pub(crate) fn step_down(&mut self) {
        // The replica that takes over lacks what we wrote since our start, and perhaps what we
        // restored too.
        self.must_set_aside = self.standing() == Standing::Behind
            && (self.has_changed_data() || self.history.former.is_none());
        // Our successor knows the history that we restored, and not the id that we took.
        if let Some(position) = self.untouched_position() {
            self.adopt(position);
        }
        (self.doubt, self.untouched) = (None, None);
    }

    /// `REPLCONF history`: a replica that has followed us, or an earlier primary of our group,
    /// reports its position.
    pub(crate) fn answer_replica_report(
        &mut self,
        peer: PeerId,
        text: &[u8],
    ) -> Result<(), Refusal> {
        let Some(has_restored_history) = self.has_restored_history else {
            return Err(Refusal::new("LOADING Redis is loading the dataset in memory"));
        };
        let theirs = ReplicaReport::parse(text).ok_or_else(|| Refusal::new("ERR syntax error"))?;
        // The offset of a replica that never followed us can be compared only if we have no data,
        // or share its history.
        let is_comparable = |id| {
            theirs.has_followed
                || !has_restored_history
                || self.former_id().is_some_and(|it| it.0 == id)
        };
        let is_alike =
            theirs.is_empty && self.doubt.as_ref().is_some_and(|doubt| doubt.began_empty);
        let written = theirs.written.filter(|_| !is_alike);
        let is_ahead =
            written.is_some_and(|(id, offset)| is_comparable(id) && self.is_behind(id, offset));
        if is_ahead && (theirs.is_watched || self.is_watched) {
            self.replica_is_ahead();
        }
        self.count_as_reconnected(theirs.sender.to_string());
        self.introductions.entry(peer).or_default().is_ahead = Some(is_ahead);
        let report = PrimaryReport {
            is_replica: self.upstream.is_some(),
            is_cut_off: self.upstream.as_ref().is_some_and(|it| it.state() != LinkState::Up),
            was_promoted: Some(self.was_promoted),
            uptime_ms: self.now_ms,
            id: self.id(),
            offset: self.offset(),
            former: self.history.former,
            forgotten: self.forgotten,
            is_behind: Some(self.standing() == Standing::Behind),
            has_restored_history: Some(has_restored_history),
            ..PrimaryReport::default()
        };
        self.actions.push_back(Action::SendToReplica(peer, report.to_line().into()));
        Ok(())
    }

    /// Whether a replica of ours whose last write ends at `offset` of `id` has one that we lost.
    fn is_behind(&self, id: ReplicationId, offset: u64) -> bool {
        let is_known = self.history.includes(id, offset) || self.forgotten == Some(id);
        !is_known && self.doubt.as_ref().is_some_and(|doubt| Some(offset) > doubt.restored_offset)
    }

    /// A replica's `PSYNC` is being accepted. `place` is its position, if it has one.
    pub(crate) fn receive(&mut self, replica: &mut Replica, place: Option<(ReplicationId, u64)>) {
        // A follower can never be promoted, and its return says nothing of what the replicas hold.
        if replica.is_follower() {
            return;
        }
        self.untouched = None;
        let Some(doubt) = &mut self.doubt else { return };
        doubt.has_served = true;
        let is_recent = self.now_ms - doubt.started_ms < self.hold_timeout_ms();
        let introduction = &mut replica.introduction;
        if introduction.is_ahead.is_some() || replica.is_legacy {
            return;
        }
        // Redis and Valkey do not say whether they followed us before, so it is assumed for a while.
        if !introduction.tells_history && is_recent {
            let is_ahead = |(id, offset)| offset > 0 && self.is_behind(id, offset);
            introduction.is_ahead = place.map(is_ahead);
        }
        self.judge_waiting(replica.waits_and_is_ahead());
        self.count_as_reconnected(replica.address.to_string());
    }

    fn judge_waiting(&mut self, is_one_ahead: bool) {
        if is_one_ahead && self.is_watched {
            self.replica_is_ahead();
        }
    }

    fn count_as_reconnected(&mut self, name: String) {
        if self.standing() == Standing::AwaitingReplicas {
            if let Some(doubt) = &mut self.doubt {
                doubt.reconnected.insert(name.clone());
            }
            if self.standing() == Standing::Settled {
                self.notice("The replicas are back, so this master takes writes.");
            }
        }
    }

    pub(crate) fn tick_doubt(&mut self) {
        // A sentinel may connect only after the replica has.
        self.judge_waiting(self.replicas.iter().any(Replica::waits_and_is_ahead));
        let (standing, timeout_ms) = (self.standing(), self.hold_timeout_ms());
        let Some(doubt) = &mut self.doubt else { return };
        if self.now_ms - doubt.behind_since_ms.unwrap_or(doubt.started_ms) < timeout_ms {
            return;
        }
        match standing {
            Standing::Behind => {
                self.doubt = None;
                self.warn(
                    "No replica was promoted in time, so this master goes on with its own data.",
                );
            }
            Standing::AwaitingReplicas => {
                let missing = std::mem::take(&mut doubt.awaited) - doubt.reconnected.len();
                self.warn(format!(
                    "{missing} replica(s) did not come back. This master takes writes."
                ));
            }
            // Until we have taken a write, nothing is lost if a replica that holds more takes over.
            _ if self.has_changed_data() => self.doubt = None,
            _ => {}
        }
    }

    /// Says that the data has changed since the start. A driver calls it now and then, since it need
    /// not [`feed`](Self::feed) a machine that has no backlog.
    pub fn data_has_changed(&mut self) {
        if let Some(doubt) = &mut self.doubt {
            doubt.has_changed_data = true;
        }
    }

    fn has_changed_data(&self) -> bool {
        let is_fed = |doubt: &Doubt| self.written_offset > doubt.restored_offset.unwrap_or(0);
        self.doubt.as_ref().is_some_and(|doubt| doubt.has_changed_data || is_fed(doubt))
    }
}

impl Replica {
    fn waits_and_is_ahead(&self) -> bool {
        self.state == ReplicaState::Waiting && self.introduction.is_ahead == Some(true)
    }
}
