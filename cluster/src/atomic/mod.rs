//! Atomic migration: slots move as a snapshot and a stream of writes, and change owner in one step.
//!
//! The source connects to the target's client port, and each message is a `CLUSTER SYNCSLOTS`
//! command, as in Valkey. Both ends also say `ACK` each second.
//!
//! ```text
//! source                                          target
//!   ESTABLISH ──────────────────────────────────► hides the slots, and tells its replicas
//!   the keys as commands, SNAPSHOT-EOF ─────────►
//!   the writes since then ──────────────────────► waits for its replicas and its AOF
//!                      ◄─────────────────────────  REQUEST-PAUSE
//!   holds the slots, PAUSED ────────────────────► waits for its replicas again
//!                      ◄─────────────────────────  REQUEST-FAILOVER
//!   FAILOVER-GRANTED ───────────────────────────► claims the slots on the bus
//!   hears the claim, and drops its keys ────────► serves the slots
//! ```
//!
//! Until the grant, either end can give up at once, and the source still has everything. The grant
//! is a lease: the target may use it for [`LEASE_MS`], and the source holds the slots for longer.

mod export;
mod following;
mod import;
mod link;
mod report;

use std::collections::VecDeque;
use std::fmt;

use resp::FrameBuffer;

use crate::action::{log, refuse};
use crate::topology::{ME, Transfer};
use crate::{Action, Cluster, Node, NodeId, Refusal, SlotSet};

/// For how long after asking for the slots the target may take them.
const LEASE_MS: i64 = 4000;

/// What the driver is to do for one migration.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum MigrationStep {
    /// Open its link, and then call [`migration_connected`](Cluster::migration_connected) or
    /// [`migration_closed`](Cluster::migration_closed).
    #[non_exhaustive]
    Connect {
        /// The other node's address.
        host: String,
        /// Its client port.
        port: u16,
    },
    /// Send these bytes on the link, after all that has been given to it so far.
    Send(Vec<u8>),
    /// As soon as you can, begin a snapshot of the slots and call
    /// [`snapshot_begun`](Cluster::snapshot_begun). Send its keys as commands, keep the writes to
    /// those slots meanwhile, and then call [`snapshot_sent`](Cluster::snapshot_sent).
    Snapshot(SlotSet),
    /// Send the writes that you have kept, and each later one. After each write to the link, call
    /// [`note_unsent`](Cluster::note_unsent).
    Stream,
    /// Call [`confirm_import`](Cluster::confirm_import) once the replicas have all that has come.
    #[non_exhaustive]
    Confirm {
        /// The source's clients are waiting, so do not wait for the disk too.
        is_urgent: bool,
    },
    /// Close the link, and stop the snapshot if there is one.
    Close,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    // On the end that connects: the source, or a target that asks for a migration.
    Connecting,
    LoggingIn,
    Asking,
    // On the source.
    AwaitingSnapshot,
    Snapshotting,
    Streaming,
    AwaitingPause,
    Paused,
    Granted,
    // On the target.
    AwaitingSource,
    AwaitingAck,
    Receiving,
    AwaitingPaused,
    AwaitingGrant,
    TakingOver,
    /// It has failed, and its keys are dropped as soon as the data may change.
    CleaningUp,
    /// Our primary imports, or did so before we took its place.
    Following,
    // The ends.
    Succeeded,
    Cancelled,
    Failed,
}

/// One migration of some slots, as this node takes part in it.
#[derive(Debug)]
pub struct Migration {
    name: NodeId,
    /// What `CLUSTER MIGRATION` calls it. It differs from the name if we have asked a Valkey for it.
    task: NodeId,
    slots: SlotSet,
    is_import: bool,
    /// The node at the other end. A replica does not know it.
    peer: Option<NodeId>,
    state: State,
    /// How it ends if it does not succeed.
    bad_end: State,
    message: String,
    has_link: bool,
    input: FrameBuffer,
    /// The target is waiting for [`Cluster::confirm_import`].
    is_confirming: bool,
    /// A target has cancelled its request, which the source may still act on.
    is_withdrawn: bool,
    /// A primary has found it in a file.
    is_restored: bool,

    created_ms: i64,
    changed_ms: i64,
    acknowledged_ms: i64,
    heard_ms: i64,
    spoke_ms: i64,
    /// The end of the present wait, in the states that have one.
    deadline_ms: i64,
    paused_ms: Option<i64>,
    unsent_len: usize,
    copied_bytes: u64,
}

