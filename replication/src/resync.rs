//! A primary's answer to `PSYNC` and `SYNC`: the backlog if it reaches back far enough, and
//! otherwise a snapshot.

use crate::{
    Action, Address, Backlog, LinkState, PeerId, Refusal, Replica, ReplicaState, Replication,
    ReplicationId, Standing, number,
};

/// What a snapshot is to hold.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Filter {
    /// Keys and functions.
    #[default]
    Everything,
    /// As `redis-cli --functions-rdb` asks.
    OnlyFunctions,
    /// Neither.
    Nothing,
}

impl Filter {
    pub(crate) fn parse(list: &[u8]) -> Result<Self, Refusal> {
        let words = resp::split_line(list)
            .map_err(|_| Refusal::new("ERR Missing rdb-filter-only values"))?;
        match words.iter().find(|word| !word.eq_ignore_ascii_case(b"functions")) {
            Some(word) => Err(Refusal::new(format!(
                "ERR Unsupported rdb-filter-only option: {}",
                String::from_utf8_lossy(word)
            ))),
            None => Ok(if words.is_empty() { Self::Nothing } else { Self::OnlyFunctions }),
        }
    }
}

/// A snapshot that the driver must start at once, before any further write.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotPlan {
    /// What it is to hold.
    pub filter: Filter,
    /// With a mark, send it as it is made to the replicas that are [`ReplicaState::ReceivingDirectly`],
    /// and then the mark. Without one, write a file and report [`Replication::snapshot_stored`].
    pub mark: Option<[u8; 40]>,
}

impl Replication {
    /// Runs `PSYNC` with the arguments `words`, or `SYNC` if there are none. Unless it is refused,
    /// the client at `host` is a replica from here on, and its answer comes as an action.
    ///
    /// # Errors
    /// If the offset is no number, a failover is under way, our own link is down, or the client
    /// asks for what it cannot take.
    #[doc(alias("syncCommand", "masterTryPartialResynchronization"))]
    pub fn psync(
        &mut self,
        peer: PeerId,
        host: &str,
        words: &[impl AsRef<[u8]>],
    ) -> Result<(), Refusal> {
        if self.replica_mut(peer).is_some() {
            return Ok(());
        }
        let id = words.first().and_then(|id| ReplicationId::parse(id.as_ref()));
        if words.get(2).is_some_and(|word| word.as_ref().eq_ignore_ascii_case(b"failover")) {
            self.accept_failover(id)?;
        }
        self.check_ready_to_serve(peer)?;
        let mut replica = self.new_replica(peer, host, words.is_empty())?;
        let next = words.get(1).map(|next| number::<i64>(next.as_ref()));
        if next == Some(None) {
            self.warn(format!(
                "Replica {} asks for synchronization but with a wrong offset",
                replica.address
            ));
            return Err(Refusal::not_an_integer());
        }
        self.notice(format!("Replica {} asks for synchronization", replica.address));

        let offset = next.flatten().and_then(|next| u64::try_from(next).ok()?.checked_sub(1));
        self.receive(&mut replica, id.zip(offset));
        let reaches =
            |offset| self.backlog.as_ref().is_some_and(|backlog| backlog.start() <= offset);
        if let Some((_, offset)) = id
            .zip(offset)
            .filter(|&(id, offset)| self.history.includes(id, offset) && reaches(offset))
        {
            self.continue_from(&mut replica, offset);
        } else {
            if words.first().is_some_and(|id| id.as_ref() != b"?") {
                self.counters.refused_partial_syncs += 1;
                self.notice("Partial resynchronization not accepted: the backlog does not hold that ID and offset.");
            }
            self.queue_for_snapshot(&mut replica);
        }
        self.replicas.push(replica);
        Ok(())
    }

    fn check_ready_to_serve(&self, peer: PeerId) -> Result<(), Refusal> {
        let is_follower = self.introductions.get(&peer).is_some_and(|it| it.is_follower);
        if self.handover.is_some() {
            Err(Refusal::new("NOMASTERLINK Can't SYNC while failing over"))
        } else if self.upstream.as_ref().is_some_and(|upstream| upstream.state() != LinkState::Up) {
            Err(Refusal::new("NOMASTERLINK Can't SYNC while not connected with my master"))
        } else if is_follower && self.standing() != Standing::Settled {
            // It would give up what it has for data that may itself be about to be replaced.
            Err(Refusal::new(
                "NOMASTERLINK Can't SYNC until it is known whether a replica holds more data",
            ))
        } else {
            Ok(())
        }
    }

