//! The state machine as a whole: its parts, its clock, and what it tells of itself.

use std::collections::{BTreeMap, VecDeque};

use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::failover::Handover;
use crate::history::History;
use crate::replica::Introduction;
use crate::standing::Doubt;
use crate::{
    Action, Backlog, Damage, LogLevel, PeerId, Position, Replica, ReplicationId, Settings, Upstream,
};

/// Counts since the start or the last [`Replication::reset_counters`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Counters {
    /// Replicas that needed a snapshot.
    pub full_syncs: u64,
    /// Replicas that went on from the backlog.
    pub partial_syncs: u64,
    /// Replicas that asked to, and could not.
    pub refused_partial_syncs: u64,
    /// Replicas that were dropped at their output limit.
    pub dropped_at_limit: u64,
}

/// One server's part in replication. It can have a primary and replicas at once.
///
/// # Calling order
///
/// 1. [`set_time`](Self::set_time).
/// 2. Pass on what has happened. On the link to the primary that is [`connected`](Self::connected),
///    [`received`](Self::received) or [`closed`](Self::closed), and later
///    [`snapshot_loaded`](Self::snapshot_loaded) and [`applied`](Self::applied). From clients it is
///    [`feed`](Self::feed), [`replconf`](Self::replconf), [`psync`](Self::psync) or
///    [`peer_closed`](Self::peer_closed).
/// 3. [`tick`](Self::tick), several times a second.
/// 4. Do what [`poll_action`](Self::poll_action) gives, until it gives no more.
/// 5. Serve the replicas: [`begin_snapshot_if_due`](Self::begin_snapshot_if_due), then for each
///    [`unsent`](Self::unsent) and [`sent`](Self::sent), then [`trim_backlog`](Self::trim_backlog).
///    These can give actions too, which come before any byte of a snapshot.
#[derive(Debug)]
pub struct Replication {
    pub(crate) settings: Settings,
    pub(crate) now_ms: u64,
    pub(crate) rng: SmallRng,
    pub(crate) actions: VecDeque<Action>,
    pub(crate) counters: Counters,

    pub(crate) history: History,
    /// It exists exactly while another server may have our history.
    pub(crate) backlog: Option<Backlog>,
    /// A replica that has just come does not know which database the stream has selected.
    pub(crate) must_select: bool,
    /// The offset up to which our AOF is on disk, if we have an AOF.
    pub(crate) durable_offset: Option<u64>,

    /// The end of the last command of the stream that may have changed the data.
    pub(crate) written_offset: u64,
    /// The id that we had at first. It names this run of the server.
    pub(crate) first_id: ReplicationId,
    /// The last history that we wrote as a primary and then stopped counting.
    pub(crate) forgotten: Option<ReplicationId>,

    /// Whether the data that was loaded at start has a known history. `None` until loading has
    /// ended.
    pub(crate) has_restored_history: Option<bool>,
    /// The position that a primary restored, until a replica learns its new id.
    pub(crate) untouched: Option<Position>,
    pub(crate) doubt: Option<Doubt>,
    pub(crate) was_promoted: bool,
    pub(crate) is_watched: bool,
    pub(crate) must_set_aside: bool,
    /// An offset at which the driver has said that there is no data.
    pub(crate) empty_offset: Option<u64>,

    pub(crate) upstream: Option<Upstream>,
    pub(crate) damage: Option<Damage>,
    pub(crate) handover: Option<Handover>,

    /// What clients that may become replicas have said of themselves.
    pub(crate) introductions: BTreeMap<PeerId, Introduction>,
    pub(crate) replicas: Vec<Replica>,
    pub(crate) had_replicas_ms: u64,
    pub(crate) pinged_ms: u64,
    pub(crate) holds_pings: bool,
    pub(crate) node_id: Option<String>,
}

impl Replication {
    /// A primary without replicas, at time 0. Its ids come from `seed`, which no other server may have.
    pub fn new(settings: Settings, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let now = Position { id: ReplicationId::random(&mut rng), offset: 0, database: 0 };
        Self {
            settings,
            now_ms: 0,
            rng,
            actions: VecDeque::new(),
            counters: Counters::default(),
            history: History { now, former: None },
            backlog: None,
            must_select: true,
            durable_offset: None,
            written_offset: 0,
            first_id: now.id,
            forgotten: None,
            has_restored_history: None,
            untouched: None,
            doubt: None,
            was_promoted: false,
            is_watched: false,
            must_set_aside: false,
            empty_offset: None,
            upstream: None,
            damage: None,
            handover: None,
            introductions: BTreeMap::new(),
            replicas: Vec::new(),
            had_replicas_ms: 0,
            pinged_ms: 0,
            holds_pings: false,
            node_id: None,
        }
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Changes them.
    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
    }

