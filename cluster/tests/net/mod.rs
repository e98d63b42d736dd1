//! Nodes on a network without delay, whose addresses, names and passwords a test can change, and
//! whose bytes it can read and forge.
#![allow(dead_code, reason = "each test that includes this uses a part of it")]

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use kermes_cluster::{Action, Cluster, LinkId, NodeId, SLOTS, Settings, Time, Transport};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

pub const TIMEOUT_MS: u64 = 5000;
pub const HEADER_LEN: usize = 2256;

/// One end of a link: a host's number, and its name for the link.
pub type End = (usize, LinkId);

pub fn ip(number: usize) -> IpAddr {
    Ipv4Addr::new(10, 0, 0, number as u8 + 1).into()
}

pub struct Host {
    pub cluster: Cluster,
    pub ip: IpAddr,
    pub is_up: bool,
    /// Whether its driver restricts each link that it accepts.
    pub is_protected: bool,
    pub conf: String,
    pub delivered: Vec<Vec<u8>>,
    pub log: String,
}

pub struct Net {
    pub hosts: Vec<Host>,
    pub names: BTreeMap<String, IpAddr>,
    /// All that each end has sent, also on links that have closed.
    pub sent: BTreeMap<End, Vec<Vec<u8>>>,
    /// An address at which the test listens, and the links that have come to it.
    pub trap: Option<(IpAddr, Vec<End>)>,
    pub rng: SmallRng,
    peers: BTreeMap<End, End>,
    now_ms: u64,
}

impl Net {
    pub fn new(seed: u64) -> Self {
        let (hosts, names, sent, peers) = Default::default();
        Self {
            hosts,
            names,
            sent,
            trap: None,
            rng: SmallRng::seed_from_u64(seed),
            peers,
            now_ms: 0,
        }
    }

    /// A cluster that is up, with a primary for each password. Each is met both ways with the first.
    pub fn form(seed: u64, passwords: &[Option<&str>]) -> Self {
        let (mut net, count) = (Self::new(seed), passwords.len());
        for (number, &password) in passwords.iter().enumerate() {
            net.add(password);
            let slots = (number * SLOTS / count) as u16..((number + 1) * SLOTS / count) as u16;
            net.hosts[number].cluster.add_slots(slots).unwrap();
            if number > 0 {
                net.meet(0, number);
                net.meet(number, 0);
            }
        }
        net.wait_until_whole();
        net.run_for(TIMEOUT_MS);
        net
    }

    pub fn add(&mut self, password: Option<&str>) -> usize {
        let (number, cluster) = (self.hosts.len(), self.boot("", password, ""));
        let (conf, delivered, log) = Default::default();
        let ip = ip(number);
        self.hosts.push(Host {
            cluster,
            ip,
            is_up: true,
            is_protected: false,
            conf,
            delivered,
            log,
        });
        number
    }

    fn boot(&mut self, conf: &str, password: Option<&str>, hostname: &str) -> Cluster {
        let (mut settings, seed) = (Settings::default(), self.rng.random());
        (settings.node_timeout_ms, settings.hostname) = (TIMEOUT_MS, hostname.into());
        let mut cluster = match conf {
            "" => Cluster::new(settings, seed),
            _ => Cluster::from_conf(conf, settings, seed).unwrap(),
        };
        cluster.set_time(self.time());
        cluster.set_password(password.map(str::as_bytes), self.rng.random());
        cluster
    }

    fn time(&self) -> Time {
        Time { uptime_ms: self.now_ms, unix_ms: 1_700_000_000_000 + self.now_ms }
    }

    pub fn id(&self, number: usize) -> NodeId {
        self.hosts[number].cluster.myself().id()
    }

    pub fn meet(&mut self, number: usize, other: usize) {
        let ip = self.hosts[other].ip;
        self.hosts[number].cluster.meet(ip, 6379, 16379);
    }

    pub fn set_password(&mut self, number: usize, password: Option<&str>) {
        self.hosts[number].cluster.set_password(password.map(str::as_bytes), self.rng.random());
        self.settle();
    }

    /// Breaks all links of a host.
    pub fn cut(&mut self, number: usize) {
        let links: Vec<_> =
            self.peers.extract_if(.., |a, b| a.0 == number || b.0 == number).collect();
        links.into_iter().for_each(|((host, link), _)| self.hosts[host].cluster.closed(link));
        self.settle();
    }

    pub fn stop(&mut self, number: usize) {
        self.hosts[number].is_up = false;
        self.cut(number);
    }

    pub fn restart(&mut self, number: usize, password: Option<&str>) {
        self.stop(number);
        let host = &self.hosts[number];
        let (conf, hostname) = (host.conf.clone(), host.cluster.settings().hostname.clone());
        self.hosts[number].cluster = self.boot(&conf, password, &hostname);
        self.hosts[number].is_up = true;
        self.sent.retain(|end, _| end.0 != number);
    }

