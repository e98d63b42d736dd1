//! Being a replica: choosing a primary, keeping the link alive, and applying the stream.

use std::mem;

use crate::handshake::Step;
use crate::{Action, Address, Position, Replication, request};

/// How long after a failed try the next begins.
pub(crate) const RETRY_MS: u64 = 1000;
const ACKNOWLEDGE_MS: u64 = 1000;

/// How far the link to the primary has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum LinkState {
    /// There is none, until the next try.
    Down,
    /// The connection is being made.
    Connecting,
    /// From `PING` to the answer to `PSYNC`.
    Handshake,
    /// A snapshot is awaited, arriving or being loaded.
    Syncing,
    /// The stream flows.
    Up,
}

#[derive(Debug)]
pub(crate) enum Phase {
    Down {
        retry_ms: u64,
    },
    Connecting,
    Handshake(Step),
    /// The primary has said where the snapshot stands, and is making it.
    AwaitingSnapshot(Position),
    Loading(Position),
    Up,
}

/// A replica's primary, and the link to it.
#[derive(Debug)]
pub struct Upstream {
    address: Address,
    pub(crate) phase: Phase,
    pub(crate) heard_ms: u64,
    spoke_ms: u64,
    down_since_ms: Option<u64>,
    /// The stream of a transaction, which counts as applied only once it has run.
    unfinished: Vec<u8>,
    /// The primary has asked about this offset, and is answered again once our AOF has it on disk.
    awaited_offset: Option<u64>,
    /// When the stream last began to flow.
    pub(crate) up_since_ms: u64,
    /// How many times in a row the stream has had a command that could not be applied, soon after
    /// it began.
    pub(crate) misses_in_a_row: u32,
    /// Our data came from this primary, so it should still have all of it.
    pub(crate) is_former_primary: bool,
    /// It has taken over the group that our data came from, so it should have nearly all of it.
    pub(crate) is_successor: bool,
    /// When we last heard from it on an earlier link that carried the stream.
    pub(crate) in_step_ms: Option<u64>,
    /// When it last said that it was loading.
    pub(crate) loading_ms: Option<u64>,
    pub(crate) ahead_since_ms: Option<u64>,
    /// The next sync may replace our data, whatever the primary's history is.
    pub(crate) is_released: bool,
}

impl Upstream {
    /// Where the primary is.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// How far the link has come.
    #[inline]
    pub fn state(&self) -> LinkState {
        match self.phase {
            Phase::Down { .. } => LinkState::Down,
            Phase::Connecting => LinkState::Connecting,
            Phase::Handshake(_) => LinkState::Handshake,
            Phase::AwaitingSnapshot(_) | Phase::Loading(_) => LinkState::Syncing,
            Phase::Up => LinkState::Up,
        }
    }

    /// When the primary last sent something.
    pub fn heard_ms(&self) -> u64 {
        self.heard_ms
    }

    /// When the link went down. `None` while it is up, and if it has never been.
    pub fn down_since_ms(&self) -> Option<u64> {
        self.down_since_ms
    }

    /// The bytes of a transaction that have been read and are not in the offset yet.
    pub fn unfinished_len(&self) -> usize {
        self.unfinished.len()
    }
}

impl Replication {
    /// Becomes a replica of `address`. Our own replicas stay, since the history may go on unbroken.
    #[doc(alias("slaveofCommand", "replicaofCommand", "replicationSetMaster", "masterhost"))]
    pub fn follow(&mut self, address: Address) {
        self.close_link();
        if self.upstream.is_none() {
            self.step_down();
        }
        self.set_upstream(address);
        self.actions.push_back(Action::RoleChanged);
        self.connect();
    }

    /// Makes a new machine a replica at once, but asks for no action. So a server can load its data
    /// by a replica's rules, and call [`follow`](Self::follow) when it is ready to connect.
    pub fn begin_as_replica(&mut self, address: Address) {
        self.step_down();
        self.set_upstream(address);
    }

