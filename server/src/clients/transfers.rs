//! Between clients and links: lending buffers for a read or a write, and what follows.

use std::io::{self, IoSlice};
use std::mem;

use ae::{Event, Reactor};
use config::Config;
use networking::Link;
use observe::Stats;

use super::appetite::GROUP_ROOM_MAX;
use super::{ClientFlags, ClientId, Clients};
use crate::clock::Clock;
use crate::log::Log;
use crate::network::{Connection, Links, Received, Sent};

/// What a client that has not authenticated may have waiting, in each direction.
const UNAUTHENTICATED_BUFFER_MAX: usize = 1 << 20;

impl Clients {
    /// Makes a client of a link, with whatever is in the link's buffers. After an error the client has
    /// been closed.
    pub(crate) fn connect(
        &mut self,
        mut link: Link,
        flags: ClientFlags,
        links: &mut Links,
        reactor: &Reactor,
    ) -> (ClientId, io::Result<()>) {
        let id = self.add(Some(Connection::of(&link)), flags);
        self[id].input = link.take_input();
        self[id].output = mem::take(link.output_mut());
        let outcome = links.add(id, link, reactor).map(|state| self[id].link = state);
        if outcome.is_err() {
            self.close(id);
        }
        self.count_memory(id);
        (id, outcome)
    }

    /// The reactor has reported an event of a client's link.
    #[inline]
    pub(crate) fn notice(&mut self, id: ClientId, event: Event, links: &mut Links) {
        let Some(state) = links.notice(id, event) else {
            if let Some(client) = self.get_mut(id) {
                client.note_missed(event);
            }
            return;
        };
        let was_stalled = mem::replace(&mut self[id].link, state).is_stalled;
        match event {
            // In a TLS handshake, a read may be waiting to write, and a write to read.
            _ if state.is_in_handshake => {
                self.queue_to_serve(id);
                self.queue_to_write(id);
            }
            Event::Writable(_) if was_stalled => self.queue_to_write(id),
            Event::Writable(_) => {}
            _ => self.queue_to_serve(id),
        }
    }

    /// Writes bytes that the caller keeps, as the replication stream, once all of a client's output has
    /// left. Returns how many left. The rest must be the next bytes that the client is given.
    #[inline]
    pub(crate) fn write_after_output(
        &mut self,
        id: ClientId,
        parts: &[IoSlice<'_>],
        links: &mut Links,
    ) -> io::Result<usize> {
        let client = &mut self[id];
        if parts.is_empty() || client.has(ClientFlags::CLOSED) || !client.output.is_empty() {
            return Ok(0);
        }
        let (len, state) = links.write_borrowed(id, parts)?;
        client.link = state;
        client.traffic.output_bytes += len as u64;
        Ok(len)
    }
}

/// All that reading from clients and writing to them may touch.
pub(crate) struct Transfers<'a> {
    pub(crate) config: &'a Config,
    pub(crate) log: &'a Log,
    pub(crate) clock: &'a Clock,
    pub(crate) stats: &'a mut Stats,
    pub(crate) clients: &'a mut Clients,
    pub(crate) links: &'a mut Links,
}