    fn new_replica(
        &mut self,
        peer: PeerId,
        host: &str,
        is_legacy: bool,
    ) -> Result<Replica, Refusal> {
        let introduction = self.introductions.remove(&peer).unwrap_or_default();
        if introduction.filter != Filter::Everything && !introduction.takes_mark {
            self.introductions.insert(peer, introduction);
            return Err(Refusal::new("ERR Filtered replica requires EOF capability"));
        }
        let host = introduction.host.as_deref().unwrap_or(host).to_owned();
        Ok(Replica {
            peer,
            address: Address { host, port: introduction.port },
            introduction,
            state: ReplicaState::Waiting,
            is_legacy,
            must_acknowledge: false,
            sent_offset: None,
            may_spill: false,
            spilled_offset: 0,
            acknowledged_offset: 0,
            advanced_ms: None,
            durable_offset: None,
            heard_ms: self.now_ms,
            served_ms: self.now_ms,
            is_stalled: false,
            over_soft_limit_since_ms: None,
        })
    }

    fn continue_from(&mut self, replica: &mut Replica, offset: u64) {
        let id = if replica.introduction.takes_new_id {
            format!(" {}", self.id())
        } else {
            String::new()
        };
        self.actions
            .push_back(Action::SendToReplica(replica.peer, format!("+CONTINUE{id}\r\n").into()));
        (replica.state, replica.sent_offset) = (ReplicaState::Online, Some(offset));
        self.counters.partial_syncs += 1;
        self.notice(format!(
            "Partial resynchronization request from {} accepted. Sending {} bytes of backlog starting from offset {}.",
            replica.address,
            self.offset() - offset,
            offset + 1
        ));
    }

    fn queue_for_snapshot(&mut self, replica: &mut Replica) {
        self.counters.full_syncs += 1;
        if self.backlog.is_none() {
            // Writes have not been counted in the offset until now, so the old id does not identify
            // one state of the data.
            self.change_id();
            // This puts the offsets of the new history above those of all data that was saved
            // before it.
            self.history.now.offset += u64::from(self.offset() > 0);
            self.backlog = Some(Backlog::new(self.offset()));
        }
        // A replica that comes late can use a file that is being written, if the writes since its
        // start are still kept.
        let sharer = self.replicas.iter().filter(|other| other.state == ReplicaState::AwaitingFile);
        let is_kept = |offset: &u64| self.backlog.as_ref().is_some_and(|it| it.start() <= *offset);
        let offset = sharer.filter_map(|other| other.sent_offset).find(is_kept);
        if let Some(offset) = offset.filter(|_| replica.introduction.filter == Filter::Everything) {
            self.notice("Waiting for end of BGSAVE for SYNC");
            replica.may_spill = self.settings.spills;
            self.actions.extend(replica.join_snapshot(self.id(), offset, None));
        }
    }

    /// Call this whenever a snapshot could start. If one is needed, its replicas are told, and it
    /// must hold the data at [`position`](Self::position).
    pub fn begin_snapshot_if_due(&mut self) -> Option<SnapshotPlan> {
        let is_waiting = |replica: &Replica| replica.state == ReplicaState::Waiting;
        let first = self.replicas.iter().find(|replica| is_waiting(replica))?;
        if self.standing() == Standing::Behind {
            return None;
        }
        let (filter, waited_ms, settings) =
            (first.introduction.filter, self.now_ms - first.heard_ms, &self.settings);
        let joins =
            |replica: &Replica| is_waiting(replica) && replica.introduction.filter == filter;
        let group = self.replicas.iter().filter(|replica| joins(replica));
        // The file is also the server's dump, so it is never filtered.
        let is_direct = (settings.is_diskless || filter != Filter::Everything)
            && group.clone().all(|replica| replica.introduction.takes_mark);
        // No replica can join a snapshot that is already being sent, so we wait for more replicas
        // first.
        let is_complete = (1..=group.count()).contains(&settings.diskless_replicas_max);
        if is_direct
            && settings.is_diskless
            && waited_ms < settings.diskless_delay_ms
            && !is_complete
        {
            return None;
        }
        let mark = is_direct.then(|| ReplicationId::random(&mut self.rng).to_bytes());
        let (id, offset) = (self.id(), self.offset());
        self.notice(format!(
            "Starting BGSAVE for SYNC with target: {}",
            if is_direct { "replicas sockets" } else { "disk" }
        ));
        for replica in self.replicas.iter_mut().filter(|replica| joins(replica)) {
            (replica.served_ms, replica.may_spill) = (self.now_ms, self.settings.spills);
            self.actions.extend(replica.join_snapshot(id, offset, mark));
        }
        self.must_select = true;
        Some(SnapshotPlan { filter, mark })
    }

