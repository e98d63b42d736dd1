//! `MONITOR`: a line to each monitor for every command that runs (book chapter 24).

use networking::Address;

use crate::clients::{ClientFlags, ClientId};
use crate::server::Server;
use command::{Arg, CommandRef, Flags};

impl Server {
    #[cold]
    pub(crate) fn feed_monitors(&mut self, id: ClientId, command: CommandRef, args: &[Arg<'_>]) {
        let client = &self.clients[id];
        if command.has(Flags::ADMIN) || client.has(ClientFlags::RETRYING) || self.is_loading {
            return;
        }
        let source = match client.link.as_ref().map(|link| link.peer()) {
            Some(Address::Unix(path)) => format!("unix:{}", path.display()),
            Some(peer) => peer.to_string(),
            None => "lua".into(),
        };
        let (unix_us, db) = (self.clock.unix_us(), client.db);
        let mut line =
            format!("{}.{:06} [{db} {source}]", unix_us / 1_000_000, unix_us % 1_000_000)
                .into_bytes();
        for arg in command.redacted(args) {
            line.push(b' ');
            resp::push_quoted(&mut line, arg);
        }
        for &monitor in &self.monitors {
            self.clients.send(monitor, |reply| reply.simple(&line));
        }
    }
}
