//! The steps of a shutdown, across the sentinels, the cluster, replication, persistence and the clients.
//!
//! 1. A primary that sentinels watch waits for them to promote a replica.
//! 2. Writes are paused until the replicas have caught up. A cluster primary hands its slots to one.
//! 3. The data is saved. If that fails, the server goes on serving.
//! 4. The listeners and the cluster bus are closed, and the last replies are sent.
//!
//! The first two steps take several turns, and the options of `SHUTDOWN` can skip them.

use cluster::Node;
use config::ShutdownFlags;
use replication::Replication;

use crate::clients::Reason;
use crate::pauses::{Pause, PausedFor};
use crate::roles::cluster::HandOver;
use crate::roles::sentinel::{Succession, sentinels_to_ask};
use crate::server::Server;
use crate::shutdown::{ReplicaWait, SHUTDOWN_FAILED, ShutdownRefused, refuse_shutdown_unless};

impl Server {
    /// Obeys a signal, and goes on with a shutdown whose wait is over. It runs each turn.
    #[inline]
    pub(crate) fn advance_shutdown(&mut self) {
        if !self.cron.is_paused {
            self.obey_signals();
        }
        if let Some(succession) = self.shutdown.succession() {
            advance_succession(self, succession);
        }
        if let Some(wait) = self.shutdown.replica_wait() {
            advance_replica_wait(self, wait);
        }
    }

    /// Begins a shutdown if `SIGTERM` or `SIGINT` has come.
    #[doc(alias("sigShutdownHandler", "shutdown_asap", "sigtermHandler"))]
    #[inline]
    pub(crate) fn obey_signals(&mut self) {
        if self.shutdown.has_signal() {
            let flags = self.shutdown.begin_obeying_signal(&self.config, &self.log);
            _ = self.shut_down(flags);
            self.shutdown.finish_obeying_signal();
        }
    }

    /// Saves what `flags` and the settings call for, and ends the event loop. If replicas are
    /// behind, or one is to take over, it only begins to wait for them, and a later turn does the rest.
    #[doc(alias = "prepareForShutdown")]
    pub(crate) fn shut_down(&mut self, flags: ShutdownFlags) -> Result<(), ShutdownRefused> {
        self.log.notice("User requested shutdown...");
        let earlier_wait = self.shutdown.replica_wait();
        let offset = earlier_wait.map_or(self.replication.machine().offset(), |wait| wait.offset);
        // Inside a load or a script, the event loop that would end the wait is not running.
        let is_nested = self.persistence.is_loading()
            || self.persistence.is_loading_aside()
            || self.scripts.busy().is_some();
        if !is_nested && earlier_wait.is_none() && await_succession(self, flags) {
            return Ok(());
        }
        let may_wait =
            !flags.contains(ShutdownFlags::NOW) && self.config.shutdown_timeout > 0 && !is_nested;
        let replicas = self.replication.machine().replicas();
        let hands_over = flags.hands_over()
            && !is_nested
            && self.cluster.as_mut().is_some_and(|it| it.begin_hand_over(replicas, &self.log));
        if !hands_over && (!may_wait || self.replication.lagging_replicas(offset).count() == 0) {
            return finish(self, flags, offset);
        }
        let wait_ms = if may_wait { self.config.shutdown_timeout as i64 * 1000 } else { 0 };
        let deadline_ms = self.clock.uptime_ms() + wait_ms;
        self.shutdown.await_replicas(ReplicaWait { flags, offset, deadline_ms });
        self.log.notice("Waiting for replicas before shutting down.");
        self.with_replication(Replication::ask_for_acknowledgements);
        self.pauses.pause(PausedFor::Shutdown, Pause::Writes, i64::MAX, &self.clock);
        self.apply_pauses();
        Ok(())
    }

