//! One turn of the event loop: wait, read and run, do what is due, write.

use std::time::Duration;
use std::{io, mem};

use ae::{Event, Token};
use networking::{Group, Link};

use crate::clients::{ClientFlags, ClientId};
use crate::server::Server;

/// What a token of the reactor stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Client(ClientId),
    Listener,
    Cron,
    /// The link to the primary before its stream begins, or the pipe of a snapshot.
    Replication,
    SentinelLink(usize),
    Metrics,
    ClusterLink(cluster::LinkId),
    ClusterListener,
    ClusterTick,
}

impl Source {
    const KINDS: usize = 8;

    pub(crate) fn token(self) -> Token {
        let (kind, index) = match self {
            Self::Client(id) => (0, id.0),
            Self::Listener => (1, 0),
            Self::Cron => (2, 0),
            Self::Replication => (3, 0),
            Self::SentinelLink(number) => (4, number),
            Self::Metrics => (5, 0),
            Self::ClusterLink(id) => (6, id.0),
            Self::ClusterListener => (7, 0),
            Self::ClusterTick => (7, 1),
        };
        Token(index * Self::KINDS + kind)
    }

    #[inline]
    fn of(Token(token): Token) -> Self {
        match (token % Self::KINDS, token / Self::KINDS) {
            (0, index) => Self::Client(ClientId(index)),
            (1, _) => Self::Listener,
            (3, _) => Self::Replication,
            (4, number) => Self::SentinelLink(number),
            (5, _) => Self::Metrics,
            (6, index) => Self::ClusterLink(cluster::LinkId(index)),
            (7, 0) => Self::ClusterListener,
            (7, _) => Self::ClusterTick,
            _ => Self::Cron,
        }
    }
}

impl Server {
    /// Serves until a shutdown.
    pub(crate) fn run(&mut self) {
        let mut events = Vec::new();
        while !self.shutdown.is_done() {
            self.turn(self.time_to_sleep(), &mut events);
        }
    }

    /// One turn, which first waits up to `wait_max` for something to do.
    #[inline]
    pub(crate) fn turn(&mut self, wait_max: Option<Duration>, events: &mut Vec<Event>) {
        self.poll(wait_max, events);
        let (started_ns, commands) = (self.clock.uptime_ns(), self.stats.commands_processed);
        self.serve_clients();
        if !self.shutdown.is_done() {
            self.do_what_is_due();
        }
        self.finish_turn();
        let commands = self.stats.commands_processed.saturating_sub(commands);
        self.stats.turns.count_one(self.clock.tick() - started_ns, commands);
    }

    /// A turn from inside a slow script or a load, so that clients hear `BUSY` or `LOADING`. It
    /// does not wait, and leaves alone all that would change the data.
    pub(crate) fn turn_while_busy(&mut self) {
        self.depth += 1;
        self.poll(Some(Duration::ZERO), &mut Vec::new());
        self.serve_clients();
        self.do_cluster_work();
        self.serve_metrics();
        // A signal waits for a script to end, or half of its work would be saved.
        if self.scripts.busy().is_none() {
            self.obey_signals();
        }
        if self.shutdown.is_wanted_by_host() {
            self.stop_for_host();
        }
        self.finish_turn();
        self.depth -= 1;
    }

    /// How long the poll may wait, apart from the reactor's own timers.
    pub(crate) fn time_to_sleep(&self) -> Option<Duration> {
        if self.clients.queue_lens() != (0, 0)
            || self.listeners.has_backlog()
            || self.metrics.has_work()
        {
            return Some(Duration::ZERO);
        }
        let timeouts =
            self.blocking.next_deadline_ms().into_iter().chain(self.pauses.next_end_ms());
        let until_timeouts = timeouts.map(|deadline| deadline - self.clock.uptime_ms());
        let wait_ms = until_timeouts
            .chain(self.until_background_work_ms())
            .chain(self.replication.until_work_ms())
            .chain(self.sentinel.as_ref().map(|it| it.until_work_ms(self.clock.uptime_ms())))
            .chain(self.cluster.as_ref().and_then(|cluster| cluster.has_work().then_some(0)))
            .min()?;
        Some(Duration::from_millis(wait_ms.max(0) as u64))
    }

    fn poll(&mut self, wait_max: Option<Duration>, events: &mut Vec<Event>) {
        if let Err(error) = self.reactor.poll(wait_max, events) {
            self.log.warning(format_args!("Polling the sockets failed: {error}"));
        }
        self.clock.synchronise();
        self.clients.set_now_ms(self.clock.uptime_ms());
        for event in events.drain(..) {
            let (Event::Readable(token)
            | Event::Closing(token)
            | Event::Writable(token)
            | Event::Timer(token)) = event
            else {
                continue;
            };
            match Source::of(token) {
                Source::Client(id) => self.notice(id, event),
                Source::Listener => self.listeners.notice_backlog(),
                Source::Cron => {
                    self.cron.notice_timer();
                    self.metrics.notice();
                }
                Source::Metrics => self.metrics.notice(),
                Source::Replication => self.notice_replication_event(),
                Source::SentinelLink(number) => self.notice_sentinel_link(number, event),
                Source::ClusterLink(id) => self.notice_bus_link(id, event),
                Source::ClusterListener => self.notice_bus_backlog(),
                Source::ClusterTick => self.notice_cluster_tick(),
            }
        }
        self.accept_clients();
    }

