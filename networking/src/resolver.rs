//! Looking up host names on other threads, so that a slow name server holds up nobody else.

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::mpsc::{self, Receiver, Sender};
use std::task::Poll;
use std::time::{Duration, Instant};
use std::{fmt, mem, thread};

use ae::Waker;

/// How long an answer is reused. It is short, because containers change their addresses and the
/// system has its own cache.
const FRESH: Duration = Duration::from_secs(1);
/// How long an older answer is kept, for callers that cannot wait for a new one.
const KEPT: Duration = Duration::from_secs(30);
/// The most threads. Below this, each lookup has its own, so that none waits for another.
const THREADS_MAX: usize = 64;

/// The addresses of a name, each with port 0, or why it has none.
type Answer = Result<Vec<SocketAddr>, String>;

#[derive(Debug, Default)]
struct Name {
    answer: Option<(Answer, Instant)>,
    is_pending: bool,
}

impl Name {
    fn kept_answer(&self) -> Option<&Answer> {
        self.answer.as_ref().filter(|(_, at)| at.elapsed() < KEPT).map(|(answer, _)| answer)
    }
}

/// Host names and their addresses. A caller asks, goes on with other work while the answer is
/// pending, and asks again once [`collect`](Self::collect) has named the host.
///
/// ```
/// use std::task::Poll;
/// use kermes_networking::{Resolver, ae::Reactor};
///
/// let mut reactor = Reactor::new()?;
/// let mut resolver = Resolver::new(reactor.waker());
/// let addresses = loop {
///     match resolver.resolve("localhost", 6379) {
///         Poll::Ready(addresses) => break addresses?,
///         Poll::Pending => reactor.poll(None, &mut Vec::new())?,
///     };
///     resolver.collect();
/// };
/// assert!(addresses[0].ip().is_loopback());
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Resolver {
    names: HashMap<String, Name>,
    /// The names that wait for a thread.
    queue: VecDeque<String>,
    thread_count: usize,
    /// The names that have been answered since the last `collect`.
    answered: Vec<String>,
    sender: Sender<(String, Answer)>,
    receiver: Receiver<(String, Answer)>,
    waker: Waker,
    look_up: fn(&str) -> Answer,
}

impl fmt::Debug for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resolver").field("names", &self.names).finish_non_exhaustive()
    }
}

/// The addresses are sorted, IPv4 first. A name server may shuffle its answers, and all callers
/// should pick the same one.
fn ask_system(host: &str) -> Answer {
    let found = (host, 0).to_socket_addrs().map_err(|error| error.to_string())?;
    let mut addresses: Vec<_> = found.collect();
    addresses.sort_unstable();
    addresses.dedup();
    if addresses.is_empty() { Err("the name has no address".into()) } else { Ok(addresses) }
}

fn with_port(answer: &Answer, port: u16) -> io::Result<Vec<SocketAddr>> {
    let mut addresses = answer.clone().map_err(io::Error::other)?;
    for address in addresses.iter_mut() {
        address.set_port(port);
    }
    Ok(addresses)
}

impl Resolver {
    /// `waker` is woken for each answer.
    pub fn new(waker: Waker) -> Self {
        let (sender, receiver) = mpsc::channel();
        let (names, queue, answered) = Default::default();
        Self {
            names,
            queue,
            thread_count: 0,
            answered,
            sender,
            receiver,
            waker,
            look_up: ask_system,
        }
    }

    /// The addresses of `host`, of which there is at least one, with those of IPv4 first. An IP
    /// address is ready at once, and so is a name that was answered within the last second.
    pub fn resolve(&mut self, host: &str, port: u16) -> Poll<io::Result<Vec<SocketAddr>>> {
        if let Ok(ip) = host.parse::<IpAddr>() {
            return Poll::Ready(Ok(vec![(ip, port).into()]));
        }
        let name = self.names.entry(host.into()).or_default();
        if let Some((answer, _)) = name.answer.as_ref().filter(|(_, at)| at.elapsed() < FRESH) {
            return Poll::Ready(with_port(answer, port));
        }
        if !mem::replace(&mut name.is_pending, true) {
            self.queue.push_back(host.into());
            self.start_threads();
        }
        Poll::Pending
    }

    /// Whether `host` has been answered within the last 30 seconds.
    pub fn is_known(&self, host: &str) -> bool {
        self.names.get(host).is_some_and(|name| name.kept_answer().is_some())
    }

