//! `maxmemory-clients auto`: keeping clients to a bound by slowing them, and closing one only where
//! that cannot work.
//!
//! The bound is a tenth of `maxmemory`, and at least 64 MB. The largest request or pipeline and the
//! largest reply are not counted towards it, so that one big transfer always gets through.
//!
//! | When | What happens |
//! | --- | --- |
//! | 1 MB of a client's replies wait, more than it has sent for them | Its requests wait. They are still read, since it may read nothing until it has written them all. |
//! | Three quarters of the bound are in use: memory is *tight* | So do those of any client whose replies wait. Big requests and long pipelines are read one at a time, the largest first. |
//! | It is tight, and the biggest client has moved no byte for 5 s, or the request that others wait for has grown by less than 64 KB | That client is closed. |
//! | What cannot be slowed, such as messages, passes the bound | The client with the most of it is closed. |
//! | Unread replies, or one request or pipeline, pass the bound by `maxmemory` | The biggest client is closed. |

use std::cmp::Reverse;
use std::mem;

use super::ledger::Output;
use super::{Client, ClientFlags, ClientId, Clients, Reason};
use crate::network::Links;

const BOUND_MIN: usize = 64 << 20;
/// How much of a client's output may wait before its requests do, and the same if memory is tight.
const OUTPUT_MAX: usize = 1 << 20;
const TIGHT_OUTPUT_MAX: usize = 16 << 10;
/// How much input a client may have waiting before its socket is left unread, where that is safe.
const INPUT_MAX: usize = 1 << 20;
const TIGHT_INPUT_MAX: usize = 64 << 10;
/// The last quarter of the bound is for requests of up to this, so that they wait for no big one.
const MODEST_REQUEST_MAX: usize = 4 << 20;
/// A client that has taken no reply for so long may be unable to, until its own write has ended.
const TAKING_REPLIES_MS: i64 = 100;
/// How long the biggest client may move no byte while memory is tight.
const STALL_MS: i64 = 5000;
/// While it is tight, a turn runs no more requests once it has added this much.
const TIGHT_TURN_BYTES_MAX: usize = 8 << 20;
/// What a drained output buffer shrinks to while it is tight.
const TIGHT_OUTPUT_CAPACITY: usize = 1024;

/// How one client keeps up.
#[derive(Debug, Default)]
pub(super) struct Pace {
    /// The length of the requests whose replies wait.
    requested_len: usize,
    /// The memory of the longest reply since its output was last empty.
    longest_reply_bytes: usize,
    /// The uptime at which its socket last took some output.
    last_sent_ms: i64,
    /// It has been slowed or has hung up during a flush, and has not yet run all the requests that came meanwhile.
    has_backlog: bool,
}

impl Pace {
    #[inline]
    pub(super) fn note_reply(&mut self, before: Output, after: Output) {
        let growth = after.bytes().saturating_sub(before.bytes());
        self.longest_reply_bytes = self.longest_reply_bytes.max(growth);
    }

    #[inline]
    pub(super) fn note_sending(&mut self, before: Output, after: Output, now_ms: i64) {
        if after.len < before.len {
            self.last_sent_ms = now_ms;
        }
        if after.len == 0 {
            self.longest_reply_bytes = 0;
        }
        self.requested_len = self.requested_len.min(after.len);
    }
}

impl Client {
    /// Whether reading on from it brings its input nearer to being run, so that it may be the one
    /// that is read while memory is tight.
    #[inline]
    pub(super) fn may_take_turn(&self) -> bool {
        self.blocked
            .as_ref()
            .is_none_or(|blocked| matches!(blocked.reason, Reason::Postponed | Reason::Freeing(_)))
    }

    /// The length of its input and of its transaction.
    fn requests_len(&self) -> usize {
        self.input_size().len + self.transaction_bytes()
    }

    #[inline]
    pub(super) fn longest_reply_bytes(&self) -> usize {
        self.pace.longest_reply_bytes.min(self.account.output.bytes())
    }

    /// The memory of its output, if its socket is full. Otherwise it is we who have yet to write.
    fn stalled_output_bytes(&self) -> usize {
        if self.link.is_stalled { self.account.output.bytes() } else { 0 }
    }

    /// What it holds by its own doing.
    fn answerable_bytes(&self) -> usize {
        self.account.bounded_bytes + self.stalled_output_bytes() - self.account.output.bytes()
    }

