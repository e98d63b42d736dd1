//! Connections: what is on its way to each end, and when it arrives.

use std::collections::BTreeSet;
use std::mem;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::{Event, LinkId, NodeId};

/// How soon bytes that could not be delivered are tried again.
const RETRY_MS: u64 = 100;

/// One end of a connection. The two ends have neighbouring numbers.
struct End {
    node: NodeId,
    is_open: bool,
    /// What is on its way here, in this order.
    opening: Option<Event>,
    bytes: Vec<u8>,
    is_ending: bool,
    is_scheduled: bool,
    stalled_until_ms: u64,
}

fn other(link: LinkId) -> LinkId {
    LinkId(link.0 ^ 1)
}

pub(crate) struct Network {
    pub(crate) now_ms: u64,
    pub(crate) delay_max_ms: u64,
    /// Nothing travels from the first node to the second.
    pub(crate) cuts: BTreeSet<(NodeId, NodeId)>,
    ends: Vec<End>,
    arrivals: BTreeSet<(u64, LinkId)>,
    rng: SmallRng,
}

impl Network {
    pub(crate) fn new(seed: u64) -> Self {
        let (cuts, ends, arrivals) = Default::default();
        Self {
            now_ms: 0,
            delay_max_ms: 10,
            cuts,
            ends,
            arrivals,
            rng: SmallRng::seed_from_u64(seed),
        }
    }

    pub(crate) fn connect(&mut self, from: NodeId, to: NodeId, port: u16) -> LinkId {
        let near = LinkId(self.ends.len());
        let accepted = Event::Accepted { link: other(near), from, port };
        self.ends.extend([(from, None), (to, Some(accepted))].map(|(node, opening)| End {
            node,
            is_open: true,
            opening,
            bytes: Vec::new(),
            is_ending: false,
            is_scheduled: false,
            stalled_until_ms: 0,
        }));
        self.schedule(other(near), 0);
        near
    }

    pub(crate) fn send(&mut self, link: LinkId, bytes: &[u8]) {
        if self.ends[link.0].is_open && !self.ends[other(link).0].is_ending {
            self.ends[other(link).0].bytes.extend_from_slice(bytes);
            self.schedule(other(link), 0);
        }
    }

    pub(crate) fn close(&mut self, link: LinkId) {
        self.ends[link.0].is_open = false;
        self.end(other(link));
    }

    fn end(&mut self, link: LinkId) {
        self.ends[link.0].is_ending = true;
        self.schedule(link, 0);
    }

    /// Ends a connection for both ends, at any byte of what is on its way.
    pub(crate) fn reset(&mut self, link: LinkId) {
        for link in [link, other(link)] {
            self.lose_tail(link);
            self.end(link);
        }
    }

    fn lose_tail(&mut self, link: LinkId) {
        let bytes = &mut self.ends[link.0].bytes;
        bytes.truncate(self.rng.random_range(0..=bytes.len()));
    }

    /// After a power cut, the other end finds out only when it next sends.
    pub(crate) fn abandon_links_of(&mut self, node: NodeId, is_power_cut: bool) {
        for link in self.open_links() {
            if self.ends[link.0].node == node && is_power_cut {
                self.ends[link.0].is_open = false;
                self.lose_tail(other(link));
            } else if self.ends[link.0].node == node {
                self.close(link);
            }
        }
    }

    pub(crate) fn stall(&mut self, link: LinkId, duration_ms: u64) {
        self.ends[link.0].stalled_until_ms = self.now_ms + duration_ms;
    }

    pub(crate) fn end_stalls(&mut self) {
        for end in &mut self.ends {
            end.stalled_until_ms = 0;
        }
    }

    /// The ends that a node holds.
    pub(crate) fn open_links(&self) -> Vec<LinkId> {
        let is_held =
            |end: &End| end.is_open && !matches!(end.opening, Some(Event::Accepted { .. }));
        (0..self.ends.len()).filter(|&index| is_held(&self.ends[index])).map(LinkId).collect()
    }

    fn schedule(&mut self, link: LinkId, after_ms: u64) {
        if !mem::replace(&mut self.ends[link.0].is_scheduled, true) {
            let delay_ms = self.rng.random_range(1..=self.delay_max_ms);
            self.arrivals.insert((self.now_ms + after_ms + delay_ms, link));
        }
    }

    /// When something next arrives, and for whom.
    pub(crate) fn next_arrival(&self) -> Option<(u64, NodeId)> {
        self.arrivals.first().map(|&(time_ms, link)| (time_ms, self.ends[link.0].node))
    }

    /// Takes the next arrival, and returns what its node is to be told.
    pub(crate) fn arrive(&mut self, is_running: bool, is_paused: bool) -> Option<Event> {
        let (_, link) = self.arrivals.pop_first()?;
        let (from, peer_is_open) =
            (self.ends[other(link).0].node, self.ends[other(link).0].is_open);
        let end = &mut self.ends[link.0];
        end.is_scheduled = false;
        if !end.is_open && !peer_is_open {
            end.bytes = Vec::new();
        } else if is_paused
            || self.now_ms < end.stalled_until_ms
            || self.cuts.contains(&(from, end.node))
        {
            self.schedule(link, RETRY_MS);
        } else if !end.is_open || !is_running {
            self.close(link);
        } else {
            return self.deliver(link);
        }
        None
    }

    fn deliver(&mut self, link: LinkId) -> Option<Event> {
        let end = &mut self.ends[link.0];
        let event = if let Some(opening) = end.opening.take() {
            opening
        } else if !end.bytes.is_empty() {
            let is_split = self.rng.random_ratio(1, 4);
            let len =
                if is_split { self.rng.random_range(1..=end.bytes.len()) } else { end.bytes.len() };
            // An idle link keeps no buffer, since a big cluster has millions.
            let rest = end.bytes.split_off(len);
            Event::Received(link, mem::replace(&mut end.bytes, rest))
        } else {
            end.is_open = !end.is_ending;
            return end.is_ending.then_some(Event::Closed(link));
        };
        if end.is_ending || !end.bytes.is_empty() {
            self.schedule(link, 0);
        }
        if matches!(event, Event::Accepted { .. }) {
            self.ends[other(link).0].opening = Some(Event::Connected(other(link)));
            self.schedule(other(link), 0);
        }
        Some(event)
    }
}
