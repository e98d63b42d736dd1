//! A model of a server: its data is a list of writes, which it replicates, saves and can lose.
//!
//! Towards sentinels it behaves as Redis does, or as Kermes. Between servers it speaks a protocol of
//! its own: `PSYNC id len [FAILOVER]` and `ACK len` go up, `DATA id len write...` and `NO` come down.

use std::collections::BTreeMap;
use std::fmt::Write;

use kermes_sentinel::{CALL_FOR_INFO, HELLO_CHANNEL};
use rand::Rng;
use resp::Frame;
use simulator::{Event, Io, LinkId, NodeId};

use super::{Saved, node_at, send};

const RETRY_MS: u64 = 1000;
const SNAPSHOT_DELAY_MS: u64 = 5000;
const HOLD_MS: u64 = 10_000;

#[derive(Debug, Clone, Copy, Default)]
pub struct Kind {
    /// It gives a verdict on its own restart, and takes no writes while that is open.
    pub is_kermes: bool,
    /// It has no configuration file, so it restarts in the role that it first had.
    pub forgets_role: bool,
    /// The sentinels' user may not run `FAILOVER`.
    pub forbids_failover: bool,
    /// Its priority is its number, counted from 1.
    pub has_priority: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Data {
    pub id: u64,
    /// Those of a history that it has left are lost in a restart.
    former: Option<(u64, usize)>,
    pub writes: Vec<u64>,
}

#[derive(Clone, Default)]
pub struct Files {
    kind: Kind,
    upstream: Option<usize>,
    /// Without one it starts empty. The test decides what is saved when.
    pub dump: Option<Data>,
}

impl Files {
    pub fn new(kind: Kind, upstream: Option<usize>) -> Self {
        Self { kind, upstream, dump: Some(Data::default()) }
    }
}

#[derive(Default)]
struct Client {
    from: usize,
    input: Vec<u8>,
    transaction: Option<Vec<Vec<String>>>,
    is_subscribed: bool,
    replica: Option<Replica>,
}

enum Replica {
    WaitingUntil(u64),
    Online { acknowledged_len: Option<usize> },
}

struct Handover {
    target: usize,
    deadline_ms: u64,
}

#[derive(Default)]
pub struct Server {
    kind: Kind,
    run_id: u64,
    priority: usize,
    pub data: Data,
    /// A replica that has started empty is at no place of any history.
    has_position: bool,
    clients: BTreeMap<LinkId, Client>,
    paused_until_ms: u64,

    pub upstream: Option<usize>,
    link: Option<(LinkId, Vec<u8>)>,
    pub is_linked: bool,
    unlinked_ms: Option<u64>,
    due_ms: u64,

    handover: Option<Handover>,
    is_stopping: bool,
    /// It started as a primary, and has had no other role.
    is_in_doubt: bool,
    behind_since_ms: Option<u64>,
    /// Its dump has told it that it has replicas.
    expects_replicas: bool,
}

type World<'a, 'b> = &'a mut Io<'b, Saved>;

fn words(words: impl IntoIterator<Item = impl ToString>) -> Frame {
    Frame::Array(words.into_iter().map(|word| Frame::Bulk(word.to_string().into())).collect())
}

/// The next request in `input`, and its length.
fn parse(input: &[u8]) -> Option<(Vec<String>, usize)> {
    let (frame, len) = Frame::parse(input).unwrap()?;
    let word = |word: &Frame| String::from_utf8_lossy(word.as_bytes().unwrap()).into_owned();
    Some((frame.as_slice().unwrap().iter().map(word).collect(), len))
}

/// Hellos move a real offset before any write does.
fn offset(len: usize) -> usize {
    100 + 30 * len
}

impl Server {
    pub fn start(files: &Files, io: World) -> Self {
        let mut server = Self {
            kind: files.kind,
            run_id: io.rng().random(),
            priority: if files.kind.has_priority { io.id().0 + 1 } else { 100 },
            data: Data { former: None, ..files.dump.clone().unwrap_or_default() },
            has_position: files.dump.is_some(),
            upstream: files.upstream,
            is_in_doubt: files.upstream.is_none(),
            expects_replicas: files.dump.as_ref().is_some_and(|dump| dump.id != 0),
            ..Self::default()
        };
        if server.upstream.is_none() {
            server.branch(io);
        } else if !server.has_position {
            server.data.id = io.rng().random();
        }
        server
    }

    fn branch(&mut self, io: World) {
        self.change_id(io.rng().random(), io);
        self.has_position = true;
    }

    fn change_id(&mut self, id: u64, io: World) {
        self.data.former = self.has_position.then_some((self.data.id, self.data.writes.len()));
        self.data.id = id;
        self.drop_clients(|_, client| client.replica.is_some(), io);
    }