impl Migration {
    fn new(name: NodeId, slots: SlotSet, peer: Option<NodeId>, state: State, now_ms: i64) -> Self {
        Self {
            name,
            task: name,
            slots,
            is_import: true,
            peer,
            state,
            bad_end: State::Failed,
            message: String::new(),
            has_link: peer.is_some(),
            input: FrameBuffer::new(),
            is_confirming: false,
            is_withdrawn: false,
            is_restored: false,
            created_ms: now_ms,
            changed_ms: now_ms,
            acknowledged_ms: now_ms,
            heard_ms: now_ms,
            spoke_ms: now_ms,
            deadline_ms: i64::MAX,
            paused_ms: None,
            unsent_len: 0,
            copied_bytes: 0,
        }
    }

    /// Its name, which has the form of a node's id.
    pub fn name(&self) -> NodeId {
        self.name
    }

    /// The slots that move.
    pub fn slots(&self) -> &SlotSet {
        &self.slots
    }

    /// Whether keys of its slots may have come to this node.
    pub fn has_brought_keys(&self) -> bool {
        self.is_import && !self.is_request()
    }

    /// Whether we have asked the source for it, and the source has not connected yet.
    fn is_request(&self) -> bool {
        use State::{Asking, AwaitingSource, Connecting, LoggingIn};
        self.is_import && matches!(self.state, Connecting | LoggingIn | Asking | AwaitingSource)
    }
}

/// As the log names it.
impl fmt::Display for Migration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let way = if self.is_import { "import" } else { "export" };
        write!(f, "{} ({way} of {})", self.name, self.slots)
    }
}

/// Slots that we have taken with a lease that still runs, and that the source still claims. It may
/// have a greater epoch than we know, so we hold them too: no write is at stake if it wins.
#[derive(Debug)]
struct Arrival {
    slots: SlotSet,
    source: NodeId,
    source_shard: NodeId,
    until_ms: i64,
}

#[derive(Debug, Default)]
pub(crate) struct Migrations {
    /// Oldest first. The functions of this module name one by its place here.
    running: Vec<Migration>,
    /// Newest first.
    ended: VecDeque<Migration>,
    arrivals: Vec<Arrival>,
    /// What the driver was last told.
    held: SlotSet,
    hidden: SlotSet,
    /// The data has been loaded, and so has each import that it was saved in the middle of.
    pub(crate) is_resumed: bool,
    prevents_pause: bool,
    prevents_takeover: bool,
}

impl Cluster {
    /// The migrations that have not ended, oldest first.
    pub fn migrations(&self) -> &[Migration] {
        &self.migrations.running
    }

    /// Whether this node may begin an atomic migration, in either direction.
    ///
    /// # Errors
    /// On a replica, and while a slot is being moved key by key.
    pub fn check_may_migrate(&self) -> Result<(), Refusal> {
        let mut transfers = self.nodes.transfers.values();
        if self.nodes[ME].is_replica() {
            refuse!("Slot migration can only be used on primary nodes.");
        } else if transfers.any(|transfer| matches!(transfer, Transfer::From(_))) {
            refuse!("Slots are being manually imported");
        } else if !self.nodes.transfers.is_empty() {
            refuse!("Slots are being manually migrated");
        } else if self.is_in_doubt() {
            refuse!("This node does not know yet whether a replica holds more data");
        }
        Ok(())
    }

    /// The node that owns all of `slots`.
    ///
    /// # Errors
    /// If there is no slot, one has no owner, or they have several.
    pub fn sole_owner(&self, slots: &SlotSet) -> Result<&Node, Refusal> {
        let mut sole = None;
        for slot in slots.iter() {
            let Some(owner) = self.owner(slot) else { refuse!("Slot {slot} has no node served.") };
            if sole.replace(owner).is_some_and(|other| other.id != owner.id) {
                refuse!("Requested slots span multiple shards");
            }
        }
        sole.ok_or_else(|| Refusal("No slot ranges specified".into()))
    }

    /// Fails the migrations of the slots that `is_affected` picks, because their keys are being
    /// deleted or replaced in a way that no stream of writes describes.
    pub fn interrupt_migrations(&mut self, is_affected: impl Fn(u16) -> bool, reason: &str) {
        for at in (0..self.migrations.running.len()).rev() {
            let migration = &self.migrations.running[at];
            if migration.peer.is_some() && migration.slots.iter().any(&is_affected) {
                self.give_up(at, State::Failed, reason);
            }
        }
    }

    /// Cancels the migrations of this primary that `is_meant` picks by their id and by whether they
    /// are imports. Returns how many there were. A target that has its grant may still take over.
    pub fn cancel_migrations(&mut self, is_meant: impl Fn(NodeId, bool) -> bool) -> usize {
        let mut count = 0;
        for at in (0..self.migrations.running.len()).rev() {
            let migration = &mut self.migrations.running[at];
            if migration.peer.is_some() && is_meant(migration.task, migration.is_import) {
                migration.is_withdrawn = migration.is_request();
                self.give_up(at, State::Cancelled, "");
                count += 1;
            }
        }
        count
    }

