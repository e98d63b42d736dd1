//! What a primary knows of each replica: who it is, what it has acknowledged, whether it is alive.

use crate::{Action, Address, Filter, Refusal, Replication, number};

/// A follower that takes none of its snapshot for this long is dropped, since saves and the syncs of
/// real replicas wait for that snapshot to end.
const STALL_MAX_MS: u64 = 5000;
const KEEP_ALIVE_MS: u64 = 1000;
const HOST_LEN_MAX: usize = 255;
const NODE_ID_LEN: usize = 40;

/// The driver's name for a client's connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeerId(pub usize);

/// What a client is told after its `REPLCONF`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Response {
    /// `+OK`.
    Ok,
    /// Nothing. Either the answer comes as an action, or the request was an acknowledgement, and a
    /// reply to that would corrupt the stream.
    Silence,
}

/// What a client has said with `REPLCONF` before it asks for the data.
#[derive(Debug, Default)]
pub(crate) struct Introduction {
    pub(crate) host: Option<String>,
    pub(crate) port: u16,
    pub(crate) takes_mark: bool,
    pub(crate) takes_new_id: bool,
    pub(crate) wants_only_snapshot: bool,
    pub(crate) is_follower: bool,
    pub(crate) filter: Filter,
    /// It sends `REPLCONF history` if it has followed us before.
    pub(crate) tells_history: bool,
    /// Whether it holds writes that we lost in a restart, if that has been judged.
    pub(crate) is_ahead: Option<bool>,
    node_id: Option<Vec<u8>>,
}

/// How far a replica has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ReplicaState {
    /// It needs a snapshot that has not begun.
    Waiting,
    /// Its snapshot is being written to a file.
    AwaitingFile,
    /// It is being sent that file.
    ReceivingFile,
    /// It is being sent a snapshot as that is made.
    ReceivingDirectly,
    /// It has its snapshot, and needs only the stream.
    Online,
}

/// One replica of ours.
#[derive(Debug)]
pub struct Replica {
    pub(crate) peer: PeerId,
    pub(crate) address: Address,
    pub(crate) introduction: Introduction,
    pub(crate) state: ReplicaState,
    /// It came with `SYNC`, so it knows no offsets and never acknowledges.
    pub(crate) is_legacy: bool,
    /// The stream is held back until it acknowledges, so that it can find the snapshot's end mark.
    pub(crate) must_acknowledge: bool,
    /// How much of the stream it has been sent. The backlog keeps the rest.
    pub(crate) sent_offset: Option<u64>,
    pub(crate) may_spill: bool,
    /// The driver holds its stream up to here.
    pub(crate) spilled_offset: u64,
    pub(crate) acknowledged_offset: u64,
    /// When that last grew. `None` until it has loaded its snapshot.
    pub(crate) advanced_ms: Option<u64>,
    pub(crate) durable_offset: Option<u64>,
    /// When it connected, came online, or last sent something while online.
    pub(crate) heard_ms: u64,
    /// When it was last sent something before the stream.
    pub(crate) served_ms: u64,
    pub(crate) is_stalled: bool,
    pub(crate) over_soft_limit_since_ms: Option<u64>,
}

impl Replica {
    /// Its connection.
    #[inline]
    pub fn peer(&self) -> PeerId {
        self.peer
    }

    /// Where it says that it listens.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Its name in a cluster, if it has told us. Kermes and Valkey 9 do, and Redis does not.
    pub fn node_id(&self) -> Option<&[u8]> {
        self.introduction.node_id.as_deref()
    }

    /// Whether it has said, with `REPLCONF follower 1`, that it only reads the stream and keeps no
    /// copy of the data. It is served like any replica, but nothing waits for it or counts on it.
    pub fn is_follower(&self) -> bool {
        self.introduction.is_follower
    }

    /// How far it has come.
    pub fn state(&self) -> ReplicaState {
        self.state
    }

    /// The highest offset that it has acknowledged.
    pub fn acknowledged_offset(&self) -> u64 {
        self.acknowledged_offset
    }

    /// When it last spoke.
    pub fn heard_ms(&self) -> u64 {
        self.heard_ms
    }

    /// Whether it may be sent the stream now.
    #[inline]
    pub fn takes_stream(&self) -> bool {
        self.is_online() && !self.must_acknowledge
    }

    pub(crate) fn is_online(&self) -> bool {
        self.state == ReplicaState::Online
    }
}

