//! One turn of the event loop: wait, read and run, do what is due, write.

use std::time::Duration;

use ae::Event;

use super::Source;
use crate::server::Server;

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
                Source::Client(id) => self.clients.notice(id, event),
                Source::Listener => self.listeners.notice_backlog(),
                Source::Cron => {
                    self.cron.notice_timer();
                    self.metrics.notice();
                }
                Source::Metrics => self.metrics.notice(),
                Source::Replication => self.replication.notice(),
                Source::SentinelLink(number) => self.notice_sentinel_link(number, event),
                Source::ClusterLink(number) => self.notice_bus_link(number, event),
                Source::ClusterListener => self.notice_bus_backlog(),
                Source::ClusterTick => self.notice_cluster_tick(),
            }
        }
        self.collect_lookups();
        self.accept_clients();
    }

    /// No reply leaves before the log has what it acknowledges.
    pub(crate) fn finish_turn(&mut self) {
        if self.tracking.is_on() {
            let keys_max = self.config.tracking_table_max_keys;
            self.tracking.finish_turn(&mut self.clients, keys_max, &mut self.rng);
        }
        self.flush_log();
        self.finish_cluster_turn();
        self.settle_replication();
        self.write_replies();
        self.send_to_replicas();
        self.finish_pacing_turn();
        self.free_closed_clients();
    }
}
