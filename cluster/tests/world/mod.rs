//! A driver of the state machine on the simulator, for the tests and the examples.
#![allow(dead_code, reason = "each program that includes this uses a part of it")]

pub mod data;
mod migration;

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use kermes_cluster::{
    Action, Cluster, LinkId, LogLevel, NodeId, Progress, SLOTS, Settings, Time, Transport,
};
use rand::Rng;
use simulator::{Event, Io, Simulation};

use self::data::{Data, Store};
use self::migration::Migrations;

pub type World = Simulation<Member>;
pub type Host = simulator::NodeId;

const FIRST_ADDRESS: u32 = Ipv4Addr::new(10, 0, 0, 1).to_bits();
/// The time that an operator's tool takes from one node to the next.
const COMMAND_INTERVAL_MS: u64 = 10;
const VOTE: [u8; 2] = [0, 6];

pub fn ip_of(host: Host) -> IpAddr {
    Ipv4Addr::from_bits(FIRST_ADDRESS + host.0 as u32).into()
}

pub fn host_at(ip: &str) -> Host {
    host((ip.parse::<Ipv4Addr>().unwrap().to_bits() - FIRST_ADDRESS) as usize)
}

/// What an onlooker notes. It is no part of any node, so it survives crashes.
#[derive(Default)]
pub struct Record {
    /// Who was promoted under each config epoch.
    pub winners: BTreeMap<u64, NodeId>,
    pub log: Vec<(Host, String)>,
    pub bytes_sent: u64,
    pub messages_sent: u64,
    /// What has been sent on replication links, which carry only places in this list.
    mail: Vec<Option<data::Message>>,
}

#[derive(Clone)]
pub struct Disk {
    pub settings: Settings,
    /// `None` for a node that is never restarted, and so need not save.
    pub conf: Option<String>,
    /// `None` unless replication is simulated. Every write is in it at once, as in an AOF.
    pub store: Option<Rc<RefCell<Store>>>,
    pub record: Rc<RefCell<Record>>,
}

impl Disk {
    pub fn new(node_timeout_ms: u64) -> Self {
        let mut settings = Settings::default();
        settings.node_timeout_ms = node_timeout_ms;
        Self { settings, conf: Some(String::new()), store: None, record: Rc::default() }
    }

    /// A restarted primary waits for its replicas without a limit, so no data is ever given up.
    pub fn with_data(node_timeout_ms: u64) -> Self {
        let mut disk = Self { store: Some(Rc::default()), ..Self::new(node_timeout_ms) };
        disk.settings.hold_timeout_ms = u64::MAX;
        disk
    }
}

pub struct Member {
    pub cluster: Cluster,
    /// Stands for replication, where there is no `data`.
    pub progress: Progress,
    pub data: Option<Data>,
    pub migrations: Migrations,
    /// The actions that concern data.
    pub orders: Vec<Action>,
    ours: HashMap<simulator::LinkId, LinkId>,
    theirs: HashMap<LinkId, simulator::LinkId>,
}

impl simulator::Node for Member {
    type Disk = Disk;

    fn start(disk: &Disk, io: &mut Io<'_, Disk>) -> Self {
        let (settings, seed) = (disk.settings.clone(), io.rng().random());
        let mut cluster = match disk.conf.as_deref() {
            None | Some("") => Cluster::new(settings, seed),
            Some(text) => Cluster::from_conf(text, settings, seed).unwrap(),
        };
        let mut progress = Progress::default();
        (progress.offset, progress.silence_ms) = (1, Some(0));
        let (migrations, orders, ours, theirs) = Default::default();
        let data = disk.store.clone().map(|store| Data::new(store, &cluster));
        data.iter().for_each(|data| data.load_imports(&mut cluster));
        let slots =
            data.iter().flat_map(|data| data.keys()).map(|key| key.slot).collect::<Vec<_>>();
        let doubts = data.is_some() && !cluster.myself().is_replica();
        let mut member = Self { cluster, progress, data, migrations, orders, ours, theirs };
        member.tell(io, |cluster| {
            if doubts {
                cluster.doubt_data();
            }
            cluster.resume(slots)
        });
        member
    }

