//! A watched primary, with its replicas and the other sentinels that watch it.

use std::ops::{Index, IndexMut};
use std::{iter, mem};

use crate::context::Context;
use crate::election::{Ballot, Opinion};
use crate::failover::Failover;
use crate::history::Lineage;
use crate::instance::{Instance, Peer};
use crate::link::Question;
use crate::names::Address;
use crate::report::Role;
use crate::restart::Unverified;
use crate::settings::Options;
use crate::{Action, LogLevel};

/// How long a group that was reset stays empty, so that the operator can see that it was.
const RESET_PAUSE_MS: u64 = 100;

/// One member of a group.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Who {
    Primary,
    Replica(usize),
    Peer(usize),
}

pub(crate) struct Group {
    pub(crate) number: u64,
    pub(crate) name: String,
    pub(crate) options: Options,
    pub(crate) primary: Instance,
    pub(crate) replicas: Vec<Instance>,
    pub(crate) peers: Vec<Peer>,
    /// The epoch of the failover that chose the primary. Of two configurations, the one with the
    /// higher epoch wins.
    pub(crate) config_epoch: u64,
    pub(crate) lineage: Lineage,
    pub(crate) unverified: Option<Unverified>,
    /// Objectively down: in the view of a quorum.
    pub(crate) agreed_down_ms: Option<u64>,
    /// Since when the primary has been waiting to be replaced, in order to stop.
    pub(crate) stopping_ms: Option<u64>,
    pub(crate) ballot: Ballot,
    pub(crate) failover: Option<Failover>,
    /// When the next step is due, if nothing arrives before.
    pub(crate) due_ms: u64,
    reset_ms: Option<u64>,
}

impl Index<Who> for Group {
    type Output = Instance;

    fn index(&self, who: Who) -> &Instance {
        match who {
            Who::Primary => &self.primary,
            Who::Replica(at) => &self.replicas[at],
            Who::Peer(at) => &self.peers[at].instance,
        }
    }
}

impl IndexMut<Who> for Group {
    fn index_mut(&mut self, who: Who) -> &mut Instance {
        self.member_and_options(who).0
    }
}

impl Group {
    pub(crate) fn new(number: u64, name: String, primary: Instance, options: Options) -> Self {
        Self {
            number,
            name,
            options,
            primary,
            replicas: Vec::new(),
            peers: Vec::new(),
            config_epoch: 0,
            lineage: Lineage::default(),
            unverified: None,
            agreed_down_ms: None,
            stopping_ms: None,
            ballot: Ballot::default(),
            failover: None,
            due_ms: 0,
            reset_ms: None,
        }
    }

    /// Applies every rule once. It is harmless at any time, so it runs after each event.
    pub(crate) fn step(&mut self, cx: &mut Context) {
        if !cx.is_due(self.reset_ms, RESET_PAUSE_MS) {
            return;
        }
        self.verify_primary(cx);
        if cx.tilt_since_ms.is_none() {
            for who in self.members() {
                self.judge_health(cx, who);
            }
            self.count_opinions(cx);
            self.stand_if_due(cx);
            while self.advance_failover(cx) {}
            self.ask_peers(cx);
        }
        for who in self.members() {
            self.keep_in_touch(cx, who);
        }
    }