    fn set_upstream(&mut self, address: Address) {
        self.upstream = Some(Upstream {
            address,
            phase: Phase::Down { retry_ms: self.now_ms },
            heard_ms: self.now_ms,
            spoke_ms: self.now_ms,
            down_since_ms: self.upstream.as_ref().and_then(Upstream::down_since_ms),
            unfinished: Vec::new(),
            awaited_offset: None,
            up_since_ms: self.now_ms,
            misses_in_a_row: 0,
            is_former_primary: false,
            is_successor: false,
            in_step_ms: None,
            loading_ms: None,
            ahead_since_ms: None,
            is_released: false,
        });
    }

    /// Becomes a primary. The other replicas of our old primary can follow us without a full sync.
    /// The data counts as complete from here on, whatever its [`damage`](Self::damage) was.
    pub fn promote(&mut self) {
        self.close_link();
        self.must_set_aside = false;
        if self.damage.take().is_some() {
            self.warn("This replica is promoted although it lacks writes of its master.");
        }
        if self.upstream.take().is_some() {
            self.was_promoted = true;
            self.branch();
            self.notice(format!(
                "New replication ID is {}, from offset {} on",
                self.id(),
                self.offset() + 1
            ));
            self.actions.push_back(Action::RoleChanged);
        }
    }

    pub(crate) fn connect(&mut self) {
        let Some(upstream) = self.upstream.as_mut().filter(|_| !self.must_set_aside) else {
            return;
        };
        (upstream.phase, upstream.heard_ms) = (Phase::Connecting, self.now_ms);
        let address = upstream.address.clone();
        self.notice(format!("Connecting to MASTER {address}"));
        self.actions.push_back(Action::Connect(address));
    }

    /// Returns how far the link had come.
    fn close_link(&mut self) -> Option<LinkState> {
        let upstream =
            self.upstream.as_mut().filter(|upstream| upstream.state() != LinkState::Down)?;
        let state = upstream.state();
        if state == LinkState::Up {
            (upstream.down_since_ms, upstream.in_step_ms) =
                (Some(self.now_ms), Some(upstream.heard_ms));
        }
        // A primary that has just gone may be restarting, and should hear from us before its clients.
        let wait_ms = match (state, upstream.down_since_ms) {
            (LinkState::Connecting, Some(since_ms)) => RETRY_MS.min((self.now_ms - since_ms) / 4),
            _ => RETRY_MS,
        };
        upstream.phase = Phase::Down { retry_ms: self.now_ms + wait_ms };
        (upstream.unfinished, upstream.awaited_offset) = (Vec::new(), None);
        self.actions.push_back(Action::Close);
        Some(state)
    }

    /// The link to the primary has failed or closed, or what came on it could not be loaded. An
    /// [`Action::Close`] follows.
    pub fn closed(&mut self) {
        if self.close_link() == Some(LinkState::Up) {
            self.notice("Connection with master lost.");
            self.connect();
        }
    }

    /// Ends this try. The next comes in a second.
    pub(crate) fn give_up(&mut self, reason: impl Into<String>) {
        self.warn(reason);
        self.close_link();
    }

    /// Bytes of a snapshot or of the stream have come.
    #[inline]
    pub fn heard_from_primary(&mut self) {
        if let Some(upstream) = &mut self.upstream {
            upstream.heard_ms = self.now_ms;
        }
    }

    /// Whether the snapshot that is arriving is a later state of the data that we hold.
    pub fn snapshot_continues_history(&self) -> bool {
        let phase = self.upstream.as_ref().map(|upstream| &upstream.phase);
        matches!(phase, Some(Phase::Loading(position)) if position.id == self.id())
    }

    /// The snapshot has replaced the data. `database` is its field `repl-stream-db`.
    pub fn snapshot_loaded(&mut self, database: usize) {
        match self.upstream.as_ref().map(|upstream| &upstream.phase) {
            Some(&Phase::Loading(position)) => {
                self.adopt(Position { database, ..position });
                self.notice("MASTER <-> REPLICA sync: Finished with success");
                self.begin_stream();
            }
            _ => self.forget_history(),
        }
    }