    /// That, without its input and its transaction, which stop growing when it is not read.
    fn bytes_apart_from_requests(&self) -> usize {
        self.answerable_bytes().saturating_sub(self.request_bytes())
    }

    /// The part of that which goes on growing, or stays, however much it is slowed.
    fn unslowable_bytes(&self) -> usize {
        self.stalled_output_bytes().saturating_sub(self.longest_reply_bytes())
            + self.state_bytes()
            + self.table_bytes()
    }

    /// Whether it moves no bytes only because the server does not let it.
    fn is_waiting_for_us(&self) -> bool {
        match &self.blocked {
            Some(blocked) => matches!(blocked.reason, Reason::Postponed | Reason::Freeing(_)),
            None => self.link.is_readable,
        }
    }
}

/// How far the request that others wait for had come at some time.
#[derive(Debug, Clone, Copy)]
struct Turn {
    id: ClientId,
    requests_len: usize,
    since_ms: i64,
}

#[derive(Debug, Default)]
pub(super) struct Pacing {
    /// 0 while clients are not paced.
    bound: usize,
    maxmemory: usize,
    /// The clients that have been left unread. Some may have gone since.
    unread: Vec<ClientId>,
    turn: Option<Turn>,
    /// As of the end of the last turn.
    was_tight: bool,
    turn_start_bytes: usize,
    /// The least memory of clients since they were last reviewed.
    reviewed_bytes: usize,
}

impl Pacing {
    pub(super) fn was_tight(&self) -> bool {
        self.was_tight
    }
}

impl Clients {
    /// A `maxmemory` of 0 turns pacing off.
    pub(super) fn set_pacing(&mut self, maxmemory: usize) {
        let bound = if maxmemory > 0 { (maxmemory / 10).max(BOUND_MIN) } else { 0 };
        self.pacing.maxmemory = maxmemory;
        if mem::replace(&mut self.pacing.bound, bound) != bound {
            self.pacing.was_tight = false;
            self.resume_clients();
        }
    }

    #[inline]
    fn is_paced(&self, id: ClientId) -> bool {
        self.pacing.bound > 0 && self[id].is_bounded()
    }

    /// The memory that counts towards the bound.
    #[inline]
    fn paced_bytes(&self) -> usize {
        let ledger = &self.ledger;
        let exempt = ledger.largest_request.bytes + ledger.largest_reply.bytes;
        ledger.bounded_allocated_bytes().saturating_sub(exempt)
    }

    #[inline]
    pub(super) fn is_tight(&self) -> bool {
        self.pacing.bound > 0 && self.paced_bytes() > self.pacing.bound / 4 * 3
    }

    /// Whether a client's requests must wait for the next turn, so that replies can leave first.
    #[inline]
    pub(crate) fn must_wait_for_next_turn(&self, id: ClientId) -> bool {
        let end = self.pacing.turn_start_bytes + TIGHT_TURN_BYTES_MAX;
        self.is_tight() && self.ledger.bounded_allocated_bytes() > end && self.is_paced(id)
    }

    #[inline]
    fn is_behind(&self, id: ClientId) -> bool {
        let client = &self[id];
        let waiting = client.account.output.len;
        // Where the replies are the shorter, to keep the requests would take more memory.
        let has_too_much = waiting >= OUTPUT_MAX && waiting > client.pace.requested_len;
        waiting >= TIGHT_OUTPUT_MAX && (has_too_much || self.is_tight()) && self.is_paced(id)
    }

    /// To be called after each request.
    #[inline]
    pub(super) fn slow_if_behind(&mut self, id: ClientId, request_len: usize) {
        self[id].pace.requested_len += request_len;
        if self.is_behind(id) || self.must_wait_for_next_turn(id) {
            let client = &mut self[id];
            client.flags.insert(ClientFlags::SLOWED);
            client.pace.has_backlog = true;
        }
    }

    pub(super) fn resume_if_caught_up(&mut self, id: ClientId) {
        if !self.is_behind(id) {
            self[id].flags.remove(ClientFlags::SLOWED);
            self.queue_to_serve(id);
        }
    }

    /// To be called when a client has no whole request left.
    #[inline]
    pub(crate) fn note_end_of_backlog(&mut self, id: ClientId) {
        let client = &mut self[id];
        if mem::take(&mut client.pace.has_backlog) {
            client.flags.remove(ClientFlags::UNREAD);
        }
    }