    fn handle(&mut self, event: Event, io: &mut Io<'_, Disk>) {
        self.cluster.set_time(Time { uptime_ms: io.uptime_ms(), unix_ms: io.unix_ms() });
        if self.migrations.handle(&event, &mut self.cluster)
            || self.data.as_mut().is_some_and(|data| data.handle(&event, &mut self.cluster, io))
        {
            return self.tell(io, |_| ());
        }
        match event {
            Event::Tick => self.tell(io, Cluster::tick),
            Event::Accepted { link, from, .. } => {
                let local = ip_of(io.id());
                let id = self.tell(io, |cluster| cluster.accepted(ip_of(from), local));
                self.pair(id, link);
            }
            Event::Connected(link) => self.on_link(link, io, Cluster::connected),
            Event::Received(link, bytes) => {
                self.on_link(link, io, |it, id| it.received(id, &bytes))
            }
            Event::Closed(link) => {
                self.theirs.remove(&self.ours[&link]);
                self.on_link(link, io, Cluster::closed);
                self.ours.remove(&link);
            }
        }
    }
}

impl Member {
    fn pair(&mut self, id: LinkId, link: simulator::LinkId) {
        self.ours.insert(link, id);
        self.theirs.insert(id, link);
    }

    fn on_link(
        &mut self,
        link: simulator::LinkId,
        io: &mut Io<'_, Disk>,
        step: impl FnOnce(&mut Cluster, LinkId),
    ) {
        let id = self.ours[&link];
        self.tell(io, |cluster| step(cluster, id));
    }

    pub fn tell<T>(&mut self, io: &mut Io<'_, Disk>, step: impl FnOnce(&mut Cluster) -> T) -> T {
        self.cluster.set_time(Time { uptime_ms: io.uptime_ms(), unix_ms: io.unix_ms() });
        self.data.iter_mut().for_each(Data::begin_step);
        self.report_progress(io);
        let answer = step(&mut self.cluster);
        let mut actions = self.do_local_work(io);
        if self.cluster.is_hurried() {
            self.cluster.hurry();
            actions.extend(self.do_local_work(io));
        }
        loop {
            let (cluster, is_paused) = (&mut self.cluster, self.progress.is_paused);
            let data = self.data.as_mut();
            let has_more = data.is_some_and(|it| self.migrations.advance(cluster, it, is_paused));
            actions.extend(self.do_local_work(io));
            if !has_more {
                break;
            }
        }
        let conf = io.disk().conf.as_ref().and_then(|_| self.cluster.take_unsaved());
        let store = self.data.as_mut().and_then(Data::take_new_store);
        if conf.is_some() || store.is_some() {
            let old = io.disk().clone();
            io.save(Disk { conf: conf.clone().or(old.conf), store: store.or(old.store), ..old });
        }
        for action in actions {
            if let (Action::Send(_, bytes), Some(old)) = (&action, &io.disk().conf) {
                assert_vote_is_saved(bytes, conf.as_ref().unwrap_or(old));
            }
            self.carry_out(action, io);
        }
        self.data.iter_mut().for_each(|data| data.flush(io));
        self.migrations.flush(io);
        answer
    }

    fn report_progress(&mut self, io: &mut Io<'_, Disk>) {
        if let Some(data) = &mut self.data {
            data.advance(&mut self.cluster, io);
            data.describe(&mut self.progress, io);
            self.progress.is_paused = self.progress.holds_writes || data.is_stopping();
        }
        self.cluster.set_progress(self.progress);
    }

    /// Changes the data and the role as the machine asks, and returns all that it has asked for.
    fn do_local_work(&mut self, io: &mut Io<'_, Disk>) -> Vec<Action> {
        let mut actions = Vec::new();
        while let Some(action) = self.cluster.poll_action() {
            if let Action::HoldWrites(holds) = action {
                self.progress.holds_writes = holds;
            }
            self.data.iter_mut().for_each(|data| data.obey(&action, &self.cluster, io));
            self.data.iter().for_each(|data| self.migrations.obey(&action, data));
            if !matches!(action, Action::Send(..) | Action::Log(..)) {
                self.report_progress(io);
            }
            actions.push(action);
        }
        actions
    }

    fn carry_out(&mut self, action: Action, io: &mut Io<'_, Disk>) {
        let record = Rc::clone(&io.disk().record);
        let mut record = record.borrow_mut();
        match action {
            Action::Connect { link, host, port, .. } => {
                self.pair(link, io.connect(host_at(&host), port));
            }
            Action::Send(id, bytes) => {
                record.messages_sent += 1;
                record.bytes_sent += bytes.len() as u64;
                io.send(self.theirs[&id], bytes);
            }
            Action::Close(id) => {
                if let Some(link) = self.theirs.remove(&id) {
                    self.ours.remove(&link);
                    io.close(link);
                }
            }
            Action::Log(LogLevel::Verbose, _) => {}
            Action::Log(_, line) => record.log.push((io.id(), line)),
            Action::Promote if !self.cluster.myself().slots().is_empty() => {
                let (epoch, id) =
                    (self.cluster.myself().config_epoch(), self.cluster.myself().id());
                let winner = *record.winners.entry(epoch).or_insert(id);
                let lines =
                    || record.log.iter().map(|(host, line)| format!("#{}: {line}\n", host.0));
                assert!(
                    winner == id,
                    "epoch {epoch} has two winners:\n{}",
                    String::from_iter(lines())
                );
            }
            order => self.orders.push(order),
        }
    }
}