    /// Sets this server's name in its cluster, which each handshake then tells the primary.
    pub fn set_node_id(&mut self, id: Option<String>) {
        self.node_id = id;
    }

    /// Sets the time, from a clock that never goes back.
    #[inline]
    pub fn set_time(&mut self, uptime_ms: u64) {
        self.now_ms = self.now_ms.max(uptime_ms);
    }

    /// Does what is due: retries, timeouts, pings and acknowledgements.
    #[doc(alias = "replicationCron")]
    pub fn tick(&mut self) {
        self.tick_upstream();
        self.tick_doubt();
        self.tick_replicas();
        self.tick_stream();
        self.advance_failover();
    }

    /// The next thing for the driver to do.
    #[inline]
    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Takes up the history of a dump that was loaded at start. Call it after [`follow`](Self::follow).
    pub fn resume(&mut self, position: Position) {
        self.adopt(position);
        // A primary may have written more before it stopped, so that id cannot be used again.
        if self.upstream.is_none() {
            self.branch();
        }
    }

    /// The position of the data, for a dump to carry. `None` if it would mean nothing to another
    /// server.
    pub fn position(&self) -> Option<Position> {
        self.backlog.is_some().then(|| self.untouched_position().unwrap_or(self.history.now))
    }

    /// The id of our history.
    pub fn id(&self) -> ReplicationId {
        self.history.now.id
    }

    /// How many bytes of it we have written or applied.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.history.now.offset
    }

    /// The id that our history had before, and the last offset that it had under that.
    pub fn former_id(&self) -> Option<(ReplicationId, u64)> {
        self.history.former
    }

    /// Our primary and the link to it, if we are a replica.
    #[inline]
    pub fn upstream(&self) -> Option<&Upstream> {
        self.upstream.as_ref()
    }

    /// Our replicas, oldest first.
    #[inline]
    pub fn replicas(&self) -> &[Replica] {
        &self.replicas
    }

    /// Those of them that keep a copy of the data, which is all but [followers](Replica::is_follower).
    /// Whatever depends on the data being safe elsewhere must look only at these.
    pub fn copies(&self) -> impl Iterator<Item = &Replica> + Clone {
        self.replicas.iter().filter(|replica| !replica.is_follower())
    }

    /// The buffer of recent writes.
    #[inline]
    pub fn backlog(&self) -> Option<&Backlog> {
        self.backlog.as_ref()
    }

    /// The counts of syncs.
    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// Sets them to zero.
    pub fn reset_counters(&mut self) {
        self.counters = Counters::default();
    }

    /// Takes a new id that has no past, so that the next sync with any server is a full one.
    pub fn change_id(&mut self) {
        if self.upstream.is_none() && self.backlog.is_some() {
            self.forgotten = Some(self.id());
        }
        self.history.now.id = ReplicationId::random(&mut self.rng);
        self.history.former = None;
    }

    /// The data is about to be dropped, so it no longer belongs to any history.
    pub fn forget_history(&mut self) {
        self.drop_replicas();
        self.change_id();
        self.backlog = None;
    }

    /// The data is now that of `position`, with no past.
    pub(crate) fn adopt(&mut self, position: Position) {
        self.drop_replicas();
        (self.damage, self.forgotten, self.written_offset) = (None, None, position.offset);
        (self.history, self.empty_offset) = (History { now: position, former: None }, None);
        self.backlog = Some(Backlog::new(position.offset));
        (self.durable_offset, self.had_replicas_ms) = (None, self.now_ms);
    }

    /// Starts a history of our own. Replicas reconnect to learn its id.
    pub(crate) fn branch(&mut self) {
        self.history.branch(ReplicationId::random(&mut self.rng));
        self.drop_replicas();
        (self.must_select, self.had_replicas_ms) = (true, self.now_ms);
    }

    pub(crate) fn notice(&mut self, line: impl Into<String>) {
        self.actions.push_back(Action::Log(LogLevel::Notice, line.into()));
    }

    pub(crate) fn warn(&mut self, line: impl Into<String>) {
        self.actions.push_back(Action::Log(LogLevel::Warning, line.into()));
    }
}