    /// A client has hung up. If it was slowed or waits for a flush, what it has sent runs all the
    /// same, but there is nobody to take the replies. Returns whether anything is to run.
    pub(super) fn run_rest_without_replies(&mut self, id: ClientId) -> bool {
        let client = &mut self[id];
        // A pop must not be served to a client that has gone, and no wait may last for ever.
        let will_go_on = client.blocked.as_ref().is_none_or(|blocked| match blocked.reason {
            Reason::Postponed | Reason::Freeing(_) => true,
            Reason::Acknowledgements(_) => blocked.deadline_ms.is_some(),
            Reason::Keys(_) | Reason::Arrival(_) | Reason::Shutdown => false,
        });
        client.pace.has_backlog |=
            client.blocked.as_ref().is_some_and(|it| matches!(it.reason, Reason::Freeing(_)));
        let has_rest = client.pace.has_backlog
            && client.input_size().len > 0
            && will_go_on
            && !client.has(ClientFlags::CLOSE_AFTER_REPLY | ClientFlags::REPLICA);
        if !has_rest {
            return false;
        }
        client.output.clear();
        client.flags = (client.flags - ClientFlags::SLOWED) | ClientFlags::REPLY_OFF;
        if client.blocked.is_none() {
            self.queue_to_serve(id);
        }
        self.count_memory(id);
        true
    }

    /// Closes a client's connection. The requests that slowing has held back run first.
    pub(super) fn close_after_backlog(&mut self, id: ClientId, links: &mut Links) {
        if !self.run_rest_without_replies(id) {
            self.close(id);
        } else {
            // The next read finds the end, and closes the client.
            links.hang_up(id);
        }
    }

    /// Whether to read from a client now. If not, it is asked again later.
    #[inline]
    pub(super) fn admit_read(&mut self, id: ClientId) -> bool {
        if self.pacing.bound == 0 {
            return true;
        }
        if self[id].link.is_closing && self.run_rest_without_replies(id) {
            return false;
        }
        let may_read = self.may_read(id);
        if !may_read && !self[id].has(ClientFlags::UNREAD) {
            self.pacing.unread.push(id);
        }
        self[id].flags.set(ClientFlags::UNREAD, !may_read);
        may_read
    }

    fn may_read(&self, id: ClientId) -> bool {
        let client = &self[id];
        if !client.link.is_readable || client.link.is_closing || !client.is_bounded() {
            return true;
        }
        let input_len = client.input.as_ref().map_or(0, |input| input.len());
        if client.pace.has_backlog && input_len >= INPUT_MAX {
            let is_taking_replies = self.now_ms - client.pace.last_sent_ms < TAKING_REPLIES_MS;
            if is_taking_replies || !client.has(ClientFlags::SLOWED) {
                return false;
            }
        }
        let requests_len = client.requests_len();
        let is_modest = requests_len < MODEST_REQUEST_MAX && !client.pace.has_backlog;
        requests_len < TIGHT_INPUT_MAX
            || !self.is_tight()
            || (is_modest && self.paced_bytes() < self.pacing.bound)
            || (client.may_take_turn() && self.ledger.largest_request.id == Some(id))
    }

    /// Gives back a drained buffer if the memory of clients is short.
    #[inline]
    pub(super) fn trim_output_if_short(&mut self, id: ClientId) {
        if self.pacing.was_tight {
            self[id].output.shrink_to(TIGHT_OUTPUT_CAPACITY);
        }
    }

    /// To be called at the end of a turn, when the sockets have taken what they can.
    #[inline]
    pub(crate) fn finish_pacing_turn(&mut self) {
        if self.pacing.bound == 0 {
            return;
        }
        let (is_tight, bytes) = (self.is_tight(), self.ledger.bounded_allocated_bytes());
        let has_largest_shrunk = mem::take(&mut self.ledger.has_largest_shrunk);
        self.pacing.reviewed_bytes = self.pacing.reviewed_bytes.min(bytes);
        let has_grown = bytes > self.pacing.bound.max(self.pacing.reviewed_bytes + (1 << 20));
        if is_tight != self.pacing.was_tight || (is_tight && has_largest_shrunk) || has_grown {
            self.review_clients();
        }
        self.pacing.turn_start_bytes = self.ledger.bounded_allocated_bytes();
    }

