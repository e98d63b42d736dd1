//! `MONITOR`: a line to each monitor for every command that runs (book chapter 24).

use command::{Arg, CommandRef, Flags};
use networking::Address;

use super::Messaging;
use crate::clients::{ClientFlags, ClientId, Clients};
use crate::clock::Clock;

impl Messaging {
    #[doc(alias("monitorCommand", "REDIS_MONITOR", "CLIENT_MONITOR", "monitors"))]
    pub(crate) fn start_monitoring(&mut self, clients: &mut Clients, id: ClientId) {
        clients[id].flags.insert(ClientFlags::MONITOR);
        self.monitors.push(id);
    }

    pub(super) fn stop_monitoring(&mut self, clients: &mut Clients, id: ClientId) {
        clients[id].flags.remove(ClientFlags::MONITOR);
        self.monitors.retain(|&monitor| monitor != id);
    }

    #[inline]
    pub(crate) fn has_monitors(&self) -> bool {
        !self.monitors.is_empty()
    }

    /// Shows a command of the client `id`.
    #[cold]
    pub(crate) fn feed_monitors(
        &self,
        clients: &mut Clients,
        clock: &Clock,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
    ) {
        let client = &clients[id];
        if command.has(Flags::ADMIN) || client.has(ClientFlags::RETRYING) {
            return;
        }
        let source = match client.connection.as_ref().map(|connection| &connection.peer) {
            Some(Address::Unix(path)) => format!("unix:{}", path.display()),
            Some(peer) => peer.to_string(),
            None => "lua".into(),
        };
        let line =
            observe::monitor_line(clock.unix_us(), client.db, &source, &command.redacted(args));
        for &monitor in &self.monitors {
            clients.send(monitor, |reply| reply.simple(&line));
        }
    }
}
