//! All the clients, and the queues of those that need something done.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Index, IndexMut};

use config::OutputLimits;
use multi::Watches;
use networking::OutputLimit;
use resp::Reply;
use zmalloc::Metered;

use super::blocking::Blocking;
use super::gate::Gate;
use super::ledger::Ledger;
use super::pacing::Pacing;
use super::upkeep::Upkeep;
use super::{Client, ClientClass, ClientFlags, ClientId};
use crate::network::{Connection, Links};

/// Why a client was closed, where that is to be logged and counted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Closure {
    Ordinary,
    OutputLimit,
    /// To keep to `maxmemory-clients`.
    Evicted,
}

#[derive(Default)]
pub(crate) struct Clients {
    slots: Vec<Option<Client>>,
    free_slots: Vec<usize>,
    /// The clients that have a link, by number.
    linked: BTreeMap<u64, ClientId>,
    last_number: u64,
    to_serve: VecDeque<ClientId>,
    to_write: VecDeque<ClientId>,
    to_free: Vec<(ClientId, Closure)>,
    pub(super) limits: OutputLimits,
    /// The client of the outermost command that is running, or that ran last.
    caller: Option<ClientId>,
    /// The uptime, as of this turn.
    pub(super) now_ms: i64,
    pub(super) gate: Gate,
    pub(super) blocking: Blocking,
    pub(super) watches: Metered<Watches<ClientId>>,
    pub(super) ledger: Ledger,
    pub(super) pacing: Pacing,
    pub(super) upkeep: Upkeep,
    /// `DEBUG REPLY-COPY-AVOIDANCE 0`.
    pub(crate) replies_copy_all: bool,
}

impl Clients {
    pub(crate) fn set_now_ms(&mut self, uptime_ms: i64) {
        self.now_ms = uptime_ms;
    }

    pub(crate) fn caller(&self) -> Option<ClientId> {
        self.caller
    }

    #[inline]
    pub(crate) fn set_caller(&mut self, id: ClientId) {
        self.caller = Some(id);
    }

    /// The client on whose behalf `id` acts: for a script's, the one that started the script.
    #[inline]
    pub(crate) fn origin_of(&self, id: ClientId) -> ClientId {
        self.caller.filter(|_| self[id].has(ClientFlags::SCRIPT)).unwrap_or(id)
    }

    /// Adds a client without a link. It is not listed or counted, and its caller holds its replies.
    #[doc(alias("createFakeClient", "createAOFClient", "fake client", "pseudo client"))]
    pub(crate) fn add_internal(&mut self, flags: ClientFlags) -> ClientId {
        self.add(None, flags)
    }

