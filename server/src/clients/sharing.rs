//! Sharing the transfers with the I/O threads. Nothing here runs with `io-threads 1`.
//!
//! Before the data thread reads or writes the queued clients, those that a thread can take are
//! sifted out of the queue. Such a client is `LENT` until its link is back:
//!
//! - None of its requests runs, and it has no second transfer. So its order holds.
//! - Its output stays with it and can grow. What the thread has sent is taken off afterwards.
//! - Its socket's events are kept, and its places in the queues are worked out anew.
//! - Closing it first waits for the thread.

use std::mem;

use ae::Event;
use networking::Direction;
use resp::RequestLimits;

use super::{Client, ClientFlags, ClientId, InputSize, Transfers};
use crate::network::{Links, Window};
use crate::source::Source;

/// These links carry streams that the roles write to or look into at any time.
const PEERS: ClientFlags = ClientFlags::PRIMARY
    .union(ClientFlags::REPLICA)
    .union(ClientFlags::SLOT_IMPORT)
    .union(ClientFlags::SLOT_EXPORT);

/// What the I/O threads add to a client.
#[derive(Debug, Default)]
pub(crate) struct Sharing {
    /// The thread that did its last transfer. The data thread is 0.
    pub(crate) thread: u8,
    last_counted: Window,
    missed: Missed,
}

/// The events of a socket whose link was lent.
#[derive(Debug, Default)]
struct Missed {
    is_readable: bool,
    is_closing: bool,
    is_writable: bool,
}

impl Client {
    /// A blocked client's wait can end at any time, and its hanging up must be seen before any
    /// request that could give it an element.
    #[inline]
    fn may_be_lent(&self) -> bool {
        !self.has(PEERS) && self.blocked.is_none() && !self.link.is_closing
    }

    /// The reactor has reported an event, and the link is not in its place.
    pub(super) fn note_missed(&mut self, event: Event) {
        let missed = &mut self.sharing.missed;
        match event {
            Event::Writable(_) => missed.is_writable = true,
            Event::Closing(_) => missed.is_closing = true,
            _ => missed.is_readable = true,
        }
    }
}

