//! The thread of an embedded server, from its start to the end of its last helper.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, mem};

use anyhow::Context;
use networking::Address;

use super::Error;
use super::port::Port;
use crate::clock::Adjustment;
use crate::log::Log;
use crate::server::Server;
use crate::shutdown::StopRequest;
use config::{Config, ConfigError};

/// Nested Lua values are walked by recursion, within what a main thread has.
const STACK_BYTES: usize = 16 << 20;

thread_local! {
    static LEFT_BEHIND: RefCell<Vec<JoinHandle<io::Result<()>>>> = const { RefCell::new(Vec::new()) };
}

/// Takes a helper thread that is not waited for now. An embedded server does that when it stops.
pub(crate) fn leave_behind(helper: JoinHandle<io::Result<()>>) {
    LEFT_BEHIND.with_borrow_mut(|helpers| {
        helpers.retain(|helper| !helper.is_finished());
        helpers.push(helper);
    });
}

/// A change of the clock. The sender is dropped once that has taken effect.
type Order = (Adjustment, Sender<()>);

/// The host's end of the thread.
pub(super) struct Guest {
    thread: JoinHandle<Result<(), Error>>,
    orders: Sender<Order>,
    contact: Contact,
}

/// What a server hands its host once it is serving.
struct Contact {
    address: SocketAddr,
    waker: ae::Waker,
    stop_request: StopRequest,
}

impl Guest {
    pub(super) fn start(config: Config, clock: Adjustment) -> Result<(Self, SocketAddr), Error> {
        let ((orders, inbox), (ready, readiness)) = (mpsc::channel(), mpsc::channel());
        let thread = thread::Builder::new().name("kermes".into()).stack_size(STACK_BYTES);
        let thread = thread
            .spawn(move || live(config, clock, &ready, &inbox))
            .map_err(|error| Error(format!("Cannot start a thread: {error}")))?;
        let Ok(contact) = readiness.recv() else {
            join(thread)?;
            return Err(Error("A client shut the server down while it was loading".into()));
        };
        let address = contact.address;
        Ok((Self { thread, orders, contact }, address))
    }

    pub(super) fn adjust_clock(&self, clock: Adjustment) {
        let (token, done) = mpsc::channel();
        // A server that has ended has dropped its inbox, and with it the token.
        let _ = self.orders.send((clock, token));
        let _ = self.contact.waker.wake();
        let _ = done.recv();
    }

    pub(super) fn is_running(&self) -> bool {
        !self.thread.is_finished()
    }

    pub(super) fn stop(self) -> Result<(), Error> {
        self.contact.stop_request.make();
        let _ = self.contact.waker.wake();
        join(self.thread)
    }
}

/// A panic is a bug of ours. The data may be half changed, so nothing was saved on the way out.
fn join(thread: JoinHandle<Result<(), Error>>) -> Result<(), Error> {
    thread.join().unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or_default();
        Err(Error(format!("The server panicked: {text}")))
    })
}

fn live(
    config: Config,
    clock: Adjustment,
    ready: &Sender<Contact>,
    inbox: &Receiver<Order>,
) -> Result<(), Error> {
    let log = Log::new(&config).map_err(|error| {
        let file = config.logfile.clone().unwrap_or_default();
        Error(format!("Can't open the log file {}: {error}", file.display()))
    })?;
    let outcome = Server::new(config, log.clone()).and_then(|mut server| {
        let outcome = server.serve_host(clock, ready, inbox);
        let disposal = mem::take(server.keyspace.disposal_mut());
        drop(server);
        disposal.finish();
        outcome
    });
    LEFT_BEHIND.take().into_iter().for_each(|helper| _ = helper.join());
    // The cause is often in the log alone, which the host may not be keeping.
    outcome.map_err(|error| match error.downcast_ref::<ConfigError>() {
        Some(error) => Error(error.briefly()),
        None => Error(
            [format!("{error:#}")]
                .into_iter()
                .chain(log.take_warnings())
                .collect::<Vec<_>>()
                .join("\n"),
        ),
    })
}

impl Server {
    fn serve_host(
        &mut self,
        clock: Adjustment,
        ready: &Sender<Contact>,
        inbox: &Receiver<Order>,
    ) -> anyhow::Result<()> {
        self.clock.start_from(clock);
        self.keyspace.set_now_ms(self.clock.unix_ms());
        let address = self.local_address().context("Configured to not listen on TCP")?;
        self.load_data()?;
        if !self.shutdown.is_done() {
            self.log.notice(format_args!("Ready to accept connections at {address}"));
            let (waker, stop_request) = (self.reactor.waker(), self.shutdown.stop_request());
            let _ = ready.send(Contact { address, waker, stop_request });
        }
        let mut events = Vec::new();
        while !self.shutdown.is_done() {
            // The turns that an order takes may have used up the waking for the next one.
            if self.shutdown.is_wanted_by_host() {
                self.stop_for_host();
            } else if let Ok((clock, _token)) = inbox.try_recv() {
                self.jump_in_time(clock);
            } else {
                self.turn(self.time_to_sleep(), &mut events);
            }
        }
        self.shutdown.take_failure().map_or(Ok(()), |failure| Err(anyhow::anyhow!(failure)))
    }

    fn local_address(&self) -> Option<SocketAddr> {
        let mut address = self.listeners.iter().find_map(|listener| match listener.address() {
            Address::Tcp(address) if address.port() == self.config.port => Some(*address),
            _ => None,
        })?;
        if address.ip().is_unspecified() {
            let loopback: IpAddr =
                if address.is_ipv4() { Port::HOST.into() } else { Ipv6Addr::LOCALHOST.into() };
            address.set_ip(loopback);
        }
        Some(address)
    }

    fn jump_in_time(&mut self, clock: Adjustment) {
        // One turn accepts a connection, and the next reads its request.
        self.turn_at_once();
        self.turn_at_once();
        self.clock.adjust(clock);
        self.cron.notice_timer();
        while self.turn_at_once() && self.has_keys_due() && !self.shutdown.is_wanted_by_host() {}
    }

    /// Returns whether the server was still running.
    fn turn_at_once(&mut self) -> bool {
        let is_running = !self.shutdown.is_done();
        if is_running {
            self.turn(Some(Duration::ZERO), &mut Vec::new());
        }
        is_running
    }
}
