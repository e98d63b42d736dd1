//! Writing the replies that have gathered during a turn.

use std::io;

use networking::{Group, Link};

use crate::clients::{ClientFlags, ClientId};
use crate::server::Server;

impl Server {
    /// Writes once to each client that has replies waiting.
    pub(super) fn write_replies(&mut self) {
        if self.persistence.gate.is_shut() {
            self.hold_clients_at_gate();
        }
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
            self.close_after_backlog(id);
        } else if is_drained && client.has(ClientFlags::CLOSE_AFTER_REPLY) {
            self.clients.close(id);
        } else if !is_drained && is_writable {
            self.clients.queue_to_write(id);
        }
        self.keep_to_maxmemory_clients(id);
    }
}