    pub(crate) fn begin_stream(&mut self) {
        let Some(upstream) = &mut self.upstream else { return };
        (upstream.phase, upstream.heard_ms) = (Phase::Up, self.now_ms);
        (upstream.down_since_ms, upstream.up_since_ms) = (None, self.now_ms);
        (upstream.is_former_primary, upstream.is_released) = (true, false);
        (upstream.ahead_since_ms, upstream.loading_ms) = (None, None);
        self.actions.push_back(Action::ApplyStream { database: self.history.now.database });
        self.acknowledge();
    }

    /// The command that came as `bytes` has been queued in a transaction. It counts in the offset
    /// only with the next command that is [`applied`](Self::applied), so a broken link never splits
    /// a transaction.
    #[inline]
    pub fn queued(&mut self, bytes: &[u8]) {
        if let Some(upstream @ Upstream { phase: Phase::Up, .. }) = &mut self.upstream {
            upstream.heard_ms = self.now_ms;
            upstream.unfinished.extend_from_slice(bytes);
        }
    }

    /// The command that came as `bytes` has been run, and `database` is selected after it. Our own
    /// replicas get the same bytes. [`resp::FrameBuffer::next_frame_with_bytes`] gives a command
    /// together with them.
    #[inline]
    pub fn applied(&mut self, bytes: &[u8], database: usize) {
        let Some(upstream @ Upstream { phase: Phase::Up, .. }) = &mut self.upstream else { return };
        upstream.heard_ms = self.now_ms;
        if !upstream.unfinished.is_empty() {
            let earlier = mem::take(&mut upstream.unfinished);
            self.append(&earlier);
        }
        self.append_command(bytes);
        self.history.now.database = database;
    }

    /// Tells the primary our offsets. Call it for a `REPLCONF GETACK` in the stream, before that
    /// command is reported as [`applied`](Self::applied).
    pub fn answer_getack(&mut self) {
        let offset = self.offset();
        if let Some(upstream) = &mut self.upstream {
            upstream.awaited_offset =
                self.durable_offset.is_none_or(|durable| durable < offset).then_some(offset);
            self.acknowledge();
        }
    }

    #[doc(alias = "replicationSendAck")]
    fn acknowledge(&mut self) {
        let mut words = vec!["REPLCONF".to_owned(), "ACK".to_owned(), self.offset().to_string()];
        words.extend(
            self.durable_offset
                .into_iter()
                .flat_map(|offset| ["FACK".to_owned(), offset.to_string()]),
        );
        if let Some(upstream @ Upstream { phase: Phase::Up, .. }) = &mut self.upstream {
            upstream.spoke_ms = self.now_ms;
            self.actions.push_back(Action::Send(request(&words)));
        }
    }

    /// The offset up to which our AOF is on disk. `None` without an AOF.
    pub fn durable_offset(&self) -> Option<u64> {
        self.durable_offset
    }

    /// Sets the [`durable_offset`](Self::durable_offset).
    #[inline]
    pub fn set_durable_offset(&mut self, offset: Option<u64>) {
        self.durable_offset = offset;
        let Some(upstream) = &mut self.upstream else { return };
        if upstream.awaited_offset.take_if(|awaited| Some(*awaited) <= offset).is_some() {
            self.acknowledge();
        }
    }

    pub(crate) fn tick_upstream(&mut self) {
        let (Some(upstream), now_ms) = (&self.upstream, self.now_ms) else { return };
        let is_silent = now_ms - upstream.heard_ms > self.settings.timeout_ms;
        match upstream.phase {
            Phase::Down { retry_ms } if now_ms >= retry_ms => self.connect(),
            Phase::Handshake(Step::Holding { until_ms }) if now_ms >= until_ms => {
                self.ask_for_history()
            }
            Phase::Connecting | Phase::Handshake(_) if is_silent => {
                self.give_up("Timeout connecting to the MASTER...")
            }
            Phase::AwaitingSnapshot(_) | Phase::Loading(_) if is_silent => {
                self.give_up("Timeout receiving bulk data from MASTER... If it persists, raise 'repl-timeout'.");
            }
            Phase::Up if is_silent => {
                self.warn("MASTER timeout: no data nor PING received...");
                self.closed();
            }
            Phase::Up if now_ms - upstream.spoke_ms >= ACKNOWLEDGE_MS => self.acknowledge(),
            _ => {}
        }
    }
}