    fn drop_clients(&mut self, is_doomed: impl Fn(LinkId, &Client) -> bool, io: World) {
        let doomed = self.clients.extract_if(.., |&link, client| is_doomed(link, client));
        doomed.for_each(|(link, _)| io.close(link));
    }

    fn is_behind(&self, now_ms: u64) -> bool {
        self.is_in_doubt && self.behind_since_ms.is_some_and(|at| now_ms < at + HOLD_MS)
    }

    fn standing(&self, now_ms: u64) -> &'static str {
        let may_wait = self.kind.is_kermes && self.is_in_doubt && now_ms < HOLD_MS;
        let replicas = self.clients.values().filter(|client| client.replica.is_some());
        if self.is_behind(now_ms) {
            "behind"
        } else if may_wait && self.expects_replicas && replicas.count() < 2 {
            "awaiting_replicas"
        } else {
            "settled"
        }
    }

    /// A client's write. Returns whether it is acknowledged.
    pub fn write(&mut self, write: u64, io: World) -> bool {
        let now_ms = io.uptime_ms();
        if self.upstream.is_some() || self.is_paused(now_ms) || self.standing(now_ms) != "settled" {
            return false;
        }
        self.append(&[write], io);
        true
    }

    fn append(&mut self, writes: &[u64], io: World) {
        let message = self.message(self.data.writes.len(), writes);
        self.data.writes.extend(writes);
        for (&link, client) in &self.clients {
            if matches!(client.replica, Some(Replica::Online { .. })) {
                send(io, link, &message);
            }
        }
    }

    fn message(&self, len: usize, writes: &[u64]) -> Frame {
        let numbers = [self.data.id, len as u64].into_iter().chain(writes.iter().copied());
        words(["DATA".into()].into_iter().chain(numbers.map(|number| number.to_string())))
    }

    /// SIGTERM. The test ends the process.
    pub fn ask_to_stop(&mut self, io: World) {
        self.is_stopping = true;
        self.publish(CALL_FOR_INFO, io);
    }

    pub fn is_paused(&self, now_ms: u64) -> bool {
        self.handover.is_some() || now_ms < self.paused_until_ms
    }

    fn publish(&self, text: &str, io: World) {
        let message = words(["message", HELLO_CHANNEL, text]);
        let subscribers = self.clients.iter().filter(|(_, client)| client.is_subscribed);
        subscribers.for_each(|(&link, _)| send(io, link, &message));
    }

    pub fn follow(&mut self, upstream: Option<usize>, io: World) {
        self.is_in_doubt = false;
        if std::mem::replace(&mut self.upstream, upstream) == upstream {
            return;
        }
        self.close_link(io);
        match upstream {
            Some(_) => self.connect(io),
            None => self.branch(io),
        }
    }

    fn connect(&mut self, io: World) {
        let Some(upstream) = self.upstream else { return };
        let link = io.connect(NodeId(upstream), 6379);
        let (id, len) = (self.data.id.to_string(), self.data.writes.len().to_string());
        let id = if self.has_position { &id } else { "?" };
        let request = ["PSYNC", id, &len, "FAILOVER"];
        send(io, link, &words(&request[..3 + usize::from(self.handover.is_some())]));
        (self.link, self.due_ms) = (Some((link, Vec::new())), io.uptime_ms() + RETRY_MS);
    }

    fn close_link(&mut self, io: World) {
        self.link.take().into_iter().for_each(|(link, _)| io.close(link));
        if std::mem::take(&mut self.is_linked) {
            self.unlinked_ms = Some(io.uptime_ms());
        }
    }

    /// Before the sync it only shows whether the link is alive.
    fn acknowledge(&self, io: World) {
        if let Some((link, _)) = self.link {
            let len = if self.is_linked { self.data.writes.len() } else { usize::MAX };
            send(io, link, &words(["ACK", &len.to_string()]));
        }
    }

    fn hear_primary(&mut self, message: &[String], io: World) {
        let numbers: Vec<u64> = message[1..].iter().map(|word| word.parse().unwrap()).collect();
        let [id, len, ref writes @ ..] = numbers[..] else {
            self.close_link(io);
            return self.abort_handover(io);
        };
        if len as usize != self.data.writes.len() || !self.has_position {
            self.drop_clients(|_, client| client.replica.is_some(), io);
            self.data = Data { id, ..Data::default() };
        } else if id != self.data.id {
            self.change_id(id, io);
        }
        (self.has_position, self.is_linked, self.handover) = (true, true, None);
        self.append(writes, io);
    }

    fn abort_handover(&mut self, io: World) {
        if self.handover.take().is_some() {
            self.follow(None, io);
        }
    }

