//! Looking up host names on other threads. A name server that hangs must not stop the pings.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use ae::Waker;

type Answer = (String, Option<IpAddr>);

pub(super) struct Lookups {
    sender: Sender<Answer>,
    receiver: Receiver<Answer>,
    waker: Waker,
}

impl Lookups {
    pub(super) fn new(waker: Waker) -> Self {
        let (sender, receiver) = mpsc::channel();
        Self { sender, receiver, waker }
    }

    /// Each gets a thread, so that none waits for another. The state machine limits their number.
    pub(super) fn start(&self, host: String) {
        let (name, sender, waker) = (host.clone(), self.sender.clone(), self.waker.clone());
        let spawned = thread::Builder::new().name("lookup".into()).spawn(move || {
            let found = (&*name, 0).to_socket_addrs().into_iter().flatten();
            // A name service may shuffle its answers, and all sentinels should pick the same.
            let ip = found.map(|address: SocketAddr| address.ip()).min();
            let _ = sender.send((name, ip));
            let _ = waker.wake();
        });
        if spawned.is_err() {
            let _ = self.sender.send((host, None));
        }
    }

    pub(super) fn answers(&self) -> impl Iterator<Item = Answer> {
        self.receiver.try_iter()
    }
}