impl Replication {
    /// Runs `REPLCONF` with `words` after its name.
    ///
    /// # Errors
    /// If an option is unknown, or its value is wrong. Those before it have been taken.
    #[doc(alias("replconfCommand", "slave_listening_port"))]
    pub fn replconf(
        &mut self,
        peer: PeerId,
        words: &[impl AsRef<[u8]>],
    ) -> Result<Response, Refusal> {
        let (pairs, []) = words.as_chunks() else { return Err(Refusal::new("ERR syntax error")) };
        for [name, value] in pairs {
            if name.as_ref().eq_ignore_ascii_case(b"ack") {
                let durable =
                    words.get(3).filter(|_| words[2].as_ref().eq_ignore_ascii_case(b"fack"));
                self.take_acknowledgement(
                    peer,
                    number(value.as_ref()),
                    durable.and_then(|offset| number(offset.as_ref())),
                );
                return Ok(Response::Silence);
            } else if name.as_ref().eq_ignore_ascii_case(b"getack") {
                self.answer_getack();
                return Ok(Response::Silence);
            } else if name.as_ref().eq_ignore_ascii_case(b"history")
                && self.settings.hold_timeout_ms.is_some()
                && self.replica_mut(peer).is_none()
            {
                return self
                    .answer_replica_report(peer, value.as_ref())
                    .map(|()| Response::Silence);
            }
            self.introductions
                .entry(peer)
                .or_default()
                .take_option(name.as_ref(), value.as_ref())?;
        }
        Ok(Response::Ok)
    }

    /// Whether a client that has not asked for the stream yet has said that it is a node of a cluster.
    pub fn is_cluster_node(&self, peer: PeerId) -> bool {
        self.introductions.get(&peer).is_some_and(|introduction| introduction.node_id.is_some())
    }

    fn take_acknowledgement(&mut self, peer: PeerId, offset: Option<u64>, durable: Option<u64>) {
        self.heard_from_replica(peer);
        let (now_ms, small_lag) = (self.now_ms, self.settings.small_lag().unwrap_or(u64::MAX));
        let own_offset = self.offset();
        if let (Some(replica), Some(offset)) = (self.replica_mut(peer), offset) {
            if replica.advanced_ms.is_none() || offset > replica.acknowledged_offset {
                replica.advanced_ms = Some(now_ms);
            }
            // Its full sync counts as ended when it has nearly caught up.
            if own_offset.saturating_sub(offset) < small_lag {
                replica.may_spill = false;
            }
            replica.acknowledged_offset = replica.acknowledged_offset.max(offset);
            replica.durable_offset = replica.durable_offset.max(durable);
            replica.must_acknowledge = false;
            self.advance_failover();
        }
    }

    /// A replica has sent the empty line with which it shows that it is alive while it loads.
    pub fn heard_from_replica(&mut self, peer: PeerId) {
        let now_ms = self.now_ms;
        if let Some(replica) = self.replica_mut(peer).filter(|replica| replica.is_online()) {
            replica.heard_ms = now_ms;
        }
    }

    /// A client's connection has closed, whether or not it was a replica's.
    pub fn peer_closed(&mut self, peer: PeerId) {
        self.introductions.remove(&peer);
        if let Some(index) = self.replicas.iter().position(|replica| replica.peer == peer) {
            let replica = self.replicas.remove(index);
            self.notice(format!("Connection with replica {} lost.", replica.address));
            self.had_replicas_ms = self.now_ms;
        }
    }

    /// How many replicas have acknowledged `offset`.
    #[doc(alias = "replicationCountAcksByOffset")]
    pub fn count_acknowledged(&self, offset: u64) -> usize {
        self.count_online(|replica| replica.acknowledged_offset >= offset)
    }

    /// How many replicas have `offset` on their disks.
    pub fn count_durable(&self, offset: u64) -> usize {
        self.count_online(|replica| replica.durable_offset >= Some(offset))
    }

    /// How many replicas have spoken within `lag_max_seconds`, as `min-replicas-to-write` counts them.
    #[doc(alias("refreshGoodSlavesCount", "repl_min_slaves_to_write"))]
    pub fn count_healthy(&self, lag_max_seconds: u64) -> usize {
        self.count_online(|replica| (self.now_ms - replica.heard_ms) / 1000 <= lag_max_seconds)
    }

    fn count_online(&self, counts: impl Fn(&Replica) -> bool) -> usize {
        self.copies().filter(|replica| replica.is_online() && counts(replica)).count()
    }

