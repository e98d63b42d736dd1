//! All the clients, and the queues of those that need something done.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Index, IndexMut};

use ae::Event;
use networking::{Link, OutputLimit};
use resp::Reply;

use super::ledger::Ledger;
use super::{Client, ClientClass, ClientFlags};
use crate::clock::Clock;
use config::OutputLimits;

/// A client's place in the registry, and its link's token. A later client may get the same one, so
/// whatever keeps an id must drop it in `Server::free_client`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClientId(pub(crate) usize);

#[derive(Default)]
pub(crate) struct Clients {
    slots: Vec<Option<Client>>,
    free_slots: Vec<usize>,
    /// The clients that have a link, by number.
    linked: BTreeMap<u64, ClientId>,
    last_number: u64,
    to_serve: VecDeque<ClientId>,
    to_write: VecDeque<ClientId>,
    /// Closed clients, and whether each passed its output limit.
    to_free: Vec<(ClientId, bool)>,
    limits: OutputLimits,
    pub(super) ledger: Ledger,
    /// The uptime, as of this turn.
    pub(super) now_ms: i64,
}

impl Clients {
    pub(crate) fn set_output_limits(&mut self, limits: OutputLimits) {
        self.limits = limits;
    }

    pub(crate) fn set_now_ms(&mut self, uptime_ms: i64) {
        self.now_ms = uptime_ms;
    }

    /// Adds a client. One without a link is not listed or counted, and its caller holds its replies.
    pub(crate) fn add(&mut self, link: Option<Link>, flags: ClientFlags) -> ClientId {
        let id = ClientId(self.free_slots.pop().unwrap_or(self.slots.len()));
        if id.0 == self.slots.len() {
            self.slots.push(None);
        }
        self.last_number += 1;
        if link.is_some() {
            self.linked.insert(self.last_number, id);
        }
        let (number, created_ms) = (self.last_number, self.now_ms);
        self.slots[id.0] = Some(Client {
            number,
            link,
            flags,
            created_ms,
            last_active_ms: created_ms,
            ..Client::default()
        });
        self.count_memory(id);
        id
    }

    /// Only for `Server::free_client`.
    pub(crate) fn remove(&mut self, id: ClientId) -> Option<Client> {
        let mut client = self.slots[id.0].take()?;
        self.ledger.close_account(id, &mut client.account);
        self.linked.remove(&client.number);
        self.to_free.retain(|&(other, _)| other != id);
        self.free_slots.push(id.0);
        Some(client)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.slots.get_mut(id.0)?.as_mut()
    }

    /// The open client that `CLIENT ID` calls `number`.
    pub(crate) fn by_number(&self, number: u64) -> Option<ClientId> {
        self.linked.get(&number).copied().filter(|&id| !self[id].has(ClientFlags::CLOSED))
    }

    /// How many clients have a link.
    pub(crate) fn len(&self) -> usize {
        self.linked.len()
    }

