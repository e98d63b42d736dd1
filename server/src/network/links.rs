//! The sockets of clients, apart from the clients themselves.
//!
//! A client owns its two buffers, and lends them to its link for one read or one write:
//!
//! ```text
//! client ── what is left of its input ──► read  ──► Received: that, and new requests
//! client ── its replies ────────────────► write ──► Sent: what the socket did not take
//! ```
//!
//! The buffers are moved, never copied. Each comes back with a [`LinkState`], which is all that the
//! rest of the server knows of the socket. `lending.rs` has an I/O thread do the same.

use std::io::{self, IoSlice};
use std::mem;
use std::os::fd::{AsFd, AsRawFd, RawFd};

use ae::{Event, Reactor};
use anyhow::Context;
use config::Config;
use networking::tls::PeerNames;
use networking::{Address, BufferPool, Group, Link, Stream};
use resp::{Reply, RequestBuffer};

use super::lending::Lending;
use crate::source::{ClientId, Source};

/// What stays the same for as long as a link lasts.
#[derive(Debug)]
pub(crate) struct Connection {
    pub(crate) peer: Address,
    pub(crate) local: Address,
    pub(crate) descriptor: RawFd,
    pub(crate) is_tls: bool,
}

impl Connection {
    pub(crate) fn of(link: &Link) -> Self {
        Self {
            peer: link.peer().clone(),
            local: link.local(),
            descriptor: link.stream().as_fd().as_raw_fd(),
            is_tls: link.stream().is_tls(),
        }
    }
}

/// A link, as of its last transfer or the last event of its socket.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct LinkState {
    /// A read may find more.
    pub(crate) is_readable: bool,
    /// The socket was full at the last write.
    pub(crate) is_stalled: bool,
    /// The peer will send no more. Some may be left to read.
    pub(crate) is_closing: bool,
    pub(crate) is_in_handshake: bool,
    /// The memory of its encryption.
    pub(crate) tls_bytes: usize,
}

impl LinkState {
    #[inline]
    pub(super) fn of(link: &Link) -> Self {
        Self {
            is_readable: link.is_readable(),
            is_stalled: !link.is_writable(),
            is_closing: link.is_closing(),
            is_in_handshake: link.stream().handshake_age().is_some(),
            tls_bytes: link.stream().memory_usage(),
        }
    }
}

/// The end of a read.
pub(crate) struct Received {
    pub(crate) id: ClientId,
    pub(crate) input: Option<Box<RequestBuffer>>,
    /// How many bytes came. Any error ends the link.
    pub(crate) outcome: io::Result<usize>,
    pub(crate) state: LinkState,
}

/// The end of a write.
pub(crate) struct Sent<'a> {
    pub(crate) id: ClientId,
    /// What the socket did not take, for the client to swap back.
    pub(crate) output: &'a mut Reply,
    /// How many bytes left.
    pub(crate) outcome: io::Result<usize>,
    pub(crate) state: LinkState,
}

pub(crate) struct Links {
    /// By the client's id. A link is out of its place while it is in `group`, or lent.
    pub(super) links: Vec<Option<Link>>,
    /// The links that are being read or written together.
    group: Group<ClientId>,
    pub(super) spare_inputs: BufferPool,
    pub(super) lending: Lending,
}

/// The group has no ring if the system has none to give.
fn new_group(config: &Config) -> Group<ClientId> {
    let wants_ring = config.io_uring && crate::sandbox::may_ask_for_ring();
    Group::new(if wants_ring { ae::Ring::new().ok() } else { None })
}

impl Links {
    /// The most links that are read or written together.
    pub(crate) const GROUP_LEN_MAX: usize = Group::<ClientId>::CAPACITY;

    pub(crate) fn new(config: &Config) -> anyhow::Result<Self> {
        let lending = Lending::new(config).context("Cannot start the threads of 'io-threads'")?;
        let (group, spare_inputs) = (new_group(config), BufferPool::new());
        Ok(Self { links: Vec::new(), group, spare_inputs, lending })
    }

    /// Takes up or gives up io_uring, as the settings now say.
    pub(crate) fn reopen_ring(&mut self, config: &Config) {
        self.group = new_group(config);
    }

    pub(crate) fn has_ring(&self) -> bool {
        self.group.has_ring()
    }

    /// The memory of the links, and of the buffers that are no client's.
    #[inline]
    pub(crate) fn memory_usage(&self) -> usize {
        self.links.capacity() * size_of::<Option<Link>>()
            + self.spare_inputs.memory_usage()
            + self.lending.memory_usage()
    }

    /// Takes the link of a new client, and has the reactor watch it. After an error it is still to be
    /// removed.
    pub(crate) fn add(
        &mut self,
        id: ClientId,
        link: Link,
        reactor: &Reactor,
    ) -> io::Result<LinkState> {
        if self.links.len() <= id.0 {
            self.links.resize_with(id.0 + 1, || None);
        }
        let link = self.links[id.0].insert(link);
        reactor.register(link.stream(), Source::Client(id).token())?;
        Ok(LinkState::of(link))
    }