    /// Stops an embedded server whether or not the data can be saved, since its host is waiting.
    pub(crate) fn stop_for_host(&mut self) {
        self.log.take_warnings();
        // Half of a script's work must not be saved.
        let is_in_script = self.scripts.busy().is_some();
        let flags = if is_in_script { ShutdownFlags::NOSAVE } else { ShutdownFlags::empty() };
        if self.shut_down(flags | ShutdownFlags::NOW).is_err() {
            abandon(self, "The data could not be saved.");
        } else if is_in_script && !self.config.save.is_empty() {
            self.shutdown.note_failure("A script was cut off, so no dump was saved.");
        }
    }

    /// `SHUTDOWN ABORT`. Returns whether there was a shutdown to give up.
    pub(crate) fn abort_shutdown(&mut self) -> bool {
        let was_wanted = self.shutdown.discard_signal() || self.shutdown.is_waiting();
        if was_wanted {
            self.log.notice("Shutdown manually aborted.");
            go_on_serving(self);
        }
        was_wanted
    }

    /// Ends the process because going on would not be safe. Nothing more is saved or sent. An
    /// embedded server ends only itself, and this call returns.
    pub(crate) fn exit_at_once(&mut self, reason: &str) {
        self.log.warning(format_args!("{reason} Exiting..."));
        self.persister().drop_snapshot();
        if !self.config.is_embedded() {
            std::process::exit(1)
        }
        abandon(self, "The server has failed.");
    }
}

/// Asks the sentinels for a successor, if one can be had. Returns whether the shutdown waits for that.
fn await_succession(server: &mut Server, flags: ShutdownFlags) -> bool {
    let Server { config, log, clock, shutdown, replication, messaging, clients, .. } = server;
    let succession = if !flags.hands_over() || config.shutdown_timeout == 0 {
        None
    } else if let Some(earlier) = shutdown.succession() {
        Some(earlier.with_flags(flags))
    } else if replication.is_replica() || server.cluster.is_some() {
        None
    } else {
        let begun =
            Succession::begin(flags, clock.uptime_ms(), replication.machine(), messaging, clients);
        if begun.is_some() {
            log.notice("Waiting for the sentinels to promote a replica before shutting down.");
        }
        begun
    };
    shutdown.set_succession(succession);
    succession.is_some()
}

/// Goes on with the shutdown once this primary has been replaced, or will not be.
#[cold]
fn advance_succession(server: &mut Server, succession: Succession) {
    let machine = server.replication.machine();
    if succession.is_pending(server.clock.uptime_ms(), &server.config, machine, &server.pauses)
        && !sentinels_to_ask(&server.messaging, &server.clients).is_empty()
    {
        return;
    }
    let flags = succession.remaining_flags(machine);
    if machine.failover_state().is_some() {
        _ = server.with_replication(Replication::abort_failover);
    }
    if server.replication.is_replica() {
        server.log.notice("This server is no longer the primary.");
    } else {
        server.log.warning(
            "No replica has been promoted. The sentinels will have to find this primary down.",
        );
    }
    _ = server.shut_down(flags);
}

/// Finishes the shutdown once the replicas have caught up or the time is up, and the cluster allows it.
#[cold]
fn advance_replica_wait(server: &mut Server, wait: ReplicaWait) {
    let now_ms = server.clock.uptime_ms();
    let has_waited =
        server.replication.lagging_replicas(wait.offset).count() == 0 || now_ms >= wait.deadline_ms;
    let may_stop = match server.cluster.as_ref().and_then(|driver| driver.hand_over()) {
        None => has_waited,
        Some(HandOver::Done { linger_until_ms }) => now_ms >= linger_until_ms,
        Some(HandOver::UnderWay { .. }) => advance_hand_over(server, wait, has_waited),
    };
    if may_stop {
        _ = finish(server, wait.flags, wait.offset);
    }
}

