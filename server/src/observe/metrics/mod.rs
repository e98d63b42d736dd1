//! `metrics-port`: `/metrics` for Prometheus and `/health` for probes, from the server's own loop.
//!
//! This file has the sockets. `http.rs` reads a request, `collect.rs` and `names.rs` say what the
//! page holds, and `page.rs` how it is spelled.

mod collect;
mod http;
mod names;
mod page;

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::mem;
use std::time::{Duration, Instant};

use ae::Reactor;
use networking::{Address, Listener, Stream};

use crate::log::Log;
use crate::server::Server;
use crate::serving::{Source, cannot_move, listen_on_port};
use config::{Config, SetError};

/// One more takes the place of the oldest, so that stalled connections keep nobody out.
const CONNECTIONS_MAX: usize = 32;

const PROTECTED_MODE: &str =
    "In protected mode, this address is not answered until the default user has a password.\n";

/// All its sockets share one token: they are few, and each is tried when the reactor speaks.
#[derive(Default)]
pub(crate) struct Metrics {
    listeners: Vec<Listener>,
    /// The oldest first.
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

/// The path that a request asks for or its refusal, or `None` if more bytes must come first.
#[cfg(feature = "fuzzing")]
pub fn http_verdict(input: &[u8]) -> Option<Result<&[u8], &'static str>> {
    http::parse(input).map(|verdict| verdict.map(|request| request.path))
}

impl Metrics {
    pub(crate) fn open(config: &Config, reactor: &Reactor, log: &Log) -> anyhow::Result<Self> {
        let port = (config.metrics_port, "metrics");
        let listeners = listen_on_port(config, port, (reactor, Source::Metrics), log)?;
        Ok(Self { listeners, ..Self::default() })
    }

    /// The reactor has spoken, or the cron, which ends what has stalled and retries an accept.
    pub(crate) fn notice(&mut self) {
        self.has_work = !self.listeners.is_empty();
    }

    /// Whether the next poll must not wait.
    #[inline]
    pub(crate) fn has_work(&self) -> bool {
        self.has_work
    }
}

impl Exchange {
    fn hang_up(mut self, reactor: &Reactor) {
        let _ = reactor.deregister(&self.stream).and(self.stream.shutdown());
    }
}

impl Server {
    pub(crate) fn move_metrics_if_changed(&mut self, old: &Config) -> Result<(), SetError> {
        let is_port_changed = old.metrics_port != self.config.metrics_port;
        if is_port_changed || old.bind != self.config.bind {
            mem::take(&mut self.metrics)
                .exchanges
                .into_iter()
                .for_each(|it| it.hang_up(&self.reactor));
            self.metrics = Metrics::open(&self.config, &self.reactor, &self.log)
                .map_err(|_| cannot_move("metrics-port", is_port_changed))?;
        }
        Ok(())
    }

    /// The metrics' part of a turn, also of one from inside a load or a slow script.
    #[inline]
    pub(crate) fn serve_metrics(&mut self) {
        if mem::take(&mut self.metrics.has_work) {
            self.advance_exchanges();
        }
    }

    #[cold]
    fn advance_exchanges(&mut self) {
        // However many ask, a turn makes the page once.
        let mut page = None;
        for exchange in mem::take(&mut self.metrics.exchanges) {
            self.advance_exchange(exchange, &mut page);
        }
        for _ in 0..CONNECTIONS_MAX {
            let accepted = self.metrics.listeners.iter().find_map(|it| it.accept().ok()?);
            let Some((stream, peer)) = accepted else { return };
            if self.reactor.register(&stream, Source::Metrics.token()).is_ok() {
                let (started, request) = (Instant::now(), Vec::new());
                let exchange = Exchange { stream, peer, started, request, response: None };
                self.advance_exchange(exchange, &mut page);
            }
        }
        self.metrics.has_work = true;
    }

    fn advance_exchange(&mut self, mut exchange: Exchange, page: &mut Option<String>) {
        let is_waiting =
            self.converse(&mut exchange, page).is_err_and(|it| it.kind() == ErrorKind::WouldBlock);
        let timeout = Duration::from_millis(self.config.handshake_timeout);
        if !is_waiting || exchange.started.elapsed() > timeout {
            return exchange.hang_up(&self.reactor);
        }
        self.metrics.exchanges.push_back(exchange);
        if self.metrics.exchanges.len() > CONNECTIONS_MAX {
            self.metrics.exchanges.pop_front().into_iter().for_each(|it| it.hang_up(&self.reactor));
        }
    }

    /// Succeeds when the whole response has left.
    fn converse(&mut self, exchange: &mut Exchange, page: &mut Option<String>) -> io::Result<()> {
        let Exchange { stream, peer, request, response, .. } = exchange;
        let mut room = [0; http::REQUEST_LEN_MAX];
        while response.is_none() {
            match stream.read(&mut room)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                len => request.extend_from_slice(&room[..len]),
            }
            *response = http::parse(request).map(|it| self.respond(it, peer, page).into());
        }
        while let Some(unsent) = response.as_mut().filter(|unsent| !unsent.is_empty()) {
            let len = stream.write(unsent.as_slices().0)?;
            unsent.drain(..len);
        }
        Ok(())
    }

    fn respond(
        &mut self,
        request: Result<http::Request<'_>, http::Status>,
        peer: &Address,
        page: &mut Option<String>,
    ) -> Vec<u8> {
        let (status, body) = match request.as_ref().map(|request| request.path) {
            Err(&status) => (status, ""),
            _ if self.is_protected_from(peer) => ("403 Forbidden", PROTECTED_MODE),
            Ok(b"/metrics") => ("200 OK", &**page.get_or_insert_with(|| self.metrics_page())),
            Ok(b"/health") => {
                self.trouble().map_or(("200 OK", "ok\n"), |it| ("503 Service Unavailable", it))
            }
            Ok(_) => ("404 Not Found", "There are /metrics and /health.\n"),
        };
        http::response(status, body, request.is_ok_and(|request| request.wants_body))
    }

    /// Why a client could not read a key now.
    fn trouble(&self) -> Option<&'static str> {
        let troubles = [
            (self.is_loading, "loading\n"),
            (self.scripts.busy().is_some(), "busy\n"),
            (self.replication.check_not_stale(&self.config).is_err(), "primary down\n"),
        ];
        troubles.into_iter().find_map(|(is_so, trouble)| is_so.then_some(trouble))
    }
}