    /// Closes a client's link, if it has one.
    pub(crate) fn remove(&mut self, id: ClientId, reactor: &Reactor) {
        if let Some(mut link) = self.take(id).or_else(|| self.lending.remove(id)) {
            let _ = reactor.deregister(link.stream());
            let _ = link.stream_mut().shutdown();
        }
    }

    /// Lets the peer know at once that the connection has ended. The next read finds the end.
    pub(crate) fn hang_up(&mut self, id: ClientId) {
        let in_place = self.links.get_mut(id.0).and_then(Option::as_mut);
        if let Some(link) = in_place.or_else(|| self.lending.find(id)) {
            let _ = link.stream_mut().shutdown();
        }
    }

    /// Lets the system gather small writes. If that fails, they only leave sooner than asked.
    pub(crate) fn allow_delay(&self, id: ClientId) {
        if let Some(stream) = self.stream(id) {
            let _ = stream.set_nodelay(false);
        }
    }

    /// Whether a link has been in its TLS handshake for too long.
    pub(crate) fn has_stalled(&self, id: ClientId, config: &Config) -> bool {
        self.stream(id).is_some_and(|stream| super::has_stalled(stream, config))
    }

    /// The names in a client's certificate, which may be none. It is `None` during the handshake.
    pub(crate) fn peer_names(&self, id: ClientId) -> Option<PeerNames> {
        let stream = self.stream(id).filter(|stream| stream.handshake_age().is_none())?;
        Some(stream.peer_names().unwrap_or_default())
    }

    /// The reactor has reported an event of a link's socket.
    #[inline]
    pub(crate) fn notice(&mut self, id: ClientId, event: Event) -> Option<LinkState> {
        let link = self.get_mut(id)?;
        link.notice(event);
        Some(LinkState::of(link))
    }

    /// Adds a link to the next [`read`](Self::read), which appends to `input`. `room` is for a link
    /// that is to read more than usual.
    #[inline]
    pub(crate) fn queue_read(
        &mut self,
        id: ClientId,
        input: Option<Box<RequestBuffer>>,
        room: Option<usize>,
    ) {
        let Some(Some(link)) = self.links.get_mut(id.0) else { return };
        if let Some(room) = room.filter(|_| link.is_readable()) {
            let mut input = input.unwrap_or_else(|| self.spare_inputs.take());
            input.reserve(room);
            link.set_input(input);
        } else if let Some(input) = input {
            link.restore_input(input, &mut self.spare_inputs);
        }
        self.join_group(id);
    }

    #[inline]
    pub(crate) fn read(&mut self) {
        self.lending.timed(|| self.group.read(&mut self.spare_inputs));
    }

    /// Gives back the input of one link that was read, the last queued first.
    #[inline]
    pub(crate) fn next_received(&mut self) -> Option<Received> {
        let (id, link, outcome) = self.group.pop()?;
        let link = self.links[id.0].insert(link);
        Some(Received { id, input: link.take_input(), outcome, state: LinkState::of(link) })
    }

    /// Takes an input buffer whose requests have all run, for any link to read into.
    #[inline]
    pub(crate) fn recycle(&mut self, input: Box<RequestBuffer>) {
        self.spare_inputs.put(input);
    }

    /// Adds a link to the next [`write`](Self::write), which sends from `output`. That is swapped for
    /// an empty one meanwhile.
    #[inline]
    pub(crate) fn queue_write(&mut self, id: ClientId, output: &mut Reply) {
        if let Some(link) = self.get_mut(id) {
            mem::swap(link.output_mut(), output);
        }
        self.join_group(id);
    }

    #[inline]
    pub(crate) fn write(&mut self) {
        self.lending.timed(|| self.group.write());
    }

    /// Gives back the output of one link that was written.
    #[inline]
    pub(crate) fn next_sent(&mut self) -> Option<Sent<'_>> {
        let (id, link, outcome) = self.group.pop()?;
        let link = self.links[id.0].insert(link);
        Some(Sent { id, state: LinkState::of(link), output: link.output_mut(), outcome })
    }

    /// Writes bytes that the caller keeps, once, and returns how many left.
    #[inline]
    pub(crate) fn write_borrowed(
        &mut self,
        id: ClientId,
        parts: &[IoSlice<'_>],
    ) -> io::Result<(usize, LinkState)> {
        let link = self.get_mut(id).ok_or(io::ErrorKind::NotConnected)?;
        Ok((link.write_after_replies(parts)?, LinkState::of(link)))
    }

    #[inline]
    fn join_group(&mut self, id: ClientId) {
        if let Some(link) = self.take(id) {
            self.group.push(id, link);
        }
    }

    #[inline]
    pub(super) fn take(&mut self, id: ClientId) -> Option<Link> {
        self.links.get_mut(id.0)?.take()
    }

    #[inline]
    fn get_mut(&mut self, id: ClientId) -> Option<&mut Link> {
        self.links.get_mut(id.0)?.as_mut()
    }

    fn stream(&self, id: ClientId) -> Option<&Stream> {
        Some(self.links.get(id.0)?.as_ref()?.stream())
    }
}