fn variable<'a>(conf: &'a str, name: &str) -> &'a str {
    let vars = conf.lines().next_back().unwrap();
    vars.split(' ').skip_while(|&word| word != name).nth(1).unwrap()
}

fn assert_vote_is_saved(message: &[u8], conf: &str) {
    if message[12..14] == VOTE {
        let epoch = u64::from_be_bytes(message[16..24].try_into().unwrap());
        let saved: u64 = variable(conf, "lastVoteEpoch").parse().unwrap();
        assert!(saved >= epoch, "the vote of epoch {epoch} is sent before it is saved");
    }
}

pub fn host(number: usize) -> Host {
    simulator::NodeId(number)
}

/// Gives a node a command, unless it is down.
pub fn tell<T>(
    world: &mut World,
    number: usize,
    step: impl FnOnce(&mut Cluster) -> T,
) -> Option<T> {
    world.with(host(number), |member, io| member.tell(io, step))
}

pub fn view(world: &World, number: usize) -> &Cluster {
    &world.node(host(number)).unwrap().cluster
}

pub fn id(world: &World, number: usize) -> NodeId {
    view(world, number).myself().id()
}

/// Lets time pass until `condition`, which is asked ten times a second, and returns how long that took.
#[track_caller]
pub fn wait(world: &mut World, what: &str, condition: impl Fn(&World) -> bool) -> u64 {
    let start_ms = world.now_ms();
    while !condition(world) {
        if world.now_ms() - start_ms > 120_000 {
            let views = world
                .nodes()
                .take(3)
                .map(|(_, member)| member.cluster.describe_nodes(Transport::Plain));
            panic!("it never happened that {what}:\n{}", views.collect::<Vec<_>>().join("\n"));
        }
        world.run_for(100);
    }
    world.now_ms() - start_ms
}

/// Whether all running nodes are up, and see each node's role and slots as it does itself. No view
/// gives a slot two owners, so then each slot has exactly one.
pub fn agree(world: &World) -> bool {
    let truth: HashMap<_, _> =
        world.nodes().map(|(_, it)| (it.cluster.myself().id(), it.cluster.myself())).collect();
    world.nodes().all(|(_, Member { cluster, .. })| {
        let is_right = |seen: &&kermes_cluster::Node| {
            truth.get(&seen.id()).is_some_and(|own| {
                (seen.slots(), seen.is_replica(), seen.has_failed())
                    == (own.slots(), own.is_replica(), false)
            })
        };
        cluster.is_up()
            && cluster.myself().is_replica() == cluster.primary().is_some_and(|it| !it.is_replica())
            && cluster.nodes().filter(is_right).count() == truth.len()
    })
}

/// Adds a node with the slots of shard `number`, if there is such a shard, and has it meet node 0.
pub fn join(world: &mut World, disk: &Disk, shards: usize) {
    let store = disk.store.as_ref().map(|_| Rc::default());
    let number = world.add(Disk { store, ..disk.clone() }).0;
    tell(world, number, |cluster| {
        if number < shards {
            cluster.set_config_epoch(number as u64 + 1).unwrap();
            cluster
                .add_slots((number * SLOTS / shards) as u16..((number + 1) * SLOTS / shards) as u16)
                .unwrap();
        }
        cluster.meet(ip_of(host(0)), 6379, 16379);
    });
    world.run_for(COMMAND_INTERVAL_MS);
}

/// Makes node `n` a replica of node `n % shards`, for each that is no primary.
pub fn assign_replicas(world: &mut World, shards: usize) {
    for number in shards..world.ids().count() {
        let primary = id(world, number % shards);
        tell(world, number, |cluster| cluster.replicate(primary.as_ref(), 0).unwrap());
        world.run_for(COMMAND_INTERVAL_MS);
    }
}

/// A cluster that is up. Its first nodes are the primaries.
pub fn form(seed: u64, disk: &Disk, shards: usize, nodes: usize) -> World {
    let mut world = World::new(seed);
    (0..nodes).for_each(|_| join(&mut world, disk, shards));
    wait(&mut world, "all nodes meet", agree);
    assign_replicas(&mut world, shards);
    wait(&mut world, "all know the replicas", agree);
    world
}