    #[inline]
    fn notice(&mut self, id: ClientId, event: Event) {
        let Some(link) = self.clients.get_mut(id).and_then(|client| client.link.as_mut()) else {
            return;
        };
        let was_stalled = !link.is_writable();
        link.notice(event);
        match event {
            _ if link.stream().handshake_age().is_some() => {
                self.clients.queue_to_serve(id);
                self.clients.queue_to_write(id);
            }
            Event::Writable(_) if was_stalled => self.clients.queue_to_write(id),
            Event::Writable(_) => {}
            _ => self.clients.queue_to_serve(id),
        }
    }

    /// No reply leaves before the log has what it acknowledges.
    pub(crate) fn finish_turn(&mut self) {
        if self.tracking.is_on() {
            self.finish_tracking();
        }
        self.flush_log();
        self.finish_cluster_turn();
        self.settle_replication();
        self.write_replies();
        self.send_to_replicas();
        self.free_closed_clients();
    }

    /// Writes once to each client that has replies waiting.
    fn write_replies(&mut self) {
        let mut queued = self.clients.queue_lens().1;
        while queued > 0 {
            let count = queued.min(Group::<ClientId>::CAPACITY);
            queued -= count;
            for _ in 0..count {
                let Some(id) = self.clients.next_to_write() else { continue };
                self.clients[id].link.take().into_iter().for_each(|link| self.group.push(id, link));
            }
            self.group.write();
            while let Some((id, link, outcome)) = self.group.pop() {
                self.after_write(id, link, outcome);
            }
        }
    }

    #[inline]
    fn after_write(&mut self, id: ClientId, mut link: Link, outcome: io::Result<usize>) {
        let (is_drained, is_writable) = (link.output().is_empty(), link.is_writable());
        if is_drained {
            self.trim_output_if_short(link.output_mut());
        }
        let client = &mut self.clients[id];
        client.link = Some(link);
        if let Ok(count @ 1..) = outcome {
            self.stats.writes += 1;
            self.stats.output_bytes += count as u64;
            client.last_active_ms = self.clock.uptime_ms();
        }
        if let Err(error) = outcome {
            self.log.verbose(format_args!("Error writing to client: {error}"));
            self.clients.close(id);
        } else if is_drained && client.has(ClientFlags::CLOSE_AFTER_REPLY) {
            self.clients.close(id);
        } else if !is_drained && is_writable {
            self.clients.queue_to_write(id);
        }
        self.keep_to_maxmemory_clients(id);
    }

    #[inline]
    pub(crate) fn free_closed_clients(&mut self) {
        while let Some((id, passed_output_limit)) = self.clients.next_to_free() {
            if passed_output_limit {
                self.stats.output_limit_disconnections += 1;
                let client = self.describe_client(id);
                self.log.warning(format_args!(
                    "Client {client} closed for overcoming of output buffer limits."
                ));
            }
            self.free_client(id);
        }
    }

    /// Takes a client out of every table that holds its id, and drops it.
    pub(crate) fn free_client(&mut self, id: ClientId) {
        self.unblock(id);
        self.leave_modes(id);
        self.forget_peer(id);
        self.clients[id].flags.insert(ClientFlags::CLOSED);
        self.count_client(id);
        self.caller.take_if(|caller| *caller == id);
        if let Some(mut link) = self.clients.remove(id).and_then(|client| client.link) {
            let _ = link.stream_mut().deregister(&self.reactor);
            let _ = link.stream_mut().shutdown();
            // A client that is closed with a gigabyte waiting should not hold up the others.
            let bytes = link.output().memory_usage();
            if bytes > 64 << 20 {
                self.keyspace.disposal_mut().hand_over(mem::take(link.output_mut()), 0, bytes);
            }
        }
    }

    /// Ends all that a client has opted into, as `RESET` and closing do.
    pub(crate) fn leave_modes(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        client.transaction = None;
        self.watches.unwatch_all(id, client);
        self.subscriptions.unsubscribe_all(id, client);
        client.flags.remove(ClientFlags::MONITOR);
        self.monitors.retain(|&monitor| monitor != id);
        self.stop_tracking(id);
    }

    /// The client's line in `CLIENT LIST`.
    pub(crate) fn describe_client(&self, id: ClientId) -> String {
        self.clients[id].describe(self.clock.uptime_ms())
    }
}