    #[doc(alias = "createClient")]
    pub(super) fn add(&mut self, connection: Option<Connection>, flags: ClientFlags) -> ClientId {
        let id = ClientId(self.free_slots.pop().unwrap_or(self.slots.len()));
        if id.0 == self.slots.len() {
            self.slots.push(None);
        }
        self.last_number += 1;
        if connection.is_some() {
            self.linked.insert(self.last_number, id);
        }
        let (number, created_ms) = (self.last_number, self.now_ms);
        self.slots[id.0] = Some(Client {
            number,
            connection,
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
        self.caller.take_if(|caller| *caller == id);
        self.ledger.close_account(id, &mut client.account);
        self.linked.remove(&client.number);
        self.to_free.retain(|&(other, _)| other != id);
        self.free_slots.push(id.0);
        Some(client)
    }

    #[inline]
    pub(crate) fn get(&self, id: ClientId) -> Option<&Client> {
        self.slots.get(id.0)?.as_ref()
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.slots.get_mut(id.0)?.as_mut()
    }

    /// Whether there is such a client, and its next request may run.
    #[inline]
    pub(crate) fn can_go_on(&self, id: ClientId) -> bool {
        matches!(self.slots.get(id.0), Some(Some(client)) if client.can_go_on())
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

    /// The same clients, and quicker to go through.
    pub(crate) fn in_any_order(&self) -> impl Iterator<Item = &Client> {
        let all = self.slots.iter().flatten();
        all.filter(|client| client.connection.is_some() && !client.has(ClientFlags::CLOSED))
    }

    /// Writes to a client other than in reply to its running command: what is sent to a running
    /// client follows that command's reply.
    pub(crate) fn send(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) {
        let client = &mut self[id];
        let is_open = !client.has(ClientFlags::CLOSED | ClientFlags::CLOSE_AFTER_REPLY);
        if is_open && client.connection.is_some() {
            write(&mut client.output);
            client.output.split_if_big();
            let waiting = client.output.len();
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
            ClientClass::Normal | ClientClass::Primary | ClientClass::Migration => {
                &self.limits.normal
            }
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
        self.close_for(id, Closure::OutputLimit);
    }

    /// Closes a client without sending what waits for it.
    pub(crate) fn close(&mut self, id: ClientId) {
        self.close_for(id, Closure::Ordinary);
    }

    pub(super) fn close_for(&mut self, id: ClientId, closure: Closure) {
        if self.mark(id, ClientFlags::CLOSED) {
            self.to_free.push((id, closure));
        }
    }

    pub(crate) fn close_after_reply(&mut self, id: ClientId) {
        self.mark(id, ClientFlags::CLOSE_AFTER_REPLY);
        self.queue_to_write(id);
    }

    /// Closes a client on the order of `caller`, who still gets its reply if it is the same.
    pub(crate) fn dismiss(&mut self, id: ClientId, caller: Option<ClientId>, links: &mut Links) {
        if Some(id) == caller {
            return self.close_after_reply(id);
        }
        self.close(id);
        // The other end learns of it now, even if the caller's transaction goes on for long.
        links.hang_up(id);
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
        let Some(client) = self.get_mut(id) else { return false };
        let was_clear = !client.has(flag);
        client.flags.insert(flag);
        was_clear
    }

    /// How many clients are queued to be served.
    #[inline]
    pub(crate) fn count_to_serve(&self) -> usize {
        self.to_serve.len()
    }

    /// How many clients are queued to be written to.
    #[inline]
    pub(crate) fn count_to_write(&self) -> usize {
        self.to_write.len()
    }

    /// The next client in the queue, unless it is gone or running.
    #[inline]
    pub(super) fn next_to_serve(&mut self) -> Option<ClientId> {
        let id = self.to_serve.pop_front()?;
        self.unqueue(id, ClientFlags::QUEUED_TO_SERVE)
    }

    /// The next client in the queue, unless it is gone or running.
    #[inline]
    pub(super) fn next_to_write(&mut self) -> Option<ClientId> {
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

    /// A closed client that can be freed now, and why it was closed.
    #[inline]
    pub(crate) fn next_to_free(&mut self) -> Option<(ClientId, Closure)> {
        let position =
            self.to_free.iter().rposition(|&(id, _)| !self[id].has(ClientFlags::RUNNING))?;
        Some(self.to_free.swap_remove(position))
    }

    /// Moves what has been sent to a running client into its reply.
    #[inline]
    pub(crate) fn take_sent(&mut self, id: ClientId, reply: &mut Reply) {
        let output = &mut self[id].output;
        if !output.is_empty() {
            reply.append(output);
        }
    }

    /// Moves a client's output out, for its commands to write to while their handlers have the whole
    /// server. What is sent to the client meanwhile gathers in its place, for [`Self::take_sent`].
    #[inline]
    pub(crate) fn begin_run(&mut self, id: ClientId) -> Reply {
        let copies_all = self.replies_copy_all;
        let client = &mut self[id];
        debug_assert!(!client.has(ClientFlags::LENT), "a thread may be sending its output");
        client.flags.insert(ClientFlags::RUNNING);
        client.output.set_copies_all(copies_all);
        let empty = Reply::with_protocol(client.protocol());
        std::mem::replace(&mut client.output, empty)
    }

    /// Adds what was sent to a client while its command ran, and holds it to its output limit.
    #[inline(always)]
    pub(crate) fn finish_reply(&mut self, id: ClientId, reply: &mut Reply) {
        self.take_sent(id, reply);
        reply.split_if_big();
        let limit = self.limit_for(self[id].class());
        if limit.hard_bytes | limit.soft_bytes > 0 {
            self.enforce_output_limit(id, reply.len());
        }
    }

    /// Gives the output back, and has it written.
    #[inline]
    pub(crate) fn end_run(&mut self, id: ClientId, mut reply: Reply) {
        self.finish_reply(id, &mut reply);
        if self.is_counting() {
            self.count_with_output(id, Some(&reply));
        }
        let client = &mut self[id];
        client.flags.remove(ClientFlags::RUNNING);
        client.output = reply;
        if client.link.is_readable && !client.has(ClientFlags::UNREAD) {
            self.queue_to_serve(id);
        }
        self.queue_to_write(id);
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

    /// The same, with the output of a running client, which is moved out.
    pub(crate) fn count_with_output(&mut self, id: ClientId, running_output: Option<&Reply>) {
        let Some(client) = &mut self.slots[id.0] else { return };
        let before = client.account.output;
        if let Some(output) = running_output {
            self.ledger.count_output(&mut client.account, output);
            client.pace.note_reply(before, client.account.output);
        } else if client.connection.is_some() && !client.has(ClientFlags::RUNNING) {
            self.ledger.count_output(&mut client.account, &client.output);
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