    fn psync(&mut self, link: LinkId, id: Option<u64>, len: usize, is_handover: bool, io: World) {
        let may_take_over = self.upstream.is_some() && id == Some(self.data.id);
        if is_handover && may_take_over {
            self.follow(None, io);
        }
        if (is_handover && !may_take_over)
            || self.handover.is_some()
            || (self.upstream.is_some() && !self.is_linked)
        {
            return send(io, link, &words(["NO"]));
        }
        let ends = [Some((self.data.id, self.data.writes.len())), self.data.former];
        let replica = if ends.into_iter().flatten().any(|it| Some(it.0) == id && len <= it.1) {
            send(io, link, &self.message(len, &self.data.writes[len..]));
            Replica::Online { acknowledged_len: None }
        } else {
            if self.kind.is_kermes && id.is_some() && io.uptime_ms() < HOLD_MS {
                self.behind_since_ms.get_or_insert(io.uptime_ms());
            }
            Replica::WaitingUntil(io.uptime_ms() + SNAPSHOT_DELAY_MS)
        };
        self.clients.get_mut(&link).unwrap().replica = Some(replica);
    }

    fn tick(&mut self, io: World) {
        let now_ms = io.uptime_ms();
        if now_ms >= self.due_ms {
            self.due_ms = now_ms + RETRY_MS;
            if self.link.is_some() { self.acknowledge(io) } else { self.connect(io) }
        }
        let may_send = !self.is_behind(now_ms) && (self.upstream.is_none() || self.is_linked);
        for link in self.clients.keys().copied().collect::<Vec<_>>() {
            let replica = &mut self.clients.get_mut(&link).unwrap().replica;
            if may_send && matches!(replica, Some(Replica::WaitingUntil(at)) if *at <= now_ms) {
                *replica = Some(Replica::Online { acknowledged_len: None });
                // No data has this length, so the replica drops its own.
                send(io, link, &self.message(usize::MAX, &self.data.writes));
            }
        }
        self.handover.take_if(|it| self.upstream.is_none() && now_ms >= it.deadline_ms);
    }

    fn online_replicas(&self) -> impl Iterator<Item = (usize, Option<usize>)> {
        self.clients.values().filter_map(|client| match client.replica {
            Some(Replica::Online { acknowledged_len }) => Some((client.from, acknowledged_len)),
            _ => None,
        })
    }

    fn advance_handover(&mut self, io: World) {
        if let Some(Handover { target, .. }) = self.handover
            && self.upstream.is_none()
            && self.online_replicas().any(|it| it == (target, Some(self.data.writes.len())))
        {
            self.follow(Some(target), io);
        }
    }

    fn info(&self, now_ms: u64) -> String {
        let mut text = format!("run_id:{:x}\nuptime_in_seconds:{}\n", self.run_id, now_ms / 1000);
        let mut line = |line: std::fmt::Arguments<'_>| writeln!(text, "{line}").unwrap();
        let own_offset = if self.has_position { offset(self.data.writes.len()) } else { 1 };
        if let Some(upstream) = self.upstream {
            line(format_args!("role:slave\nmaster_host:10.0.0.{upstream}\nmaster_port:6379"));
            line(format_args!("slave_repl_offset:{own_offset}\nslave_priority:{}", self.priority));
            if self.is_linked {
                line(format_args!("master_link_status:up"));
            } else {
                let seconds = self.unlinked_ms.map_or(-1, |at| (now_ms - at) as i64 / 1000);
                line(format_args!(
                    "master_link_status:down\nmaster_link_down_since_seconds:{seconds}"
                ));
            }
        } else {
            line(format_args!("role:master\nmaster_stopping:{}", u8::from(self.is_stopping)));
            if self.kind.is_kermes {
                line(format_args!("master_standing:{}", self.standing(now_ms)));
            }
        }
        for (at, (node, _)) in self.online_replicas().enumerate() {
            line(format_args!("slave{at}:ip=10.0.0.{node},port=6379,state=online"));
        }
        if self.handover.is_some() {
            line(format_args!("master_failover_state:failover-in-progress"));
        }
        line(format_args!("master_replid:{:x}\nmaster_repl_offset:{own_offset}", self.data.id));
        if let Some((id, len)) = self.data.former {
            line(format_args!("master_replid2:{id:x}\nsecond_repl_offset:{}", offset(len) + 1));
        }
        text
    }

