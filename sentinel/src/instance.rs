//! What is known of one primary, replica or other sentinel.

use crate::context::Context;
use crate::election::Opinion;
use crate::failover::Progress;
use crate::history::Position;
use crate::link::{Link, Question};
use crate::names::Address;
use crate::report::{Report, Role};
use crate::restart::UNVERIFIED_MAX_MS;

#[doc(alias = "sentinelRedisInstance")]
pub(crate) struct Instance {
    pub(crate) address: Address,
    pub(crate) commands: Link,
    /// Subscribed to the hello channel. Sentinels have no such link between them.
    pub(crate) hellos: Link,
    pub(crate) health: Health,
    /// When we last sent it our hello.
    pub(crate) hello_sent_ms: Option<u64>,

    pub(crate) report: Report,
    /// The last `INFO`, and when it came.
    pub(crate) info: Option<(u64, Vec<u8>)>,
    pub(crate) info_asked_ms: Option<u64>,
    pub(crate) role_since_ms: u64,
    /// Since when it has had its present role and upstream.
    pub(crate) upstream_since_ms: u64,
    /// It has restarted, and its role and primary have not changed since.
    pub(crate) has_role_from_restart: bool,
    /// The history that it last had while it did not follow the primary.
    pub(crate) stray_id: Option<String>,
    pub(crate) progress: Progress,
    pub(crate) memory: Memory,
}

/// What is kept of a server when the group gets another primary.
#[derive(Default)]
pub(crate) struct Memory {
    pub(crate) run_id: Option<String>,
    /// Its position when its replication link was last seen up, and whether that was since its last
    /// restart.
    pub(crate) position: Option<Position>,
    pub(crate) has_synced: bool,
}

/// How it answers `PING`.
#[derive(Default)]
pub(crate) struct Health {
    /// When the oldest ping without a valid reply was sent, or the link was lost.
    pub(crate) doubted_since_ms: Option<u64>,
    pub(crate) pinged_ms: Option<u64>,
    pub(crate) reply_ms: u64,
    pub(crate) valid_reply_ms: u64,
    /// Subjectively down: in this sentinel's own view.
    pub(crate) is_down: bool,
    /// When it last went down.
    pub(crate) went_down_ms: Option<u64>,
    /// When it was found to have restarted, until it answers `PONG`.
    pub(crate) rebooted_ms: Option<u64>,
    pub(crate) was_told_to_kill_script: bool,
}

impl Health {
    pub(crate) fn down_since_ms(&self) -> Option<u64> {
        self.went_down_ms.filter(|_| self.is_down)
    }
}

impl Instance {
    pub(crate) fn new(address: Address, role: Role, now_ms: u64) -> Self {
        Self {
            address,
            commands: Link::default(),
            hellos: Link::default(),
            health: Health {
                doubted_since_ms: Some(now_ms),
                reply_ms: now_ms,
                valid_reply_ms: now_ms,
                ..Health::default()
            },
            hello_sent_ms: None,
            report: Report::assumed(role),
            info: None,
            info_asked_ms: None,
            role_since_ms: now_ms,
            upstream_since_ms: now_ms,
            has_role_from_restart: false,
            stray_id: None,
            progress: Progress::Untold,
            memory: Memory::default(),
        }
    }

    pub(crate) fn info_ms(&self) -> Option<u64> {
        self.info.as_ref().map(|info| info.0)
    }

    pub(crate) fn has_reported_since(&self, since_ms: u64) -> bool {
        self.info_ms() >= Some(since_ms)
    }

    pub(crate) fn has_data_loaded(&self) -> bool {
        self.info.is_some() && !self.report.is_loading
    }

    /// Whether it has followed a primary since it started.
    pub(crate) fn has_synced_since_start(&self) -> bool {
        self.memory.has_synced || self.report.has_been_linked()
    }

    /// Remembers what its new report says. Returns whether it started so recently that it may have
    /// restarted since we last heard from it.
    pub(crate) fn remember_report(&mut self) -> bool {
        let (report, memory) = (&self.report, &mut self.memory);
        let is_new_run = memory.run_id != report.run_id;
        if is_new_run {
            (memory.run_id, memory.has_synced) = (report.run_id.clone(), false);
        }
        if report.is_linked() {
            (memory.position, memory.has_synced) = (report.position.clone(), true);
        }
        is_new_run
            && (report.uptime_ms < UNVERIFIED_MAX_MS || report.is_loading || report.is_unsettled())
    }

    pub(crate) fn is_subscribed(&self) -> bool {
        self.hellos.is_open() && !self.hellos.awaits(Question::Subscribe)
    }

    /// Connected, and not down.
    pub(crate) fn is_reachable(&self) -> bool {
        self.commands.is_open() && !self.health.is_down
    }

    pub(crate) fn close_commands(&mut self, cx: &mut Context) {
        self.commands.close(cx);
        self.health.doubted_since_ms.get_or_insert(cx.now_ms);
    }

    pub(crate) fn disconnect(&mut self, cx: &mut Context) {
        self.close_commands(cx);
        self.hellos.close(cx);
    }
}

/// Another sentinel that watches the same primary.
pub(crate) struct Peer {
    pub(crate) id: String,
    pub(crate) instance: Instance,
    pub(crate) hello_ms: u64,
    pub(crate) opinion: Opinion,
}

impl Peer {
    pub(crate) fn new(id: String, address: Address, now_ms: u64) -> Self {
        let instance = Instance::new(address, Role::Replica, now_ms);
        Self { id, instance, hello_ms: now_ms, opinion: Opinion::default() }
    }
}