impl Transfers<'_> {
    /// Reads once from a group of the next `unread_count` queued clients, counts those off, and adds
    /// them to `read`, the first one last. Returns whether bytes came from our primary.
    #[doc(alias = "readQueryFromClient")]
    #[inline]
    pub(crate) fn read(
        &mut self,
        unread_count: &mut usize,
        requires_login: bool,
        read: &mut Vec<ClientId>,
    ) -> bool {
        let (first, mut group_room) = (read.len(), 0);
        let end_count = unread_count.saturating_sub(Links::GROUP_LEN_MAX);
        while *unread_count > end_count && group_room < GROUP_ROOM_MAX {
            *unread_count -= 1;
            let Some(id) = self.clients.next_to_serve() else { continue };
            if !self.clients.admit_read(id) {
                read.push(id);
            } else if self.clients[id].connection.is_some() {
                let room = self.clients[id].appetite.room().filter(|_| !self.clients.is_tight());
                group_room += room.unwrap_or(0);
                self.links.queue_read(id, self.clients[id].input.take(), room);
            }
        }
        self.links.read();
        let replicated_before = self.stats.replication_input_bytes;
        while let Some(received) = self.links.next_received() {
            read.push(received.id);
            self.take_received(received, requires_login);
        }
        for &id in &read[first..] {
            self.clients.keep_to_maxmemory_clients(id);
        }
        self.stats.replication_input_bytes != replicated_before
    }

    #[doc(alias = "client_max_querybuf_len")]
    #[inline]
    pub(super) fn take_received(&mut self, received: Received, requires_login: bool) {
        let Received { id, input, outcome, state } = received;
        let client = &mut self.clients[id];
        (client.input, client.link) = (input, state);
        match outcome {
            Ok(0) => {}
            Ok(count) => {
                self.stats.reads += 1;
                self.stats.input_bytes += count as u64;
                client.appetite.read_len = count;
                client.traffic.reads += 1;
                client.traffic.input_bytes += count as u64;
                client.last_active_ms = self.clock.uptime_ms();
                let mut held_max = self.config.client_query_buffer_limit;
                if requires_login && !client.has(ClientFlags::AUTHENTICATED) {
                    held_max = held_max.min(UNAUTHENTICATED_BUFFER_MAX);
                    // It could otherwise fill the memory with refusals that it never reads.
                    if client.output.len() > UNAUTHENTICATED_BUFFER_MAX {
                        return self.clients.close_for_output(id);
                    }
                }
                let input_len = client.input.as_ref().map_or(0, |input| input.len());
                if client.has(ClientFlags::PRIMARY) {
                    self.stats.replication_input_bytes += count as u64;
                } else if input_len + client.transaction_bytes() > held_max {
                    return self.close_for_input(id);
                }
            }
            Err(error) => return self.close_ended_link(id, &error),
        }
        if state.is_readable {
            self.clients.queue_to_serve(id);
        }
    }

    #[cold]
    fn close_for_input(&mut self, id: ClientId) {
        let client = self.clients.describe_for(self.log, id, self.clock);
        self.log
            .warning(format_args!("Closing client that reached max query buffer length: {client}"));
        self.stats.query_limit_disconnections += 1;
        self.clients.close(id);
    }

    #[cold]
    fn close_ended_link(&mut self, id: ClientId, error: &io::Error) {
        if self.clients.run_rest_without_replies(id) {
            return;
        }
        let client = &self.clients[id];
        match (error.kind(), &client.connection) {
            (io::ErrorKind::UnexpectedEof, _) => {
                self.log.verbose(format_args!("Client closed connection id={}", client.number));
            }
            // Whoever sets up certificates needs to see why one is refused.
            (io::ErrorKind::InvalidData, Some(Connection { peer, .. })) => {
                self.log.warning(format_args!(
                    "Error accepting a client connection: {error} (addr={peer})"
                ));
            }
            _ => self.log.verbose(format_args!("Reading from client: {error}")),
        }
        self.clients.close(id);
    }

    /// Writes once to each client that has replies waiting, and that the gate lets through.
    #[doc(alias = "sendReplyToClient")]
    #[inline]
    pub(crate) fn write(&mut self) {
        match self.links.has_threads() {
            true => self.share_writes(),
            false => self.clients.pass_gate(),
        }
        let mut queued = self.clients.count_to_write();
        while queued > 0 {
            let count = queued.min(Links::GROUP_LEN_MAX);
            queued -= count;
            for _ in 0..count {
                let Some(id) = self.clients.next_to_write() else { continue };
                let client = &mut self.clients[id];
                if client.connection.is_some() {
                    self.links.queue_write(id, &mut client.output);
                }
            }
            self.links.write();
            while let Some(Sent { id, output, outcome, state }) = self.links.next_sent() {
                let client = &mut self.clients[id];
                mem::swap(&mut client.output, output);
                client.link = state;
                self.after_write(id, outcome);
            }
        }
    }

    #[inline]
    pub(super) fn after_write(&mut self, id: ClientId, outcome: io::Result<usize>) {
        let is_drained = self.clients[id].output.is_empty();
        if is_drained {
            self.clients.trim_output_if_short(id);
        }
        let client = &mut self.clients[id];
        if let Ok(count @ 1..) = outcome {
            self.stats.writes += 1;
            self.stats.output_bytes += count as u64;
            client.traffic.output_bytes += count as u64;
            client.last_active_ms = self.clock.uptime_ms();
        }
        if let Err(error) = outcome {
            self.log.verbose(format_args!("Error writing to client: {error}"));
            self.clients.close_after_backlog(id, self.links);
        } else if is_drained && client.has(ClientFlags::CLOSE_AFTER_REPLY) {
            self.clients.close(id);
        } else if !is_drained && !client.link.is_stalled {
            self.clients.queue_to_write(id);
        }
        self.clients.keep_to_maxmemory_clients(id);
    }
}