    /// For a caller that cannot come back later. It takes the addresses of a name that is known,
    /// and otherwise waits for `patience` at most. The look-up goes on in either case.
    ///
    /// # Errors
    /// If the name has no address, or with [`ErrorKind::TimedOut`] if its answer has not come.
    pub fn resolve_now(
        &mut self,
        host: &str,
        port: u16,
        patience: Duration,
    ) -> io::Result<Vec<SocketAddr>> {
        let started = Instant::now();
        loop {
            if let Poll::Ready(addresses) = self.resolve(host, port) {
                return addresses;
            } else if let Some(answer @ Ok(_)) = self.names[host].kept_answer() {
                return with_port(answer, port);
            }
            let left = patience.saturating_sub(started.elapsed());
            let Ok((host, answer)) = self.receiver.recv_timeout(left) else {
                return Err(io::Error::new(
                    ErrorKind::TimedOut,
                    "the name is still being looked up",
                ));
            };
            self.note(host, answer);
        }
    }

    /// Takes in the answers that have come, and returns their names. Call it after each poll.
    #[inline]
    pub fn collect(&mut self) -> Vec<String> {
        while self.thread_count > 0
            && let Ok((host, answer)) = self.receiver.try_recv()
        {
            self.note(host, answer);
        }
        mem::take(&mut self.answered)
    }

    fn note(&mut self, host: String, answer: Answer) {
        self.names.retain(|_, name| name.is_pending || name.kept_answer().is_some());
        let name = Name { answer: Some((answer, Instant::now())), is_pending: false };
        self.names.insert(host.clone(), name);
        self.answered.push(host);
        self.thread_count -= 1;
        self.start_threads();
    }

    fn start_threads(&mut self) {
        while self.thread_count < THREADS_MAX
            && let Some(host) = self.queue.pop_front()
        {
            self.thread_count += 1;
            let (sender, waker, look_up) = (self.sender.clone(), self.waker.clone(), self.look_up);
            let name = host.clone();
            // If the resolver has been dropped, the answer is not needed.
            let spawned = thread::Builder::new().name("lookup".into()).spawn(move || {
                let answer = look_up(&name);
                _ = sender.send((name, answer));
                _ = waker.wake();
            });
            if let Err(error) = spawned {
                _ = self.sender.send((host, Err(format!("no thread for the look-up: {error}"))));
                _ = self.waker.wake();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::RwLock;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use ae::Reactor;

    use super::*;

    static NAME_SERVER: RwLock<()> = RwLock::new(());
    static SLOW_CALLS: AtomicUsize = AtomicUsize::new(0);

    fn made_up(host: &str) -> Answer {
        if host.starts_with("slow") {
            SLOW_CALLS.fetch_add(1, Ordering::Relaxed);
            drop(NAME_SERVER.read());
        }
        if host == "missing" {
            Err("no such name".into())
        } else {
            Ok(vec![([127, 0, 0, 9], 0).into()])
        }
    }

    #[test]
    fn names_that_hang_hold_up_no_other_and_are_each_asked_for_once() {
        let mut reactor = Reactor::new().unwrap();
        let mut resolver = Resolver { look_up: made_up, ..Resolver::new(reactor.waker()) };
        let hanging = NAME_SERVER.write().unwrap();
        assert!(resolver.resolve("slow0", 1).is_pending());
        let error = resolver.resolve_now("slow0", 1, Duration::ZERO).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
        let found = resolver.resolve_now("quick", 7, Duration::MAX).unwrap();
        assert_eq!(found, [([127, 0, 0, 9], 7).into()]);
        let error = resolver.resolve_now("missing", 7, Duration::MAX).unwrap_err();
        assert_eq!(error.to_string(), "no such name");
        assert_eq!(resolver.collect(), ["quick", "missing"]);

        let count = 2 * THREADS_MAX;
        assert!(
            (0..count).all(|number| resolver.resolve(&format!("slow{number}"), 1).is_pending())
        );
        assert_eq!(resolver.thread_count, THREADS_MAX);
        assert!(resolver.resolve("::1", 1).is_ready());
        drop(hanging);
        let mut answered = 0;
        while answered < count {
            reactor.poll(None, &mut Vec::new()).unwrap();
            answered += resolver.collect().len();
        }
        assert_eq!(SLOW_CALLS.load(Ordering::Relaxed), count);
    }
}