    /// For tests: keeps a source from holding its slots, so that its migrations go on streaming.
    pub fn prevent_migration_pause(&mut self, prevents: bool) {
        self.migrations.prevents_pause = prevents;
    }

    /// For tests: keeps a target from using its grant.
    pub fn prevent_migration_takeover(&mut self, prevents: bool) {
        self.migrations.prevents_takeover = prevents;
    }

    /// `SETSLOT` must not open a slot during an atomic migration, nor give away one that is moving.
    pub(crate) fn check_no_migration(&self, slot: u16, opens: bool) -> Result<(), Refusal> {
        match self.migrations.running.iter().find(|it| opens || it.slots.contains(slot)) {
            Some(migration) if migration.is_import => refuse!("Slot import in progress."),
            Some(_) => refuse!("Slot export in progress."),
            None => Ok(()),
        }
    }

    /// Takes the steps that the time, a change of role or a change of owner calls for.
    pub(crate) fn review_migrations(&mut self) {
        for at in (0..self.migrations.running.len()).rev() {
            match self.migrations.running[at].is_import {
                true => self.review_import(at),
                false => self.review_export(at),
            }
        }
        let Migrations { ended, arrivals, .. } = &mut self.migrations;
        ended.truncate(self.settings.ended_migrations_max);
        arrivals.retain(|arrival| arrival.until_ms > self.now_ms);
        self.tell_of_slots();
    }

    /// Tells the driver which slots to hold and which to hide, if that has changed.
    fn tell_of_slots(&mut self) {
        let (mut held, mut hidden) = (SlotSet::default(), SlotSet::default());
        for migration in &self.migrations.running {
            if matches!(migration.state, State::Paused | State::Granted) {
                held.add_all(&migration.slots);
            } else if migration.has_brought_keys() {
                hidden.add_all(&migration.slots);
            }
        }
        self.migrations.arrivals.iter().for_each(|arrival| held.add_all(&arrival.slots));
        let hidden = hidden.without(&self.nodes[self.nodes.head_of_my_shard()].slots);
        if hidden != self.migrations.hidden {
            self.migrations.hidden = hidden.clone();
            self.actions.push_back(Action::HideSlots(hidden));
        }
        if held != self.migrations.held {
            self.migrations.held = held.clone();
            self.actions.push_back(Action::HoldSlots(held));
        }
    }

    fn place_of(&self, name: NodeId) -> Option<usize> {
        self.migrations.running.iter().position(|migration| migration.name == name)
    }

    /// The node at the other end, unless it has been forgotten.
    fn peer_of(&self, at: usize) -> Option<&Node> {
        Some(&self.nodes[self.nodes.find(self.migrations.running[at].peer?)?])
    }

    fn begin_migration(&mut self, migration: Migration) -> usize {
        log!(self, Notice, "Slot migration {migration} begins.");
        self.migrations.running.push(migration);
        self.tell_of_slots();
        self.migrations.running.len() - 1
    }

    fn go_to(&mut self, at: usize, state: State) {
        let migration = &mut self.migrations.running[at];
        (migration.state, migration.changed_ms) = (state, self.now_ms);
    }

    fn order(&mut self, at: usize, step: MigrationStep) {
        self.actions.push_back(Action::Migration(self.migrations.running[at].name, step));
    }

    /// Closes the link, and ends the migration as soon as that is safe.
    fn give_up(&mut self, at: usize, bad_end: State, reason: &str) {
        self.hang_up(at);
        let migration = &mut self.migrations.running[at];
        if migration.state == State::CleaningUp {
            return;
        }
        (migration.bad_end, migration.message) = (bad_end, reason.into());
        if migration.has_brought_keys() {
            self.go_to(at, State::CleaningUp);
        } else if migration.state != State::Granted {
            self.end_migration(at, bad_end);
        }
        self.is_unsettled = true;
    }

    fn end_migration(&mut self, at: usize, end: State) {
        self.hang_up(at);
        self.go_to(at, end);
        let mut migration = self.migrations.running.remove(at);
        (migration.unsent_len, migration.input) = (0, FrameBuffer::new());
        if !migration.is_import {
            self.learned();
        }
        match end {
            State::Succeeded => {
                migration.message.clear();
                log!(self, Notice, "Slot migration {migration} has succeeded.");
            }
            State::Cancelled => log!(self, Notice, "Slot migration {migration} is cancelled."),
            _ => {
                let reason = migration.message.escape_debug();
                log!(self, Warning, "Slot migration {migration} has failed: {reason}");
            }
        }
        self.migrations.ended.retain(|earlier| earlier.name != migration.name);
        self.migrations.ended.push_front(migration);
        self.tell_of_slots();
    }
}