impl Transfers<'_> {
    /// Begins a turn: ends the writes that are back, and lends the reads that are due. Those that
    /// are back come later, so that a client's replies leave before it is read again.
    #[inline(never)]
    pub(crate) fn share_reads(&mut self, requires_login: bool) {
        self.links.begin_turn(self.config);
        self.take_returned_writes();
        let count = self.clients.count_to_serve();
        self.links.expect_loans(count);
        for _ in 0..count {
            let Some(id) = self.clients.next_to_serve() else { continue };
            let client = &self.clients[id];
            if client.has(ClientFlags::LENT) {
                continue;
            }
            if client.link.is_readable && self.is_for_thread(id) && self.clients.admit_read(id) {
                self.lend_read(id, requires_login);
            } else {
                self.clients.queue_to_serve(id);
            }
        }
        self.links.give_job(Direction::Read);
    }

    /// Lends the writes that are due, and that the gate lets through.
    #[inline(never)]
    pub(super) fn share_writes(&mut self) {
        self.clients.pass_gate();
        let count = self.clients.count_to_write();
        self.links.expect_loans(count);
        for _ in 0..count {
            let Some(id) = self.clients.next_to_write() else { continue };
            let client = &self.clients[id];
            if client.has(ClientFlags::LENT) {
                continue;
            }
            if !client.output.is_empty() && !client.link.is_stalled && self.is_for_thread(id) {
                let client = &mut self.clients[id];
                client.flags.insert(ClientFlags::LENT);
                self.links.lend_write(id, &client.output);
            } else {
                self.clients.queue_to_write(id);
            }
        }
        self.links.give_job(Direction::Write);
    }

    /// Decides who does a transfer that is due.
    #[inline]
    fn is_for_thread(&mut self, id: ClientId) -> bool {
        let client = &mut self.clients[id];
        let is_for_thread = client.connection.is_some()
            && client.may_be_lent()
            && self.links.wants_to_lend(&mut client.sharing.last_counted);
        if !is_for_thread {
            client.sharing.thread = 0;
        }
        is_for_thread
    }

    #[inline]
    fn lend_read(&mut self, id: ClientId, requires_login: bool) {
        let is_counting = self.clients.is_counting();
        let client = &mut self.clients[id];
        client.flags.insert(ClientFlags::LENT);
        // What a client may send before it has logged in depends on its last command. And parsing
        // allocates, which the ledger would not see until the link is back.
        let has_logged_in = !requires_login || client.has(ClientFlags::AUTHENTICATED);
        let limits = (has_logged_in && !is_counting).then(|| {
            let mut limits = RequestLimits::default();
            limits.argument_max = self.config.proto_max_bulk_len;
            limits
        });
        let mut input = client.input.take();
        if let Some(input) = &mut input {
            // It grows here, where the ledger sees that at once.
            if is_counting {
                input.reserve_for_read();
            }
            client.running_input = InputSize::of(input);
            self.clients.count_memory(id);
        }
        self.links.lend_read(id, input, limits);
    }

    /// Ends a group of the reads that are back, and adds their clients to `read`.
    #[inline(never)]
    pub(crate) fn take_returned_reads(&mut self, requires_login: bool, read: &mut Vec<ClientId>) {
        for _ in 0..Links::GROUP_LEN_MAX {
            let Some((received, thread)) = self.links.next_returned(Direction::Read) else { break };
            let id = received.id;
            self.stats.of_io_thread(thread).reads += u64::from(matches!(received.outcome, Ok(1..)));
            self.clients[id].running_input = InputSize::default();
            self.take_received(received, requires_login);
            self.end_loan(id, thread);
            let client = &self.clients[id];
            if !client.output.is_empty() || client.has(ClientFlags::CLOSE_AFTER_REPLY) {
                self.clients.queue_to_write(id);
            }
            self.clients.keep_to_maxmemory_clients(id);
            read.push(id);
        }
    }

    fn take_returned_writes(&mut self) {
        while let Some((sent, thread)) = self.links.next_returned(Direction::Write) {
            let (id, client) = (sent.id, &mut self.clients[sent.id]);
            client.link = sent.state;
            if let Ok(count @ 1..) = sent.outcome {
                self.stats.of_io_thread(thread).writes += 1;
                client.output.consume(count);
                // It may never be empty, if more is always added while it is being sent.
                client.output.compact();
            }
            self.after_write(id, sent.outcome);
            self.end_loan(id, thread);
            let client = &self.clients[id];
            let is_to_read = client.link.is_readable && !client.has(ClientFlags::UNREAD);
            if is_to_read || client.input.is_some() {
                self.clients.queue_to_serve(id);
            }
        }
    }

    #[inline]
    fn end_loan(&mut self, id: ClientId, thread: usize) {
        let client = &mut self.clients[id];
        client.flags.remove(ClientFlags::LENT);
        client.sharing.thread = thread as u8;
        let (missed, token) = (mem::take(&mut client.sharing.missed), Source::Client(id).token());
        for (was_missed, event) in [
            (missed.is_readable, Event::Readable(token)),
            (missed.is_closing, Event::Closing(token)),
            (missed.is_writable, Event::Writable(token)),
        ] {
            if was_missed {
                self.clients.notice(id, event, self.links);
            }
        }
    }

    /// Takes back every link, and lends none until [`Links::resume_lending`].
    pub(crate) fn suspend_lending(&mut self, requires_login: bool) {
        self.links.suspend_lending();
        self.take_returned_writes();
        let mut read = Vec::new();
        while self.links.has_lent() {
            self.take_returned_reads(requires_login, &mut read);
        }
        read.into_iter().for_each(|id| self.clients.queue_to_serve(id));
    }
}