    /// Opens a link to a host from an address that no node has.
    pub fn dial(&mut self, number: usize) -> End {
        self.accept(number, ip(200))
    }

    fn accept(&mut self, number: usize, from: IpAddr) -> End {
        let host = &mut self.hosts[number];
        let link = host.cluster.accepted(from, host.ip);
        if host.is_protected {
            host.cluster.restrict(link);
        }
        (number, link)
    }

    /// Hands bytes to an end, and returns all that it has ever sent.
    pub fn inject(&mut self, end: End, bytes: &[u8]) -> Vec<Vec<u8>> {
        self.hosts[end.0].cluster.received(end.1, bytes);
        self.settle();
        self.sent.get(&end).cloned().unwrap_or_default()
    }

    pub fn settle(&mut self) {
        while let Some((number, action)) = self.next_action() {
            self.carry_out(number, action);
        }
    }

    fn next_action(&mut self) -> Option<(usize, Action)> {
        let mut running = self.hosts.iter_mut().enumerate().filter(|(_, host)| host.is_up);
        running.find_map(|(number, host)| {
            if let Some(conf) = host.cluster.take_unsaved() {
                host.conf = conf;
            }
            Some((number, host.cluster.poll_action()?))
        })
    }

    fn carry_out(&mut self, number: usize, action: Action) {
        match action {
            Action::Connect { link, host, .. } => {
                self.connect((number, link), host.parse().unwrap())
            }
            Action::Send(link, bytes) => {
                self.sent.entry((number, link)).or_default().push(bytes.to_vec());
                if let Some(&(peer, link)) = self.peers.get(&(number, link)) {
                    self.hosts[peer].cluster.received(link, &bytes);
                }
            }
            Action::Close(link) => {
                if let Some(other) = self.peers.remove(&(number, link)) {
                    self.peers.remove(&other);
                    self.hosts[other.0].cluster.closed(other.1);
                }
            }
            Action::Resolve { host, .. } => {
                let ips = Vec::from_iter(self.names.get(&host).copied());
                self.hosts[number].cluster.resolved(&host, &ips);
            }
            Action::Deliver { message, .. } => self.hosts[number].delivered.push(message),
            Action::Log(_, line) => self.hosts[number].log += &(line + "\n"),
            _ => {}
        }
    }

    /// An address that nobody has is as silent as a firewall.
    fn connect(&mut self, end: End, ip: IpAddr) {
        let listener = self.hosts.iter().position(|host| host.ip == ip);
        match (listener, self.trap.as_mut().filter(|trap| trap.0 == ip)) {
            (_, Some((_, ends))) => ends.push(end),
            (Some(listener), _) if self.hosts[listener].is_up => {
                let other = self.accept(listener, self.hosts[end.0].ip);
                self.peers.extend([(end, other), (other, end)]);
            }
            (Some(_), _) => return self.hosts[end.0].cluster.closed(end.1),
            (None, _) => return,
        }
        self.hosts[end.0].cluster.connected(end.1);
    }

    pub fn run_for(&mut self, duration_ms: u64) {
        for _ in 0..duration_ms / 100 {
            self.now_ms += 100;
            let now = self.time();
            self.hosts.iter_mut().for_each(|host| host.cluster.set_time(now));
            self.hosts.iter_mut().filter(|host| host.is_up).for_each(|host| host.cluster.tick());
            self.settle();
        }
    }

    /// The hosts that a message reaches when this one publishes it.
    pub fn audience_of(&mut self, number: usize) -> Vec<usize> {
        self.hosts.iter_mut().for_each(|host| host.delivered.clear());
        self.hosts[number].cluster.publish(b"news", b"private");
        self.run_for(300);
        (0..self.hosts.len()).filter(|&it| !self.hosts[it].delivered.is_empty()).collect()
    }

    /// Whether each running node is up, and reaches each other at its true address.
    pub fn is_whole(&self) -> bool {
        let running = || self.hosts.iter().filter(|host| host.is_up);
        running().all(|Host { cluster, .. }| {
            let knows = |other: &Host| {
                let node = cluster.nodes().find(|node| node.id() == other.cluster.myself().id());
                node.is_some_and(|node| {
                    let is_reached = node.id() == cluster.myself().id() || cluster.reaches(node);
                    is_reached && !node.has_failed() && node.address().ip == other.ip.to_string()
                })
            };
            cluster.is_up() && running().all(knows)
        })
    }

    /// Returns how long it took.
    #[track_caller]
    pub fn wait_until_whole(&mut self) -> u64 {
        let start_ms = self.now_ms;
        while !self.is_whole() {
            let views =
                self.hosts.iter().map(|it| it.cluster.describe_nodes(Transport::Plain) + "\n");
            assert!(
                self.now_ms - start_ms < 60_000,
                "it stays split:\n{}",
                String::from_iter(views)
            );
            self.run_for(100);
        }
        self.now_ms - start_ms
    }
}
