//! Sentinels and [model servers](Server) on the simulator. Node `n` has the address `10.0.0.n`.

#[path = "server.rs"]
pub mod server;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;

use kermes_sentinel::{Action, Disk, Sentinel, Statement, Time};
use rand::Rng;
use resp::{Frame, Reply};
use simulator::{Event, Io, LinkId, Node, NodeId, Simulation};

use self::server::{Files, Server};

pub const SERVERS: usize = 3;
/// Every event of every sentinel: the node, the channel and the message.
pub type Journal = Rc<RefCell<Vec<(usize, &'static str, String)>>>;

#[derive(Clone, Default)]
pub struct Saved {
    pub statements: Vec<Statement>,
    pub files: Files,
    journal: Journal,
    forgets_votes: bool,
}

struct File<'a, 'b>(&'a mut Io<'b, Saved>);

impl Disk for File<'_, '_> {
    fn save(&mut self, mut statements: Vec<Statement>) -> std::io::Result<()> {
        statements.retain(|words| !self.0.disk().forgets_votes || words[0] != b"leader-epoch");
        self.0.save(Saved { statements, ..self.0.disk().clone() });
        Ok(())
    }
}

pub struct Process {
    pub sentinel: Option<Sentinel>,
    pub server: Option<Server>,
    outgoing: BTreeMap<LinkId, kermes_sentinel::LinkId>,
    incoming: BTreeMap<LinkId, Vec<u8>>,
}

/// What a world is made of.
#[derive(Clone, Copy)]
pub struct Plan {
    pub sentinels: usize,
    pub quorum: usize,
    pub down_after_ms: u64,
    pub forgets_votes: bool,
    /// How each server starts, but for whom it follows.
    pub server: server::Kind,
}

impl Default for Plan {
    fn default() -> Self {
        let server = server::Kind::default();
        Self { sentinels: 3, quorum: 2, down_after_ms: 1000, forgets_votes: false, server }
    }
}

/// A primary, two replicas and sentinels that have had time to find one another.
pub fn world(seed: u64, plan: Plan) -> (Simulation<Process>, Journal) {
    let (mut world, journal) = (Simulation::new(seed), Journal::default());
    for upstream in [None, Some(0), Some(0)] {
        world.add(Saved { files: Files::new(plan.server, upstream), ..Saved::default() });
    }
    world.run_for(500);
    let Plan { quorum, down_after_ms, forgets_votes, .. } = plan;
    let file = format!(
        "monitor m 10.0.0.0 6379 {quorum}\ndown-after-milliseconds m {down_after_ms}\n\
         failover-timeout m 5000"
    );
    let statements = file.lines().map(|it| resp::split_line(it.as_bytes()).unwrap()).collect();
    let saved = Saved { statements, journal: journal.clone(), forgets_votes, ..Saved::default() };
    (0..plan.sentinels).for_each(|_| _ = world.add(saved.clone()));
    world.run_for(5000);
    (world, journal)
}

/// The primary, if every running sentinel names it and every other running server follows it.
pub fn agreed_primary(world: &Simulation<Process>) -> Option<usize> {
    let primary = world.nodes().find_map(|(_, node)| node.named_primary())?;
    let agrees = |(id, node): (NodeId, &Process)| match &node.server {
        Some(server) => server.upstream == Some(primary).filter(|&it| it != id.0),
        None => node.named_primary() == Some(primary),
    };
    world.nodes().all(agrees).then_some(primary)
}

fn time(io: &Io<'_, Saved>) -> Time {
    Time { uptime_ms: io.uptime_ms(), unix_ms: io.unix_ms() }
}

fn node_at(host: &str) -> Option<usize> {
    host.strip_prefix("10.0.0.")?.parse().ok()
}

fn send(io: &mut Io<'_, Saved>, link: LinkId, frame: &Frame) {
    let mut reply = Reply::new();
    frame.encode(&mut reply);
    io.send(link, reply.contiguous());
}

impl Process {
    /// Gives a sentinel a subcommand of `SENTINEL`.
    pub fn ask(&mut self, args: &[impl AsRef<[u8]>], io: &mut Io<'_, Saved>) -> Frame {
        let sentinel = self.sentinel.as_mut().expect("a sentinel");
        sentinel.set_time(time(io));
        sentinel.command(args, &mut File(io))
    }

    /// The server that a sentinel sends clients to.
    pub fn named_primary(&self) -> Option<usize> {
        node_at(&self.sentinel.as_ref()?.primary("m")?.0)
    }

    fn answer(&mut self, args: &[&[u8]], io: &mut Io<'_, Saved>) -> Frame {
        match (&mut self.sentinel, args) {
            (_, [b"PING"]) => return Frame::Simple("PONG".into()),
            (_, [b"SENTINEL", rest @ ..]) => return self.ask(rest, io),
            (Some(sentinel), [b"PUBLISH", _, hello]) => sentinel.hello_received(hello),
            _ => {}
        }
        Frame::Simple("OK".into())
    }

    fn serve(&mut self, link: LinkId, bytes: &[u8], io: &mut Io<'_, Saved>) {
        let mut input = self.incoming.remove(&link).unwrap_or_default();
        input.extend(bytes);
        while let Some((request, len)) = Frame::parse(&input).unwrap() {
            input.drain(..len);
            let args: Vec<_> =
                request.as_slice().unwrap().iter().filter_map(Frame::as_bytes).collect();
            let reply = self.answer(&args, io);
            send(io, link, &reply);
        }
        self.incoming.insert(link, input);
    }

    fn act(&mut self, io: &mut Io<'_, Saved>) {
        let Some(sentinel) = &mut self.sentinel else { return };
        sentinel.tick(&mut File(io));
        while let Some(action) = sentinel.poll_action() {
            let wire = |id| *self.outgoing.iter().find(|it| *it.1 == id).unwrap().0;
            match action {
                Action::Connect(id, to) => {
                    let node = NodeId(node_at(&to.ip().to_string()).unwrap());
                    self.outgoing.insert(io.connect(node, to.port()), id);
                }
                Action::Send(id, bytes) => io.send(wire(id), bytes),
                Action::Close(id) => {
                    let link = wire(id);
                    self.outgoing.remove(&link);
                    io.close(link);
                }
                Action::Event { channel, message, .. } => {
                    io.disk().journal.borrow_mut().push((io.id().0, channel, message));
                }
                _ => {}
            }
        }
    }
}

impl Node for Process {
    type Disk = Saved;

    fn start(saved: &Saved, io: &mut Io<'_, Saved>) -> Self {
        let sentinel = (!saved.statements.is_empty()).then(|| {
            let (seed, now) = (io.rng().random(), time(io));
            let mut sentinel = Sentinel::new(&saved.statements, &File(io), seed, now).unwrap();
            sentinel.save(&mut File(io)).unwrap();
            sentinel
        });
        let server = sentinel.is_none().then(|| Server::start(&saved.files, io));
        Self { sentinel, server, outgoing: BTreeMap::new(), incoming: BTreeMap::new() }
    }

    fn handle(&mut self, event: Event, io: &mut Io<'_, Saved>) {
        if let Some(server) = &mut self.server {
            return server.handle(event, io);
        }
        self.sentinel.iter_mut().for_each(|sentinel| sentinel.set_time(time(io)));
        let own_ip = IpAddr::from([10, 0, 0, io.id().0 as u8]);
        match (event, &mut self.sentinel) {
            (Event::Connected(link), Some(it)) => it.connected(self.outgoing[&link], own_ip),
            (Event::Received(link, bytes), Some(it)) if self.outgoing.contains_key(&link) => {
                it.received(self.outgoing[&link], &bytes);
            }
            (Event::Closed(link), Some(it)) if self.outgoing.contains_key(&link) => {
                it.closed(self.outgoing[&link])
            }
            (Event::Received(link, bytes), _) => self.serve(link, &bytes, io),
            (Event::Closed(link), _) => _ = self.incoming.remove(&link),
            _ => {}
        }
        self.act(io);
    }
}