    fn run(&mut self, link: LinkId, request: &[String], io: World) -> Option<Frame> {
        let (now_ms, args) = (io.uptime_ms(), Vec::from_iter(request.iter().map(String::as_str)));
        let client = self.clients.get_mut(&link)?;
        let refusal = |text: &str| Some(Frame::Error(text.into()));
        match (&args[..], &mut client.transaction) {
            (["MULTI"], transaction) => *transaction = Some(Vec::new()),
            (["EXEC"], transaction) => {
                let requests = transaction.take()?;
                if self.kind.forbids_failover && requests.iter().any(|it| it[0] == "FAILOVER") {
                    return refusal("EXECABORT");
                }
                let replies = requests.iter().filter_map(|request| self.run(link, request, io));
                return Some(Frame::Array(replies.collect()));
            }
            (_, Some(requests)) => requests.push(request.into()),
            (["PING"], _) => return Some(Frame::Simple("PONG".into())),
            (["INFO"], _) => return Some(Frame::Bulk(self.info(now_ms).into())),
            (["SUBSCRIBE", _], _) => {
                client.is_subscribed = true;
                return Some(Frame::Array(Vec::new()));
            }
            (["PUBLISH", _, hello], _) => self.publish(hello, io),
            (["SLAVEOF", ..], _) if self.handover.is_some() => return refusal("ERR failing over"),
            (["SLAVEOF", host, _], _) => self.follow(node_at(host), io),
            (["CONFIG", "REWRITE"], _) if !self.kind.forgets_role => {
                let mut saved = io.disk().clone();
                saved.files.upstream = self.upstream;
                io.save(saved);
            }
            (["CLIENT", "KILL", _, kind], _) => self.drop_clients(
                |other, it| {
                    other != link
                        && it.from >= super::SERVERS
                        && it.is_subscribed == (*kind == "pubsub")
                },
                io,
            ),
            (["CLIENT", "PAUSE", time, _], _) => {
                self.paused_until_ms = now_ms + time.parse::<u64>().unwrap()
            }
            (["CLIENT", "UNPAUSE"], _) => self.paused_until_ms = 0,
            (["FAILOVER", "ABORT"], _) => self.abort_handover(io),
            (["FAILOVER", _, host, _, _, time], _) => {
                let target = node_at(host)?;
                let is_online = self.online_replicas().any(|it| it.0 == target);
                if self.upstream.is_some() || self.handover.is_some() || !is_online {
                    return refusal("ERR FAILOVER is not possible");
                }
                self.handover =
                    Some(Handover { target, deadline_ms: now_ms + time.parse::<u64>().unwrap() });
            }
            (["REPLCONF", ..], _) if self.kind.forbids_failover => return refusal("NOPERM"),
            (["REPLCONF", ..], _) => {
                self.acknowledge(io);
                return None;
            }
            (["ACK", len], _) => {
                if let Some(Replica::Online { acknowledged_len }) = &mut client.replica {
                    *acknowledged_len = len.parse().ok();
                }
                self.advance_handover(io);
                return None;
            }
            (["PSYNC", id, len, rest @ ..], _) => {
                self.psync(link, id.parse().ok(), len.parse().unwrap(), !rest.is_empty(), io);
                return None;
            }
            _ => {}
        }
        Some(Frame::Simple("OK".into()))
    }

    /// A paused primary holds a `PUBLISH` back, and all that its client sends after it.
    fn serve(&mut self, link: LinkId, io: World) {
        while let Some((request, len)) = self.clients.get(&link).and_then(|it| parse(&it.input)) {
            if request[0] == "PUBLISH" && self.is_paused(io.uptime_ms()) {
                return;
            }
            self.clients.get_mut(&link).unwrap().input.drain(..len);
            self.run(link, &request, io).iter().for_each(|reply| send(io, link, reply));
        }
    }

    pub fn handle(&mut self, event: Event, io: World) {
        let own_link = self.link.as_ref().map(|link| link.0);
        match event {
            Event::Tick => {
                self.tick(io);
                let held = self.clients.iter().filter(|(_, client)| !client.input.is_empty());
                let held: Vec<_> = held.map(|(&link, _)| link).collect();
                held.into_iter().for_each(|link| self.serve(link, io));
            }
            Event::Accepted { link, from, .. } => {
                self.clients.insert(link, Client { from: from.0, ..Client::default() });
            }
            Event::Received(link, bytes) if Some(link) == own_link => {
                self.link.as_mut().unwrap().1.extend(bytes);
                while let Some((message, len)) = self.link.as_ref().and_then(|it| parse(&it.1)) {
                    self.link.as_mut().unwrap().1.drain(..len);
                    self.hear_primary(&message, io);
                }
            }
            Event::Received(link, bytes) => {
                self.clients.get_mut(&link).into_iter().for_each(|it| it.input.extend(&bytes));
                self.serve(link, io);
            }
            Event::Closed(link) if Some(link) == own_link => {
                let was_linked = self.is_linked;
                self.close_link(io);
                if was_linked {
                    self.connect(io);
                }
            }
            Event::Closed(link) => _ = self.clients.remove(&link),
            Event::Connected(_) => {}
        }
    }
}