    /// The open clients that have a link, oldest first, from `number` on.
    pub(crate) fn iter_from(&self, number: u64) -> impl Iterator<Item = (ClientId, &Client)> {
        let all = self.linked.range(number..).map(|(_, &id)| (id, &self[id]));
        all.filter(|(_, client)| !client.has(ClientFlags::CLOSED))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (ClientId, &Client)> {
        self.iter_from(0)
    }

    /// Writes to a client other than in reply to its running command: what is sent to a running
    /// client follows that command's reply.
    pub(crate) fn send(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) {
        let client = &mut self[id];
        let is_open = !client.has(ClientFlags::CLOSED | ClientFlags::CLOSE_AFTER_REPLY);
        if let Some(link) = client.link.as_mut().filter(|_| is_open) {
            write(link.output_mut());
            link.output_mut().set_aside_if_big();
            let waiting = link.output().len();
            self.enforce_output_limit(id, waiting);
            self.queue_to_write(id);
            self.count_memory(id);
        }
    }

    /// The hard limit for a client; 0 for none.
    #[inline]
    pub(crate) fn hard_output_limit(&self, id: ClientId) -> u64 {
        self.limit_for(self[id].class()).hard_bytes
    }

    #[inline]
    fn limit_for(&self, class: ClientClass) -> &config::OutputLimit {
        match class {
            ClientClass::Normal | ClientClass::Primary => &self.limits.normal,
            ClientClass::Replica => &self.limits.replica,
            ClientClass::PubSub => &self.limits.pubsub,
        }
    }

    /// Closes the client if `waiting` bytes are too many for it.
    #[inline]
    pub(crate) fn enforce_output_limit(&mut self, id: ClientId, waiting: usize) {
        let (limit, now_ms) = (self.limit_for(self[id].class()), self.now_ms);
        let limit = OutputLimit::new(limit.hard_bytes, limit.soft_bytes, limit.soft_seconds);
        if limit != OutputLimit::default()
            && limit.is_exceeded(waiting, now_ms.max(0) as u64, &mut self[id].overrun)
        {
            self.close_for_output(id);
        }
    }

    pub(crate) fn close_for_output(&mut self, id: ClientId) {
        if self.mark(id, ClientFlags::CLOSED) {
            self.to_free.push((id, true));
        }
    }

    /// Closes a client without sending what waits for it.
    pub(crate) fn close(&mut self, id: ClientId) {
        if self.mark(id, ClientFlags::CLOSED) {
            self.to_free.push((id, false));
        }
    }

    pub(crate) fn close_after_reply(&mut self, id: ClientId) {
        self.mark(id, ClientFlags::CLOSE_AFTER_REPLY);
        self.queue_to_write(id);
    }

    /// Closes a client on the order of `caller`, who still gets its reply if it is the same.
    pub(crate) fn dismiss(&mut self, id: ClientId, caller: Option<ClientId>) {
        if Some(id) == caller {
            return self.close_after_reply(id);
        }
        self.close(id);
        // The other end learns of it now, even if the caller's transaction goes on for long.
        let _ = self[id].link.as_mut().map(|link| link.stream_mut().shutdown());
    }

    /// Has the client's link read, and its waiting requests run.
    #[inline]
    pub(crate) fn queue_to_serve(&mut self, id: ClientId) {
        if self.mark(id, ClientFlags::QUEUED_TO_SERVE) {
            self.to_serve.push_back(id);
        }
    }

    #[inline]
    pub(crate) fn queue_to_write(&mut self, id: ClientId) {
        if self.mark(id, ClientFlags::QUEUED_TO_WRITE) {
            self.to_write.push_back(id);
        }
    }

    /// Sets a flag, and returns whether it was clear.
    #[inline]
    fn mark(&mut self, id: ClientId, flag: ClientFlags) -> bool {
        self.get_mut(id)
            .filter(|client| !client.has(flag))
            .map(|client| client.flags.insert(flag))
            .is_some()
    }

    /// How many clients are queued to be served, and to be written to.
    #[inline]
    pub(crate) fn queue_lens(&self) -> (usize, usize) {
        (self.to_serve.len(), self.to_write.len())
    }

    /// The next client in the queue, unless it is gone or running.
    #[inline]
    pub(crate) fn next_to_serve(&mut self) -> Option<ClientId> {
        let id = self.to_serve.pop_front()?;
        self.unqueue(id, ClientFlags::QUEUED_TO_SERVE)
    }

    /// The next client in the queue, unless it is gone or running.
    #[inline]
    pub(crate) fn next_to_write(&mut self) -> Option<ClientId> {
        let id = self.to_write.pop_front()?;
        self.unqueue(id, ClientFlags::QUEUED_TO_WRITE)
    }

    /// A running client is queued again when its run ends.
    #[inline]
    fn unqueue(&mut self, id: ClientId, flag: ClientFlags) -> Option<ClientId> {
        // The entry may be that of an earlier client with this id.
        let client = self.get_mut(id).filter(|client| client.has(flag))?;
        client.flags.remove(flag);
        (!client.has(ClientFlags::CLOSED | ClientFlags::RUNNING)).then_some(id)
    }

    /// A closed client that can be freed now, and whether it passed its output limit.
    #[inline]
    pub(crate) fn next_to_free(&mut self) -> Option<(ClientId, bool)> {
        let position =
            self.to_free.iter().rposition(|&(id, _)| !self[id].has(ClientFlags::RUNNING))?;
        Some(self.to_free.swap_remove(position))
    }

    /// The client's line in `CLIENT LIST`.
    pub(crate) fn describe(&self, id: ClientId, clock: &Clock) -> String {
        self[id].describe(clock.uptime_ms())
    }

    /// The reactor has spoken of the client's link.
    #[inline]
    pub(crate) fn notice(&mut self, id: ClientId, event: Event) {
        let Some(link) = self.get_mut(id).and_then(|client| client.link.as_mut()) else {
            return;
        };
        let was_stalled = !link.is_writable();
        link.notice(event);
        match event {
            _ if link.stream().handshake_age().is_some() => {
                self.queue_to_serve(id);
                self.queue_to_write(id);
            }
            Event::Writable(_) if was_stalled => self.queue_to_write(id),
            Event::Writable(_) => {}
            _ => self.queue_to_serve(id),
        }
    }

    /// Moves what has been sent to a running client into its reply.
    #[inline]
    pub(crate) fn take_sent(&mut self, id: ClientId, reply: &mut Reply) {
        if let Some(link) = self[id].link.as_mut().filter(|link| !link.output().is_empty()) {
            reply.append(link.output_mut());
        }
    }

    /// Whether the memory of clients is being counted, as it is under `maxmemory` or
    /// `maxmemory-clients`.
    #[inline]
    pub(crate) fn is_counting(&self) -> bool {
        self.ledger.is_kept
    }

    /// Starts or stops that, and counts every client anew.
    pub(super) fn set_counting(&mut self, is_counting: bool) {
        self.ledger.is_kept = is_counting;
        for id in (0..self.slots.len()).map(ClientId) {
            match &mut self.slots[id.0] {
                Some(_) if is_counting => self.count_memory(id),
                Some(client) => self.ledger.close_account(id, &mut client.account),
                None => {}
            }
        }
    }

    /// Brings the count of what a client holds up to date.
    #[inline]
    pub(crate) fn count_memory(&mut self, id: ClientId) {
        if self.ledger.is_kept {
            self.count_with_output(id, None);
        }
    }

    /// The same, with the output of a running client, which is out of its link.
    pub(crate) fn count_with_output(&mut self, id: ClientId, running_output: Option<&Reply>) {
        let Some(client) = &mut self.slots[id.0] else { return };
        let before = client.account.output;
        if let Some(output) = running_output {
            self.ledger.count_output(&mut client.account, output);
            client.pace.note_reply(before, client.account.output);
        } else if let Some(link) = &client.link
            && !client.has(ClientFlags::RUNNING)
        {
            self.ledger.count_output(&mut client.account, link.output());
            client.pace.note_sending(before, client.account.output, self.now_ms);
        }
        self.ledger.count(id, client);
    }

    /// What is allocated for all clients, apart from the tables that they share.
    #[inline]
    pub(crate) fn allocated_bytes(&self) -> usize {
        // A B-tree's nodes are at least half full.
        let index = 2 * self.linked.len() * size_of::<(u64, ClientId)>();
        let queues =
            self.to_serve.capacity() + self.to_write.capacity() + self.free_slots.capacity();
        self.ledger.allocated_bytes()
            + self.slots.capacity() * size_of::<Option<Client>>()
            + index
            + queues * size_of::<ClientId>()
    }

    /// The open clients that have a link and that `is_wanted` accepts, oldest first.
    pub(crate) fn matching(&self, is_wanted: impl Fn(&Client) -> bool) -> Vec<ClientId> {
        self.iter().filter(|(_, client)| is_wanted(client)).map(|(id, _)| id).collect()
    }
}

impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        self.slots[id.0].as_ref().expect("an id does not outlive its client")
    }
}

impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        self.slots[id.0].as_mut().expect("an id does not outlive its client")
    }
}
