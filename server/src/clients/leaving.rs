//! The end of a client: taking it out of every table that knows it.

use std::mem;

use super::{ClientFlags, ClientId};
use crate::server::Server;

impl Server {
    #[inline]
    pub(crate) fn free_closed_clients(&mut self) {
        while let Some((id, passed_output_limit)) = self.clients.next_to_free() {
            if passed_output_limit {
                self.stats.output_limit_disconnections += 1;
                let client = self.clients.describe(id, &self.clock);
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
        self.caller.take_if(|caller| *caller == id);
        if let Some(mut link) = self.clients.remove(id).and_then(|client| client.link) {
            let _ = self.reactor.deregister(link.stream());
            let _ = link.stream_mut().shutdown();
            // A client that is closed with a gigabyte waiting should not hold up the others.
            let bytes = link.output().memory_usage() - link.output().shared_bytes();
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
        self.tracking.abandon(&mut self.clients, id);
    }
}