    pub(crate) fn replica_mut(&mut self, peer: PeerId) -> Option<&mut Replica> {
        self.replicas.iter_mut().find(|replica| replica.peer == peer)
    }

    pub(crate) fn drop_replica(&mut self, peer: PeerId) {
        self.peer_closed(peer);
        self.actions.push_back(Action::DropReplica(peer));
    }

    pub(crate) fn drop_replicas(&mut self) {
        while let Some(replica) = self.replicas.first() {
            self.drop_replica(replica.peer);
        }
    }

    pub(crate) fn tick_replicas(&mut self) {
        let (now_ms, timeout_ms, mut silent) = (self.now_ms, self.settings.timeout_ms, Vec::new());
        for replica in &mut self.replicas {
            let unserved_ms = now_ms - replica.served_ms;
            let is_stuck = replica.advanced_ms.is_some_and(|then_ms| now_ms - then_ms > timeout_ms);
            let stage = match replica.state {
                ReplicaState::Waiting | ReplicaState::AwaitingFile
                    if unserved_ms >= KEEP_ALIVE_MS =>
                {
                    replica.served_ms = now_ms;
                    self.actions.push_back(Action::SendToReplica(replica.peer, b"\n".into()));
                    continue;
                }
                ReplicaState::Online
                    if !replica.is_legacy && now_ms - replica.heard_ms > timeout_ms =>
                {
                    "streaming sync"
                }
                // A program may take long over one command. Its output limit bounds it from here on.
                ReplicaState::Online if replica.is_follower() && is_stuck => {
                    replica.may_spill = false;
                    continue;
                }
                ReplicaState::Online if replica.may_spill && is_stuck => "catching up",
                _ if replica.is_stalled && unserved_ms > timeout_ms => "full sync",
                _ if replica.is_stalled && replica.is_follower() && unserved_ms > STALL_MAX_MS => {
                    "full sync"
                }
                _ => continue,
            };
            silent.push((
                replica.peer,
                format!("Disconnecting timedout replica ({stage}): {}", replica.address),
            ));
        }
        for (peer, line) in silent {
            self.warn(line);
            self.drop_replica(peer);
        }
    }
}

impl Introduction {
    fn take_option(&mut self, name: &[u8], value: &[u8]) -> Result<(), Refusal> {
        match &name.to_ascii_lowercase()[..] {
            b"listening-port" => self.port = number(value).ok_or_else(Refusal::not_an_integer)?,
            b"ip-address" if value.len() > HOST_LEN_MAX => {
                let len = value.len();
                return Err(Refusal::new(format!(
                    "ERR REPLCONF ip-address provided by replica instance is too long: {len} bytes"
                )));
            }
            // It is shown inside a line of `INFO`, which Sentinel acts on.
            b"ip-address" if !value.iter().all(|&byte| byte.is_ascii_graphic() && byte != b',') => {
                return Err(Refusal::new("ERR REPLCONF ip-address contains invalid characters"));
            }
            b"ip-address" => self.host = Some(String::from_utf8_lossy(value).into()),
            b"capa" => {
                self.takes_mark |= value.eq_ignore_ascii_case(b"eof");
                self.takes_new_id |= value.eq_ignore_ascii_case(b"psync2");
                self.tells_history |= value.eq_ignore_ascii_case(b"history");
            }
            // Every replica is sent the same dump, whatever it could read.
            b"version" => {}
            b"set-cluster-node-id" if value.len() != NODE_ID_LEN => {
                return Err(Refusal::new("ERR REPLCONF set-cluster-node-id needs a node id"));
            }
            b"set-cluster-node-id" => self.node_id = Some(value.into()),
            b"rdb-only" => self.wants_only_snapshot = flag(value)?,
            b"follower" => self.is_follower = flag(value)?,
            b"rdb-filter-only" => self.filter = Filter::parse(value)?,
            _ => {
                return Err(Refusal::new(format!(
                    "ERR Unrecognized REPLCONF option: {}",
                    String::from_utf8_lossy(name)
                )));
            }
        }
        Ok(())
    }
}

fn flag(value: &[u8]) -> Result<bool, Refusal> {
    match number::<i64>(value).ok_or_else(Refusal::not_an_integer)? {
        flag @ 0..=1 => Ok(flag == 1),
        _ => Err(Refusal::new("ERR value is out of range, value must between 0 and 1")),
    }
}