    /// The cron's part: time alone can end a wait, or show that a client is stuck.
    pub(crate) fn check_on_paced_clients(&mut self) {
        if self.is_tight() {
            self.review_clients();
        } else {
            self.pacing.turn = None;
            self.read_unread_clients();
        }
    }

    /// Looks at every client, closes those that must go, and lets the others try again.
    #[cold]
    fn review_clients(&mut self) {
        self.set_counting(true);
        let ceiling = self.pacing.bound.saturating_add(self.pacing.maxmemory);
        let largest_request = self.ledger.largest_request;
        if let Some(id) = largest_request.id.filter(|_| largest_request.bytes > ceiling) {
            self.evict_client(id);
        }
        self.evict_down_to(self.pacing.bound, Client::unslowable_bytes);
        self.evict_down_to(ceiling, Client::bytes_apart_from_requests);
        self.evict_stuck_clients();
        self.evict_trickling_client();
        self.ledger.has_largest_shrunk = false;
        self.pacing.was_tight = self.is_tight();
        self.pacing.reviewed_bytes = self.ledger.bounded_allocated_bytes();
        self.resume_clients();
    }

    /// The clients that may be closed, with their weights, the heaviest first.
    fn rank_clients(&self, weigh: fn(&Client) -> usize) -> Vec<(ClientId, usize)> {
        let bounded = self.iter().filter(|(_, client)| client.is_bounded());
        let mut ranking: Vec<_> = bounded.map(|(id, client)| (id, weigh(client))).collect();
        ranking.sort_unstable_by_key(|&(_, weight)| Reverse(weight));
        ranking
    }

    /// Closes the heaviest clients until their weights, or else their real memory, are within `limit`.
    fn evict_down_to(&mut self, limit: usize, weigh: fn(&Client) -> usize) {
        if self.paced_bytes() <= limit {
            return;
        }
        let ranking = self.rank_clients(weigh);
        let mut total: usize = ranking.iter().map(|&(_, weight)| weight).sum();
        for (id, weight) in ranking {
            if total <= limit || self.paced_bytes() <= limit {
                break;
            }
            self.evict_client(id);
            total -= weight;
        }
    }

    fn evict_stuck_clients(&mut self) {
        if !self.is_tight() {
            return;
        }
        // A much smaller client than one that stays is not the cause.
        let mut weight_min = TIGHT_INPUT_MAX;
        for (id, weight) in self.rank_clients(Client::answerable_bytes) {
            if weight < weight_min || !self.is_tight() {
                break;
            }
            let client = &self[id];
            let is_stalled = self.now_ms - client.last_active_ms > STALL_MS;
            if is_stalled && !client.is_waiting_for_us() {
                self.evict_client(id);
            } else if self.ledger.largest_reply.id != Some(id) {
                weight_min = weight_min.max(weight / 2);
            }
        }
    }

    /// Closes the client whose request others are waiting for, if that hardly grows.
    fn evict_trickling_client(&mut self) {
        let last = self.pacing.turn.take();
        let Some(id) = self.ledger.largest_request.id else { return };
        let client = &self[id];
        let is_awaited = self.is_tight() && self.pacing.unread.iter().any(|&other| other != id);
        if !is_awaited || client.pace.has_backlog || client.blocked.is_some() {
            return;
        }
        let now = Turn { id, requests_len: client.requests_len(), since_ms: self.now_ms };
        let is_no_further = |last: &Turn| {
            last.id == id && last.requests_len.abs_diff(now.requests_len) < TIGHT_INPUT_MAX
        };
        let turn = last.filter(is_no_further).unwrap_or(now);
        if now.since_ms - turn.since_ms > STALL_MS && !client.is_waiting_for_us() {
            self.evict_client(id);
        } else {
            self.pacing.turn = Some(turn);
        }
    }

    fn resume_clients(&mut self) {
        for id in self.matching(|client| client.has(ClientFlags::SLOWED)) {
            self.resume_if_caught_up(id);
        }
        self.read_unread_clients();
    }

    fn read_unread_clients(&mut self) {
        for id in mem::take(&mut self.pacing.unread) {
            if let Some(client) = self.get_mut(id) {
                client.flags.remove(ClientFlags::UNREAD);
                self.queue_to_serve(id);
            }
        }
    }
}
