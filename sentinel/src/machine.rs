//! The sentinel as its driver sees it: time and bytes in, actions out.

use std::net::IpAddr;
use std::{fmt, io, mem};

use crate::context::Context;
use crate::group::{Group, Who};
use crate::{Action, Disk, LinkId, LoadError, LogLevel, Settings, Statement, Time};

/// The longest time between two steps. A much longer gap means that the process was not running.
const STEP_MS: u64 = 100;

/// One sentinel.
///
/// # Calling order
///
/// 1. [`set_time`](Self::set_time).
/// 2. Pass on what has happened. On a link that is [`connected`](Self::connected),
///    [`received`](Self::received) or [`closed`](Self::closed). From clients it is
///    [`command`](Self::command) or [`hello_received`](Self::hello_received).
/// 3. [`tick`](Self::tick), in every turn. It saves what has to be on the disk before others hear of it.
/// 4. Do what [`poll_action`](Self::poll_action) gives, until it gives no more.
///
/// Take the next turn when something arrives, or at [`next_tick_ms`](Self::next_tick_ms).
#[doc(alias = "sentinelState")]
pub struct Sentinel {
    pub(crate) cx: Context,
    /// In the order of their numbers.
    pub(crate) groups: Vec<Group>,
    pub(crate) groups_added: u64,
    unix_ms: u64,
    failed_save_ms: Option<u64>,
}

impl fmt::Debug for Sentinel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sentinel")
            .field("id", &self.id())
            .field("current_epoch", &self.current_epoch())
            .field("names", &self.names().collect::<Vec<_>>())
            .finish_non_exhaustive()
    }
}

impl Sentinel {
    /// A sentinel with the settings and the state in `statements`. If they give it no id, it takes
    /// one from `seed`, so [`save`](Self::save) it before it speaks.
    ///
    /// # Errors
    /// If a statement is unknown, has a wrong value, or names a script that cannot be run.
    pub fn new(
        statements: &[Statement],
        disk: &dyn Disk,
        seed: u64,
        now: Time,
    ) -> Result<Self, LoadError> {
        let mut sentinel = Self {
            cx: Context::new(seed, now.uptime_ms),
            groups: Vec::new(),
            groups_added: 0,
            unix_ms: now.unix_ms,
            failed_save_ms: None,
        };
        sentinel.load(statements, disk)?;
        let cx = &mut sentinel.cx;
        cx.log(LogLevel::Notice, format!("Sentinel ID is {}", cx.id));
        for group in &sentinel.groups {
            group.announce_monitoring(cx);
        }
        Ok(sentinel)
    }

    /// Says where this sentinel serves clients, if not on 26379, and the password that it asks of
    /// them. Without a `sentinel-pass`, it tries that password on the other sentinels.
    pub fn set_service(&mut self, port: u16, password: Option<&[u8]>) {
        (self.cx.port, self.cx.own_password) = (port, password.unwrap_or_default().into());
    }

    /// The sentinel's permanent id, of forty characters.
    pub fn id(&self) -> &str {
        &self.cx.id
    }

    /// The highest epoch that it has heard of.
    pub fn current_epoch(&self) -> u64 {
        self.cx.epoch
    }

    /// Moves the clocks. After a gap in time, all that the sentinel has observed is stale, so it
    /// enters TILT: for a while it goes on watching, but marks nothing down and runs no failover.
    pub fn set_time(&mut self, now: Time) {
        let cx = &mut self.cx;
        let gap_ms =
            now.uptime_ms.saturating_sub(cx.now_ms).max(now.unix_ms.abs_diff(self.unix_ms));
        (cx.now_ms, self.unix_ms) = (now.uptime_ms.max(cx.now_ms), now.unix_ms);
        if gap_ms > cx.timing.tilt_trigger_ms {
            cx.tilt_since_ms = Some(cx.now_ms);
            cx.warn("+tilt", "#tilt mode entered".into());
        } else if cx.tilt_since_ms.is_some_and(|at| cx.age_ms(at) >= cx.timing.tilt_period_ms) {
            cx.tilt_since_ms = None;
            cx.warn("-tilt", "#tilt mode exited".into());
        }
    }

    /// Acts on what has happened and what is due, and saves what has changed.
    #[doc(alias("sentinelTimer", "sentinelCheckTiltCondition"))]
    pub fn tick(&mut self, disk: &mut dyn Disk) {
        loop {
            let cx = &mut self.cx;
            let now_ms = cx.now_ms;
            for group in self.groups.iter_mut().filter(|group| group.due_ms <= now_ms) {
                cx.wake_ms = now_ms + STEP_MS;
                group.step(cx);
                group.due_ms = cx.wake_ms;
            }
            let may_save = cx.is_due(self.failed_save_ms, cx.timing.ping_period_ms);
            if !(cx.is_unsaved && may_save && self.save(disk).is_ok()) {
                return self.cx.run_scripts();
            }
        }
    }

