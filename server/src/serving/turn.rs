//! One turn of the event loop: wait, read and run, do what is due, write.

use std::time::Duration;

use ae::Event;

use super::{chores, connections, lookups};
use crate::reports::serve_metrics;
use crate::server::Server;
use crate::source::Source;

impl Server {
    /// One turn, which first waits up to `wait_max` for something to do.
    #[doc(alias = "aeMain")]
    #[inline]
    pub(crate) fn turn(&mut self, wait_max: Option<Duration>, events: &mut Vec<Event>) {
        self.poll(wait_max, events);
        let (started_ns, commands) = (self.clock.uptime_ns(), self.stats.commands_processed);
        let pipelines = self.stats.pipelines.count;
        self.serve_clients();
        self.stats.turns.serving_count += u64::from(self.stats.pipelines.count != pipelines);
        if !self.shutdown.is_done() {
            chores::do_what_is_due(self);
        }
        self.finish_turn();
        let commands = self.stats.commands_processed.saturating_sub(commands);
        self.stats.turns.count_one(self.clock.tick() - started_ns, commands);
    }

    /// A turn from inside a slow script or a load, so that clients hear `BUSY` or `LOADING`. It
    /// does not wait, and leaves alone all that would change the data.
    pub(crate) fn inner_turn(&mut self) {
        self.nesting.enter_inner_turn();
        // Nobody would take a link back before the next such turn.
        self.suspend_lending();
        self.poll(Some(Duration::ZERO), &mut Vec::new());
        self.serve_clients();
        self.do_cluster_work();
        if self.metrics_port.has_work() {
            serve_metrics(self);
        }
        // A signal waits for a script to end, or half of its work would be saved.
        if self.scripts.busy().is_none() {
            self.obey_signals();
        }
        if self.shutdown.is_wanted_by_host() {
            self.stop_for_host();
        }
        self.finish_turn();
        self.links.resume_lending();
        self.nesting.leave_inner_turn();
    }

    /// How long the poll may wait, apart from the reactor's own timers.
    pub(crate) fn time_to_sleep(&self) -> Option<Duration> {
        if self.clients.count_to_serve() + self.clients.count_to_write() > 0
            || self.network.listeners.has_backlog()
            || self.metrics_port.has_work()
            || self
                .cluster
                .as_ref()
                .is_some_and(|cluster| cluster.has_work() || cluster.migration_links.has_work)
        {
            return Some(Duration::ZERO);
        }
        let (now_ms, mut wait_ms) = (self.clock.uptime_ms(), i64::MAX);
        let mut consider =
            |other_ms: Option<i64>| wait_ms = wait_ms.min(other_ms.unwrap_or(i64::MAX));
        consider(self.clients.next_timeout().map(|(deadline_ms, _)| deadline_ms - now_ms));
        consider(self.clients.next_alarm_ms().map(|alarm_ms| alarm_ms - now_ms));
        consider(self.pauses.next_end_ms().map(|end_ms| end_ms - now_ms));
        consider(chores::until_background_work_ms(self));
        consider(self.replication.until_work_ms());
        consider(self.sentinel.as_ref().map(|sentinel| sentinel.until_work_ms(now_ms)));
        (wait_ms < i64::MAX).then(|| Duration::from_millis(wait_ms.max(0) as u64))
    }

    fn poll(&mut self, mut wait_max: Option<Duration>, events: &mut Vec<Event>) {
        if self.links.has_threads() {
            wait_max = self.links.wait_for_threads(wait_max);
        }
        if let Err(error) = self.network.reactor.poll(wait_max, events) {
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
                Source::Client(id) => self.clients.notice(id, event, &mut self.links),
                Source::Listener => self.network.listeners.notice_backlog(),
                Source::Cron => {
                    self.cron.notice_timer();
                    self.metrics_port.notice();
                }
                Source::Metrics => self.metrics_port.notice(),
                Source::Replication => self.replication.notice(),
                // Each turn looks at the links of migrations anyway.
                Source::Migration => {}
                Source::SentinelLink(number) => {
                    if let Some(sentinel) = &mut self.sentinel {
                        sentinel.notice_link(number, event);
                    }
                }
                source @ (Source::ClusterLink(_)
                | Source::ClusterListener
                | Source::ClusterTick) => {
                    if let Some(cluster) = &mut self.cluster {
                        cluster.notice(source, event);
                    }
                }
            }
        }
        lookups::collect(self);
        connections::accept_clients(self);
    }

    /// The AOF is flushed first, so that the gate lets through the replies that wait for it.
    #[doc(alias = "beforeSleep")]
    pub(crate) fn finish_turn(&mut self) {
        if self.messaging.is_tracking() {
            self.messaging.finish_tracking_turn(&mut self.clients, &self.config, &mut self.rng);
        }
        self.flush_aof();
        self.finish_cluster_turn();
        self.settle_replication();
        self.transfers().write();
        self.send_to_replicas();
        self.clients.finish_pacing_turn();
        self.free_closed_clients();
    }
}
