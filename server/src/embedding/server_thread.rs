//! The thread of an embedded server, from its start to the end of its last helper.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, mem};

use anyhow::Context;
use config::{Config, ConfigError};
use networking::Address;

use super::Error;
use super::port::Port;
use crate::clock::Adjustment;
use crate::commands::Commands;
use crate::log::Log;
use crate::server::Server;
use crate::shutdown::StopRequest;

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
pub(super) struct ServerThread {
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

impl ServerThread {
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
    let outcome = Server::new(config, Commands::of_server(), log.clone()).and_then(|mut server| {
        let outcome = serve_host(&mut server, clock, ready, inbox);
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

fn serve_host(
    server: &mut Server,
    clock: Adjustment,
    ready: &Sender<Contact>,
    inbox: &Receiver<Order>,
) -> anyhow::Result<()> {
    server.clock.start_from(clock);
    server.keyspace.set_now_ms(server.clock.unix_ms());
    let address = local_address(server).context("Configured to not listen on TCP")?;
    server.load_data()?;
    if !server.shutdown.is_done() {
        server.log.notice(format_args!("Ready to accept connections at {address}"));
        let (waker, stop_request) =
            (server.network.reactor.waker(), server.shutdown.stop_request());
        let _ = ready.send(Contact { address, waker, stop_request });
    }
    let mut events = Vec::new();
    while !server.shutdown.is_done() {
        // The turns that an order takes may have used up the waking for the next one.
        if server.shutdown.is_wanted_by_host() {
            server.stop_for_host();
        } else if let Ok((clock, _token)) = inbox.try_recv() {
            jump_in_time(server, clock);
        } else {
            server.turn(server.time_to_sleep(), &mut events);
        }
    }
    server.shutdown.take_failure().map_or(Ok(()), |failure| Err(anyhow::anyhow!(failure)))
}

fn local_address(server: &Server) -> Option<SocketAddr> {
    let mut address =
        server.network.listeners.iter().find_map(|listener| match listener.address() {
            Address::Tcp(address) if address.port() == server.config.port => Some(*address),
            _ => None,
        })?;
    if address.ip().is_unspecified() {
        let loopback: IpAddr =
            if address.is_ipv4() { Port::HOST.into() } else { Ipv6Addr::LOCALHOST.into() };
        address.set_ip(loopback);
    }
    Some(address)
}

fn jump_in_time(server: &mut Server, clock: Adjustment) {
    // One turn accepts a connection, and the next reads its request and runs it.
    server.suspend_lending();
    turn_at_once(server);
    turn_at_once(server);
    server.links.resume_lending();
    server.clock.adjust(clock);
    server.cron.notice_timer();
    while turn_at_once(server) && has_keys_due(server) && !server.shutdown.is_wanted_by_host() {}
}

/// Returns whether the server was still running.
fn turn_at_once(server: &mut Server) -> bool {
    let is_running = !server.shutdown.is_done();
    if is_running {
        server.turn(Some(Duration::ZERO), &mut Vec::new());
    }
    is_running
}

fn has_keys_due(server: &Server) -> bool {
    server.cron.until_expiry_ms(&server.keyspace, server.clock.unix_ms()) <= 0
}