/// Offers this node's slots to the replicas that have all writes. Returns whether the
/// server may stop now.
fn advance_hand_over(server: &mut Server, wait: ReplicaWait, has_waited: bool) -> bool {
    let Some(driver) = &server.cluster else { return has_waited };
    let (links, now_ms) = (server.replication.machine().replicas(), server.clock.uptime_ms());
    let caught_up = driver.caught_up_replicas(links, wait.offset);
    let take_orders = driver.replicas_take_orders(links);
    let has_all = |node: &Node| caught_up.contains(&node.id());
    let answer = server.with_cluster(|machine| {
        if wait.flags.contains(ShutdownFlags::FAILOVER) {
            machine.order_to_leave();
        }
        machine.leave(has_all, take_orders)
    });
    // The driver is gone only if an embedded server has failed meanwhile, and so has stopped.
    let (Ok(answer), Some(driver)) = (answer, &mut server.cluster) else { return false };
    match driver.advance_hand_over(answer, has_waited, now_ms, &server.log) {
        None => has_waited,
        Some(HandOver::UnderWay { .. }) => false,
        Some(HandOver::Done { .. }) => {
            // The writes that were held back now get `MOVED`.
            server.pauses.unpause(PausedFor::Shutdown);
            server.apply_pauses();
            false
        }
    }
}

fn finish(server: &mut Server, flags: ShutdownFlags, offset: u64) -> Result<(), ShutdownRefused> {
    log_replicas(server, offset);
    if check_safe(server, flags).is_err() || server.persist_for_shutdown(flags).is_err() {
        server
            .log
            .warning("Errors trying to shut down the server. Check the logs for more information.");
        go_on_serving(server);
        return Err(ShutdownRefused);
    }
    // The listeners close first, so that a client that sees its connection end cannot open another.
    (server.network.listeners, server.metrics_port) = Default::default();
    if let Some(mut driver) = server.cluster.take()
        && let Err(error) = driver.save_config()
    {
        server.log.warning(format_args!("Cannot update the cluster config file: {error}"));
    }
    // Replies that are ready go out, but no further request runs.
    server.suspend_lending();
    server.finish_turn();
    for id in server.clients.matching(|_| true) {
        server.clients.close_after_reply(id);
    }
    server.shutdown.mark_done();
    Ok(())
}

/// `SHUTDOWN SAFE` refuses to stop a cluster node that still has slots.
fn check_safe(server: &mut Server, flags: ShutdownFlags) -> Result<(), ShutdownRefused> {
    let has_slots = server.cluster_machine().is_ok_and(|it| !it.myself().slots().is_empty());
    if !has_slots || !flags.contains(ShutdownFlags::SAFE) {
        return Ok(());
    }
    let obstacle = "This is a voting primary, and no replica has taken its slots";
    refuse_shutdown_unless(&server.log, flags.contains(ShutdownFlags::FORCE), obstacle)
}

fn log_replicas(server: &Server, offset: u64) {
    let Server { log, replication, .. } = server;
    for replica in replication.lagging_replicas(offset) {
        let (address, acknowledged) = (replica.address(), replica.acknowledged_offset());
        log.warning(format_args!(
            "Lagging replica {address} reported offset {acknowledged} behind master, which is at \
             {offset}."
        ));
    }
    let count = replication.machine().copies().count();
    if count > 0 {
        let in_sync = count - replication.lagging_replicas(offset).count();
        log.notice(format_args!("{in_sync} of {count} replicas are in sync when shutting down."));
    }
}

/// Gives up the shutdown. The clients that sent `SHUTDOWN` get an error.
fn go_on_serving(server: &mut Server) {
    server.shutdown.stop_waiting();
    server.pauses.unpause(PausedFor::Shutdown);
    server.apply_pauses();
    if let Some(driver) = &mut server.cluster {
        driver.cancel_hand_over();
    }
    for id in server.clients.server_waits() {
        let blocked = server.clients[id].blocked.as_ref();
        if blocked.is_some_and(|blocked| matches!(blocked.reason, Reason::Shutdown)) {
            server.end_wait(id, Some(SHUTDOWN_FAILED));
        }
    }
}

/// What an embedded server does in place of exiting: it sends and serves nothing more.
fn abandon(server: &mut Server, reason: &str) {
    server.shutdown.note_failure(reason);
    server.network.listeners = Default::default();
    server.cluster = None;
    for id in server.clients.matching(|_| true) {
        server.clients.close(id);
    }
    server.shutdown.mark_done();
}
