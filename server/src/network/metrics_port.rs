//! The sockets of `metrics-port`. Each connection carries one HTTP request and its response.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::mem;
use std::time::{Duration, Instant};

use ae::Reactor;
use config::{Config, SetError};
use networking::{Address, Listener, Stream};
use observe::metrics::http::{self, Request, Status};

use super::{cannot_move, listen_on_port};
use crate::log::Log;
use crate::source::Source;

/// One more takes the place of the oldest, so that stalled connections keep nobody out.
const CONNECTIONS_MAX: usize = 32;

/// All its sockets have one token: they are few, and each is tried when the reactor reports any.
#[derive(Default)]
pub(crate) struct MetricsPort {
    listeners: Vec<Listener>,
    /// Those that wait for their sockets, the oldest first.
    exchanges: VecDeque<Exchange>,
    has_work: bool,
}

/// One request and its response.
struct Exchange {
    stream: Stream,
    peer: Address,
    started: Instant,
    request: Vec<u8>,
    /// What has not been sent of it.
    response: Option<VecDeque<u8>>,
}

/// A request that has come whole, and is to be given to [`MetricsPort::answer`].
pub(crate) struct Question(Exchange);

impl Question {
    pub(crate) fn request(&self) -> Result<Request<'_>, Status> {
        http::parse(&self.0.request).expect("a question is read until it has a verdict")
    }

    pub(crate) fn peer(&self) -> &Address {
        &self.0.peer
    }
}

impl Exchange {
    /// Succeeds when the whole request has come.
    fn read(&mut self) -> io::Result<()> {
        let mut room = [0; http::REQUEST_LEN_MAX];
        while http::parse(&self.request).is_none() {
            match self.stream.read(&mut room)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                len => self.request.extend_from_slice(&room[..len]),
            }
        }
        Ok(())
    }

    /// Succeeds when the whole response has left.
    fn write(&mut self) -> io::Result<()> {
        while let Some(unsent) = self.response.as_mut().filter(|unsent| !unsent.is_empty()) {
            let len = self.stream.write(unsent.as_slices().0)?;
            unsent.drain(..len);
        }
        Ok(())
    }

    fn hang_up(mut self, reactor: &Reactor) {
        let _ = reactor.deregister(&self.stream).and(self.stream.shutdown());
    }
}

impl MetricsPort {
    pub(crate) fn open(config: &Config, reactor: &Reactor, log: &Log) -> anyhow::Result<Self> {
        let port = (config.metrics_port, "metrics");
        let listeners = listen_on_port(config, port, (reactor, Source::Metrics), log)?;
        Ok(Self { listeners, ..Self::default() })
    }

    pub(crate) fn reopen_if_changed(
        &mut self,
        old: &Config,
        new: &Config,
        reactor: &Reactor,
        log: &Log,
    ) -> Result<(), SetError> {
        let is_port_changed = old.metrics_port != new.metrics_port;
        if is_port_changed || old.bind != new.bind {
            for exchange in mem::take(self).exchanges {
                exchange.hang_up(reactor);
            }
            *self = Self::open(new, reactor, log)
                .map_err(|_| cannot_move("metrics-port", is_port_changed))?;
        }
        Ok(())
    }

    /// A socket is ready, or the cron is due, which ends what has stalled and retries an accept.
    pub(crate) fn notice(&mut self) {
        self.has_work = !self.listeners.is_empty();
    }

    /// Whether [`read`](Self::read) is to be called.
    #[inline]
    pub(crate) fn has_work(&self) -> bool {
        self.has_work
    }

    /// Accepts, reads and writes what it can, and returns the requests that have come whole.
    pub(crate) fn read(&mut self, reactor: &Reactor, timeout_ms: u64) -> Vec<Question> {
        let mut exchanges = mem::take(&mut self.exchanges);
        let accept = || self.listeners.iter().find_map(|listener| listener.accept().ok()?);
        let accepted: Vec<_> = std::iter::from_fn(accept).take(CONNECTIONS_MAX).collect();
        self.has_work = accepted.len() == CONNECTIONS_MAX;
        for (stream, peer) in accepted {
            if reactor.register(&stream, Source::Metrics.token()).is_ok() {
                let (started, request) = (Instant::now(), Vec::new());
                exchanges.push_back(Exchange { stream, peer, started, request, response: None });
            }
        }
        let mut questions = Vec::new();
        for mut exchange in exchanges {
            let is_answered = exchange.response.is_some();
            match if is_answered { exchange.write() } else { exchange.read() } {
                Ok(()) if !is_answered => questions.push(Question(exchange)),
                outcome => self.keep_if_waiting(exchange, outcome, reactor, timeout_ms),
            }
        }
        questions
    }

    pub(crate) fn answer(
        &mut self,
        Question(mut exchange): Question,
        response: Vec<u8>,
        reactor: &Reactor,
        timeout_ms: u64,
    ) {
        exchange.response = Some(response.into());
        let outcome = exchange.write();
        self.keep_if_waiting(exchange, outcome, reactor, timeout_ms);
    }

    fn keep_if_waiting(
        &mut self,
        exchange: Exchange,
        outcome: io::Result<()>,
        reactor: &Reactor,
        timeout_ms: u64,
    ) {
        let is_waiting = outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        if !is_waiting || exchange.started.elapsed() > Duration::from_millis(timeout_ms) {
            return exchange.hang_up(reactor);
        }
        self.exchanges.push_back(exchange);
        if self.exchanges.len() > CONNECTIONS_MAX
            && let Some(oldest) = self.exchanges.pop_front()
        {
            oldest.hang_up(reactor);
        }
    }
}