    /// The snapshot's file is whole, with `len` bytes. Send it to the replicas that are returned.
    pub fn snapshot_stored(&mut self, len: u64) -> Vec<PeerId> {
        let mut peers = Vec::new();
        for replica in
            self.replicas.iter_mut().filter(|replica| replica.state == ReplicaState::AwaitingFile)
        {
            (replica.state, replica.served_ms) = (ReplicaState::ReceivingFile, self.now_ms);
            self.actions
                .push_back(Action::SendToReplica(replica.peer, format!("${len}\r\n").into()));
            peers.push(replica.peer);
        }
        peers
    }

    /// The snapshot that was being made has failed or was cancelled. Its replicas are dropped.
    pub fn snapshot_failed(&mut self) {
        let is_in_it = |replica: &&Replica| {
            matches!(replica.state, ReplicaState::AwaitingFile | ReplicaState::ReceivingDirectly)
        };
        while let Some(replica) = self.replicas.iter().find(is_in_it) {
            let peer = replica.peer;
            self.warn(format!(
                "SYNC failed: the snapshot for replica {} was not completed",
                replica.address
            ));
            self.drop_replica(peer);
        }
    }

    /// A replica has taken some of its snapshot, or more is ready for it, and `waiting_len` bytes
    /// now wait to be sent. A replica that leaves bytes waiting for longer than the timeout is
    /// dropped.
    pub fn snapshot_progressed(&mut self, peer: PeerId, waiting_len: usize) {
        let now_ms = self.now_ms;
        if let Some(replica) = self.replica_mut(peer) {
            (replica.served_ms, replica.is_stalled) = (now_ms, waiting_len > 0);
        }
    }

    /// A replica has been sent its whole snapshot, and the mark if there is one.
    pub fn snapshot_sent(&mut self, peer: PeerId) {
        let now_ms = self.now_ms;
        let Some(replica) = self.replica_mut(peer) else { return };
        (replica.state, replica.heard_ms, replica.is_stalled) =
            (ReplicaState::Online, now_ms, false);
        // A replica that uses `SYNC` never acknowledges, so it cannot show that it is catching up.
        replica.may_spill &= !replica.is_legacy;
        let (address, is_done) =
            (replica.address.clone(), replica.introduction.wants_only_snapshot);
        self.notice(format!("Synchronization with replica {address} succeeded"));
        if is_done {
            self.drop_replica(peer);
        }
    }
}

impl Replica {
    /// Returns what the replica is to be told.
    fn join_snapshot(
        &mut self,
        id: ReplicationId,
        offset: u64,
        mark: Option<[u8; 40]>,
    ) -> Option<Action> {
        self.state = if mark.is_some() {
            ReplicaState::ReceivingDirectly
        } else {
            ReplicaState::AwaitingFile
        };
        self.must_acknowledge = mark.is_some();
        self.sent_offset = Some(offset).filter(|_| !self.introduction.wants_only_snapshot);
        let mut answer = if self.is_legacy {
            Vec::new()
        } else {
            format!("+FULLRESYNC {id} {offset}\r\n").into()
        };
        answer.extend(mark.iter().flat_map(|mark| [b"$EOF:", &mark[..], b"\r\n"].concat()));
        (!answer.is_empty()).then_some(Action::SendToReplica(self.peer, answer))
    }
}