    /// The primary and the replicas.
    pub(crate) fn servers(&self) -> impl Iterator<Item = Who> + use<> {
        iter::once(Who::Primary).chain((0..self.replicas.len()).map(Who::Replica))
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = Who> + use<> {
        self.servers().chain((0..self.peers.len()).map(Who::Peer))
    }

    pub(crate) fn member_and_options(&mut self, who: Who) -> (&mut Instance, &Options) {
        let member = match who {
            Who::Primary => &mut self.primary,
            Who::Replica(at) => &mut self.replicas[at],
            Who::Peer(at) => &mut self.peers[at].instance,
        };
        (member, &self.options)
    }

    /// Whether `who` says that it is a replica of `upstream`.
    pub(crate) fn follows(&self, cx: &Context, who: Who, upstream: Who) -> bool {
        let report = &self[who].report;
        report.role == Role::Replica
            && report.upstream.as_ref().is_some_and(|it| cx.is_same(it, &self[upstream].address))
    }

    /// Sends a command on a member's command link.
    pub(crate) fn send(&mut self, cx: &mut Context, who: Who, question: Question, args: &[&str]) {
        let (member, options) = self.member_and_options(who);
        let mut args: Vec<_> = args.iter().map(|arg| arg.as_bytes()).collect();
        args[0] = options.name_of(args[0]);
        member.commands.send(cx, question, &args);
    }

    /// Adds a replica, and returns it, unless that address is known.
    pub(crate) fn add_replica(&mut self, cx: &Context, address: Address) -> Option<Who> {
        if self.servers().any(|who| cx.is_same(&self[who].address, &address)) {
            return None;
        }
        self.replicas.push(Instance::new(address, Role::Replica, cx.now_ms));
        Some(Who::Replica(self.replicas.len() - 1))
    }

    pub(crate) fn remove_peer(&mut self, cx: &mut Context, id: &str) -> bool {
        let Some(at) = self.peers.iter().position(|peer| peer.id == id) else { return false };
        self.peers.remove(at).instance.disconnect(cx);
        true
    }

    /// Makes `address` the primary, and all other known servers its replicas.
    pub(crate) fn switch_to(&mut self, cx: &mut Context, address: Address) {
        let [from, to] = [&self.primary.address, &address].map(|it| cx.words_of(it).join(" "));
        self.emit(cx, LogLevel::Warning, "+switch-master", format!("{} {from} {to}", self.name));
        if !(self.is_replaced() && cx.is_same(&self.announced().address, &address)) {
            self.lineage.change_primary();
        }
        self.unverified = None;
        for old in self.start_afresh(cx, address) {
            if let Some(replica) = self.add_replica(cx, old.address.clone()) {
                self.note(cx, "+slave", replica);
            }
            if let Some(who) =
                self.servers().find(|&it| cx.is_same(&self[it].address, &old.address))
            {
                self[who].memory = old.memory;
            }
        }
    }

    /// `SENTINEL RESET`. Our vote is kept, or we could give another in the same epoch.
    pub(crate) fn reset(&mut self, cx: &mut Context) {
        self.start_afresh(cx, self.announced().address.clone());
        for mut peer in self.peers.drain(..) {
            peer.instance.disconnect(cx);
        }
        self.reset_ms = Some(cx.now_ms);
        self.warn(cx, "+reset-master", Who::Primary);
    }

    /// Forgets all that was observed of the servers, and returns their old records.
    fn start_afresh(&mut self, cx: &mut Context, primary: Address) -> Vec<Instance> {
        for who in self.servers() {
            self[who].disconnect(cx);
        }
        for peer in &mut self.peers {
            // Answers that are on their way are about the old primary.
            let questions = peer.instance.commands.questions.iter_mut();
            for it in questions.filter(|it| **it != Question::Ping) {
                *it = Question::Other;
            }
            peer.opinion = Opinion::default();
        }
        (self.failover, self.agreed_down_ms, self.ballot.pause) = (None, None, None);
        (self.due_ms, self.stopping_ms, cx.is_unsaved) = (0, None, true);
        let old = mem::replace(&mut self.primary, Instance::new(primary, Role::Primary, cx.now_ms));
        self.replicas.drain(..).chain([old]).collect()
    }

    pub(crate) fn kind_and_name(&self, cx: &Context, who: Who) -> (&'static str, String) {
        match who {
            Who::Primary => ("master", self.name.clone()),
            Who::Peer(at) => ("sentinel", self.peers[at].id.clone()),
            Who::Replica(_) => match cx.words_of(&self[who].address) {
                [host, port] if host.contains(':') => ("slave", format!("[{host}]:{port}")),
                words => ("slave", words.join(":")),
            },
        }
    }

    /// How an event names a member: `slave 10.0.0.2:6379 10.0.0.2 6379 @ cache 10.0.0.1 6379`.
    pub(crate) fn subject(&self, cx: &Context, who: Who) -> String {
        let (kind, name) = self.kind_and_name(cx, who);
        let place = |who: Who| cx.words_of(&self[who].address).join(" ");
        match who {
            Who::Primary => format!("{kind} {name} {}", place(who)),
            _ => format!("{kind} {name} {} @ {} {}", place(who), self.name, place(Who::Primary)),
        }
    }

    pub(crate) fn note(&self, cx: &mut Context, channel: &'static str, who: Who) {
        self.emit(cx, LogLevel::Notice, channel, self.subject(cx, who));
    }

    pub(crate) fn warn(&self, cx: &mut Context, channel: &'static str, who: Who) {
        self.emit(cx, LogLevel::Warning, channel, self.subject(cx, who));
    }

    pub(crate) fn announce_monitoring(&self, cx: &mut Context) {
        let message = format!("{} quorum {}", self.subject(cx, Who::Primary), self.options.quorum);
        self.emit(cx, LogLevel::Warning, "+monitor", message);
    }

    pub(crate) fn emit(
        &self,
        cx: &mut Context,
        level: LogLevel,
        channel: &'static str,
        text: String,
    ) {
        if level == LogLevel::Warning {
            cx.scripts.queue(&self.options.notification_script, &[channel, &text]);
        }
        cx.actions.push_back(Action::Event { level, channel, message: text });
    }
}