    /// Saves the state now.
    ///
    /// # Errors
    /// The disk's. [`tick`](Self::tick) then tries again, once a second.
    pub fn save(&mut self, disk: &mut dyn Disk) -> io::Result<()> {
        let outcome = disk.save(self.statements());
        let is_saved = outcome.is_ok();
        (self.cx.is_unsaved, self.failed_save_ms) =
            (!is_saved, (!is_saved).then_some(self.cx.now_ms));
        for group in self.groups.iter_mut().filter(|_| is_saved) {
            if mem::replace(&mut group.ballot.saved_epoch, group.ballot.epoch) != group.ballot.epoch
            {
                group.due_ms = 0;
            }
        }
        outcome
    }

    /// The next thing for the driver to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.cx.actions.pop_front()
    }

    /// The uptime at which the next turn is due.
    pub fn next_tick_ms(&self) -> u64 {
        self.groups.iter().map(|group| group.due_ms).fold(self.cx.now_ms + STEP_MS, u64::min)
    }

    /// A link has opened, and has `local_ip` at our end.
    pub fn connected(&mut self, link: LinkId, local_ip: IpAddr) {
        if let Some((group, cx, who)) = self.owner_of(link) {
            group.introduce(cx, who, link, local_ip);
        }
    }

    /// Bytes have arrived on a link.
    pub fn received(&mut self, link: LinkId, bytes: &[u8]) {
        let Some((group, cx, who)) = self.owner_of(link) else { return };
        if group[who].commands.id == Some(link) {
            return group.hear_replies(cx, who, bytes);
        }
        for hello in group.hear_hellos(cx, who, bytes) {
            self.hello_received(&hello);
        }
    }

    /// A link was refused, or has ended. An [`Action::Close`] for it follows.
    pub fn closed(&mut self, link: LinkId) {
        match self.owner_of(link) {
            Some((group, cx, who)) if group[who].hellos.id == Some(link) => {
                group[who].hellos.close(cx)
            }
            Some((group, cx, who)) => group[who].close_commands(cx),
            None => {}
        }
    }

    /// The answer to an [`Action::Resolve`].
    pub fn resolved(&mut self, host: &str, ip: Option<IpAddr>) {
        if !self.cx.names.record(host, ip, self.cx.now_ms) {
            return;
        }
        if ip.is_none() {
            self.cx.log(LogLevel::Warning, format!("Failed to resolve hostname '{host}'"));
        }
        for group in &mut self.groups {
            group.discover_replicas(&mut self.cx);
            group.due_ms = 0;
        }
    }

    /// The settings of `SENTINEL CONFIG`.
    pub fn settings(&self) -> &Settings {
        &self.cx.settings
    }

    /// Replaces them. New credentials are tried on the other sentinels at once.
    pub fn configure(&mut self, new: Settings) {
        let cx = &mut self.cx;
        if (&new.user, &new.password) != (&cx.settings.user, &cx.settings.password) {
            let peers = self.groups.iter_mut().flat_map(|group| &mut group.peers);
            for peer in peers {
                peer.instance.disconnect(cx);
            }
        }
        (cx.settings, cx.is_unsaved) = (new, true);
    }

    /// `SENTINEL RESET`: forgets the replicas and sentinels of the primaries whose names `matches`
    /// accepts, and returns how many those are.
    pub fn reset(&mut self, matches: impl Fn(&str) -> bool) -> usize {
        let groups = self.groups.iter_mut().filter(|group| matches(&group.name));
        groups.map(|group| group.reset(&mut self.cx)).count()
    }

    /// The names of the watched primaries.
    pub fn names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.groups.iter().map(|group| &*group.name)
    }

    /// The host and the port that clients of `name` are sent to.
    pub fn primary(&self, name: &str) -> Option<(String, u16)> {
        let address = &self.groups[self.find(name.as_bytes())?].announced().address;
        Some((self.cx.host_of(address), address.port))
    }

    /// The IP addresses of all known primaries, replicas and sentinels, as far as they are resolved.
    pub fn known_addresses(&self) -> impl Iterator<Item = IpAddr> {
        let members = self.groups.iter().flat_map(|group| group.members().map(|who| &group[who]));
        members.filter_map(|member| self.cx.ip_of(&member.address))
    }

    pub(crate) fn find(&self, name: &[u8]) -> Option<usize> {
        self.groups.iter().position(|group| group.name.as_bytes() == name)
    }

    /// The group that a link belongs to. Any event on a link makes that group's next step due.
    fn owner_of(&mut self, link: LinkId) -> Option<(&mut Group, &mut Context, Who)> {
        let at = self.groups.binary_search_by_key(&link.group, |group| group.number).ok()?;
        let group = &mut self.groups[at];
        let who = group.owner_of(link)?;
        group.due_ms = 0;
        Some((group, &mut self.cx, who))
    }
}
