//! The sockets of a sentinel or a cluster node. The state machine gives each link its id, and buffers
//! incomplete messages itself, so only the output buffer of a [`Link`] is used.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind, Read};
use std::mem;
use std::net::{IpAddr, SocketAddr};

use ae::{Event, Reactor};
use bytes::Bytes;
use networking::{Link, Stream};

use crate::network::Dialer;
use crate::source::Source;

const READ_LEN: usize = 64 * 1024;

/// A state machine, as its sockets see it.
pub(super) trait Machine {
    type LinkId: Copy;

    /// Makes the reactor's name for a link from its number.
    const SOURCE: fn(usize) -> Source;

    fn number(link: Self::LinkId) -> usize;
    fn on_connected(&mut self, link: Self::LinkId, local: IpAddr);
    fn on_received(&mut self, link: Self::LinkId, bytes: &[u8]);
    fn on_closed(&mut self, link: Self::LinkId);
}

struct Entry<Id> {
    id: Id,
    link: Link,
    is_connected: bool,
}

pub(super) struct Links<M: Machine> {
    by_number: BTreeMap<usize, Entry<M::LinkId>>,
    /// The links that may have something to read, or an error to report.
    to_read: BTreeSet<usize>,
    to_write: BTreeSet<usize>,
    buffer: Box<[u8]>,
}

impl<M: Machine> Links<M> {
    pub(super) fn new() -> Self {
        let (by_number, to_read, to_write) = Default::default();
        Self { by_number, to_read, to_write, buffer: vec![0; READ_LEN].into() }
    }

    #[inline]
    pub(super) fn has_work(&self) -> bool {
        !self.to_read.is_empty() || !self.to_write.is_empty()
    }

    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = (M::LinkId, &Link)> {
        self.by_number.values().map(|entry| (entry.id, &entry.link))
    }

    /// The bytes that have yet to be sent on a link.
    pub(super) fn unsent_len(&self, id: M::LinkId) -> usize {
        self.by_number.get(&M::number(id)).map_or(0, |entry| entry.link.output().len())
    }

    pub(super) fn memory_usage(&self) -> usize {
        let usage = |link: &Link| size_of::<Entry<M::LinkId>>() + link.output().memory_usage();
        self.iter().map(|(_, link)| usage(link)).sum()
    }

    pub(super) fn connect(
        &mut self,
        id: M::LinkId,
        peer: SocketAddr,
        dialer: Dialer<'_>,
        reactor: &Reactor,
    ) -> io::Result<()> {
        let link = Link::new(dialer.dial(peer)?, peer.into());
        self.add(Entry { id, link, is_connected: false }, reactor)
    }

    pub(super) fn admit(
        &mut self,
        id: M::LinkId,
        stream: Stream,
        peer: SocketAddr,
        reactor: &Reactor,
    ) -> io::Result<()> {
        self.add(Entry { id, link: Link::new(stream, peer.into()), is_connected: true }, reactor)
    }

    fn add(&mut self, entry: Entry<M::LinkId>, reactor: &Reactor) -> io::Result<()> {
        let number = M::number(entry.id);
        reactor.register(entry.link.stream(), M::SOURCE(number).token())?;
        self.by_number.insert(number, entry);
        Ok(())
    }

    pub(super) fn close(&mut self, id: M::LinkId, reactor: &Reactor) {
        if let Some(Entry { mut link, .. }) = self.by_number.remove(&M::number(id)) {
            _ = reactor.deregister(link.stream()).and(link.stream_mut().shutdown());
        }
    }

    /// Closes a link that has failed, and tells the state machine.
    pub(super) fn close_and_report(&mut self, id: M::LinkId, machine: &mut M, reactor: &Reactor) {
        self.close(id, reactor);
        machine.on_closed(id);
    }

    pub(super) fn notice(&mut self, number: usize, event: Event) {
        let Some(Entry { link, is_connected, .. }) = self.by_number.get_mut(&number) else {
            return;
        };
        link.notice(event);
        match event {
            Event::Writable(_) if *is_connected && link.stream().handshake_age().is_none() => {
                self.to_write.insert(number)
            }
            _ => self.to_read.insert(number),
        };
    }

    /// Adds to the output of a link. Nothing is sent before [`write`](Self::write).
    pub(super) fn queue(&mut self, id: M::LinkId, bytes: &Bytes) {
        if let Some(Entry { link, .. }) = self.by_number.get_mut(&M::number(id)) {
            link.output_mut().raw_shared(bytes);
            link.output_mut().split_if_big();
            self.to_write.insert(M::number(id));
        }
    }

    /// Reads once from each link that may have something, and passes `report` each error that
    /// closes a link.
    pub(super) fn read(&mut self, machine: &mut M, reactor: &Reactor, report: impl Fn(io::Error)) {
        for number in mem::take(&mut self.to_read) {
            match self.read_once(number, machine) {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) if error.kind() == ErrorKind::Interrupted => {
                    _ = self.to_read.insert(number)
                }
                Err(error) => {
                    report(error);
                    self.close_and_report(self.by_number[&number].id, machine, reactor);
                }
            }
        }
    }

    fn read_once(&mut self, number: usize, machine: &mut M) -> io::Result<()> {
        let Some(Entry { id, link, is_connected }) = self.by_number.get_mut(&number) else {
            return Ok(());
        };
        let stream = link.stream_mut();
        if !*is_connected {
            if !stream.finish_connecting()? {
                return Ok(());
            }
            *is_connected = true;
            self.to_write.insert(number);
            machine.on_connected(*id, stream.local_address().ok_or(ErrorKind::NotConnected)?.ip());
        }
        match stream.read(&mut self.buffer)? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            len => machine.on_received(*id, &self.buffer[..len]),
        }
        self.to_read.insert(number);
        Ok(())
    }

    #[inline]
    pub(super) fn write(&mut self, machine: &mut M, reactor: &Reactor) {
        for number in mem::take(&mut self.to_write) {
            let Some(&mut Entry { id, ref mut link, is_connected: true }) =
                self.by_number.get_mut(&number)
            else {
                continue;
            };
            if link.write().is_err() {
                self.close_and_report(id, machine, reactor);
            } else if link.output().is_empty() {
                // An idle link keeps no buffer, since a node may have two thousand of them.
                link.output_mut().shrink_to(0);
            } else if link.is_writable() {
                self.to_write.insert(number);
            }
        }
    }
}
