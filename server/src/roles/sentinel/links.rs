//! The sockets by which a sentinel reaches servers and other sentinels.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind, Read};
use std::mem;
use std::net::SocketAddr;

use ae::{Event, Reactor};
use networking::{Address, Link};
use sentinel::{LinkId, Sentinel};

use crate::serving::{Dialer, Source};

const READ_LEN: usize = 16 * 1024;

/// Only the link's output is used: the state machine keeps what has come of a reply.
struct Outgoing {
    id: LinkId,
    link: Link,
    is_connected: bool,
}

#[derive(Default)]
pub(super) struct Links {
    by_number: BTreeMap<usize, Outgoing>,
    /// Those that may have something to read, or an error to report.
    ready: BTreeSet<usize>,
}

impl Links {
    pub(super) fn has_work(&self) -> bool {
        !self.ready.is_empty()
    }

    pub(super) fn connect(
        &mut self,
        id: LinkId,
        peer: SocketAddr,
        dialer: Dialer<'_>,
        reactor: &Reactor,
    ) -> io::Result<()> {
        let mut stream = dialer.dial(peer)?;
        stream.register(reactor, Source::SentinelLink(id.number()).token())?;
        let link = Link::new(stream, Address::Tcp(peer));
        self.by_number.insert(id.number(), Outgoing { id, link, is_connected: false });
        Ok(())
    }

    pub(super) fn notice(&mut self, number: usize, event: Event) {
        if let Some(outgoing) = self.by_number.get_mut(&number) {
            outgoing.link.notice(event);
            self.ready.insert(number);
        }
    }

    /// Writes at once, since the link may be closed by the next action.
    pub(super) fn send(&mut self, id: LinkId, bytes: &[u8]) {
        let Some(Outgoing { link, .. }) = self.by_number.get_mut(&id.number()) else { return };
        link.output_mut().raw(bytes);
        if link.write().is_err() {
            self.ready.insert(id.number());
        }
    }

    pub(super) fn close(&mut self, id: LinkId, reactor: &Reactor) {
        if let Some(mut outgoing) = self.by_number.remove(&id.number()) {
            let _ = outgoing.link.stream_mut().deregister(reactor);
        }
    }

    /// Reads once from each link that is ready.
    pub(super) fn read(&mut self, machine: &mut Sentinel) {
        for number in mem::take(&mut self.ready) {
            let Some(outgoing) = self.by_number.get_mut(&number) else { continue };
            match outgoing.serve(machine).map_err(|error| error.kind()) {
                Ok(()) | Err(ErrorKind::Interrupted) => _ = self.ready.insert(number),
                Err(ErrorKind::WouldBlock) => {}
                Err(_) => machine.closed(outgoing.id),
            }
        }
    }
}

impl Outgoing {
    fn serve(&mut self, machine: &mut Sentinel) -> io::Result<()> {
        if !self.is_connected {
            let stream = self.link.stream_mut();
            let local = stream.is_connected()?.then(|| stream.local_address()).flatten();
            machine.connected(self.id, local.ok_or(ErrorKind::WouldBlock)?.ip());
            self.is_connected = true;
        }
        let mut buffer = [0; READ_LEN];
        let outcome = self.link.stream_mut().read(&mut buffer);
        match outcome {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(len) => machine.received(self.id, &buffer[..len]),
            Err(_) => {}
        }
        self.link.write().and(outcome).map(drop)
    }
}
