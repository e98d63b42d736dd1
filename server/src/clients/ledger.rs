//! The running count of what clients hold.
//!
//! It serves two ends. Eviction leaves this memory out, so that no key goes for it. And
//! `maxmemory-clients` bounds the part of it that belongs to clients which may be closed. It is
//! kept only while `maxmemory` or that bound is set.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use resp::Reply;
use zmalloc::of_allocation;

use super::{Client, ClientClass, ClientFlags, ClientId};

/// A client's output, as it was last seen.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Output {
    pub(super) len: usize,
    pub(super) own_bytes: usize,
    /// Big values and messages, which are not copied into it.
    pub(super) shared_bytes: usize,
}

impl Output {
    #[inline]
    pub(super) fn of(reply: &Reply) -> Self {
        let (capacity, shared_bytes) = (reply.capacity(), reply.shared_bytes());
        let own_bytes = reply.memory_usage() - shared_bytes - capacity + of_allocation(capacity);
        Self { len: reply.len(), own_bytes, shared_bytes }
    }

    #[inline]
    pub(super) fn bytes(self) -> usize {
        self.own_bytes + self.shared_bytes
    }
}

/// What the ledger has counted for one client.
#[derive(Debug, Default)]
pub(super) struct Account {
    pub(super) output: Output,
    /// The addresses of the shared strings in its output, in order.
    shared: VecDeque<usize>,
    /// Its parts of the ledger's sums of the same names.
    own_bytes: usize,
    pub(super) bounded_bytes: usize,
    bounded_shared_bytes: usize,
}

/// The client that holds the most of something, as far as is known.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Largest {
    pub(super) id: Option<ClientId>,
    pub(super) bytes: usize,
}

impl Largest {
    /// Returns whether the largest has shrunk, so that another may be larger.
    #[inline]
    pub(super) fn note(&mut self, id: ClientId, bytes: usize) -> bool {
        let has_shrunk = self.id == Some(id) && bytes < self.bytes;
        if has_shrunk || bytes > self.bytes {
            *self = Self { id: Some(id), bytes };
        }
        has_shrunk
    }
}

#[derive(Debug)]
struct SharedString {
    bytes: usize,
    /// How many times it waits in some output.
    uses: usize,
}

#[derive(Debug, Default)]
pub(super) struct Ledger {
    pub(super) is_kept: bool,
    /// `maxmemory-clients`, if that is a size.
    pub(super) fixed_limit: Option<usize>,
    /// What all clients hold, apart from shared strings and their parts of the shared tables.
    own_bytes: usize,
    /// All that the clients which may be closed hold. A shared string counts each time it is used.
    pub(super) bounded_bytes: usize,
    bounded_shared_bytes: usize,
    /// The shared strings by address, and their memory, in which each counts once.
    shared: HashMap<usize, SharedString>,
    shared_bytes: usize,
    pub(super) largest_request: Largest,
    pub(super) largest_reply: Largest,
    pub(super) has_largest_shrunk: bool,
}

impl Client {
    /// Whether `maxmemory-clients` applies to it.
    #[inline]
    pub(super) fn is_bounded(&self) -> bool {
        matches!(self.class(), ClientClass::Normal | ClientClass::PubSub)
            && !self.has(ClientFlags::NO_EVICT | ClientFlags::CLOSED)
            && self.connection.is_some()
    }
}

impl Ledger {
    /// What is allocated for clients. A value counts for as long as it is being sent, since its key
    /// may be deleted meanwhile.
    #[inline]
    pub(super) fn allocated_bytes(&self) -> usize {
        self.own_bytes + self.shared_bytes
    }

    /// The memory of the clients that may be closed, with each shared string counted once.
    #[inline]
    pub(super) fn bounded_allocated_bytes(&self) -> usize {
        self.bounded_bytes - self.bounded_shared_bytes
            + self.shared_bytes.min(self.bounded_shared_bytes)
    }

    /// Takes note of a client's output. Since the last call it has been added to or sent, not both.
    #[inline]
    pub(super) fn count_output(&mut self, account: &mut Account, output: &Reply) {
        account.output = Output::of(output);
        if account.shared.len() != output.shared_count() {
            self.count_shared(account, output);
        }
    }

    fn count_shared(&mut self, account: &mut Account, output: &Reply) {
        let sent = account.shared.len().saturating_sub(output.shared_count());
        for address in account.shared.drain(..sent) {
            let Entry::Occupied(mut entry) = self.shared.entry(address) else { continue };
            entry.get_mut().uses -= 1;
            if entry.get().uses == 0 {
                self.shared_bytes -= entry.remove().bytes;
            }
        }
        let old_count = account.shared.len();
        for range in output.shared_ranges().rev().take(output.shared_count() - old_count) {
            let string = self.shared.entry(range.start).or_insert_with(|| {
                let bytes = of_allocation(range.len());
                self.shared_bytes += bytes;
                SharedString { bytes, uses: 0 }
            });
            string.uses += 1;
            account.shared.push_back(range.start);
        }
        // They were added from the last to the first.
        let new_count = account.shared.len() - old_count;
        for index in 0..new_count / 2 {
            account.shared.swap(old_count + index, old_count + new_count - 1 - index);
        }
        if account.shared.is_empty() {
            account.shared.shrink_to(16);
        }
        if self.shared.is_empty() {
            self.shared.shrink_to(64);
        }
    }

    /// Brings a client's account up to date, with its output as it was last noted.
    #[inline]
    pub(super) fn count(&mut self, id: ClientId, client: &mut Client) {
        let (output, request_bytes) = (client.account.output, client.request_bytes());
        let held = output.own_bytes + request_bytes + client.state_bytes();
        let own_bytes = held + client.tls_bytes();
        if !client.is_bounded() {
            self.enter(&mut client.account, own_bytes, 0, 0);
            return self.note_transfers(id, 0, 0);
        }
        let all = size_of::<Client>() + held + output.shared_bytes + client.table_bytes();
        self.enter(&mut client.account, own_bytes, all, output.shared_bytes);
        let arriving_bytes = if client.may_take_turn() { request_bytes } else { 0 };
        self.note_transfers(id, arriving_bytes, client.longest_reply_bytes());
    }

    /// Takes a client out of all the sums.
    pub(super) fn close_account(&mut self, id: ClientId, account: &mut Account) {
        self.count_output(account, &Reply::new());
        self.enter(account, 0, 0, 0);
        self.note_transfers(id, 0, 0);
    }

    #[inline]
    fn enter(&mut self, account: &mut Account, own: usize, bounded: usize, bounded_shared: usize) {
        let replace = |sum: &mut usize, part: &mut usize, new: usize| {
            *sum = *sum - std::mem::replace(part, new) + new;
        };
        replace(&mut self.own_bytes, &mut account.own_bytes, own);
        replace(&mut self.bounded_bytes, &mut account.bounded_bytes, bounded);
        replace(&mut self.bounded_shared_bytes, &mut account.bounded_shared_bytes, bounded_shared);
    }

    #[inline]
    fn note_transfers(&mut self, id: ClientId, request_bytes: usize, reply_bytes: usize) {
        self.has_largest_shrunk |= self.largest_request.note(id, request_bytes);
        self.has_largest_shrunk |= self.largest_reply.note(id, reply_bytes);
    }
}
