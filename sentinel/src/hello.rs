//! The hello: how sentinels find one another, and how the newest configuration spreads.

use crate::context::Context;
use crate::group::{Group, Who};
use crate::instance::Peer;
use crate::link::Question;
use crate::names::Address;
use crate::{LogLevel, Sentinel, natural};

/// The channel on which sentinels publish to the servers and to one another.
pub const HELLO_CHANNEL: &str = "__sentinel__:hello";

/// `host,port,id,epoch,name,primary's host,primary's port,config epoch`
struct Hello<'a> {
    sender: Address,
    id: &'a str,
    epoch: u64,
    group: &'a str,
    primary: Address,
    config_epoch: u64,
}

impl<'a> Hello<'a> {
    /// Reads from both ends, since the name in the middle may hold commas.
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let front: Vec<_> = str::from_utf8(bytes).ok()?.splitn(5, ',').collect();
        let [host, port, id, epoch, rest] = front[..] else { return None };
        let back: Vec<_> = rest.rsplitn(4, ',').collect();
        let [config_epoch, primary_port, primary_host, group] = back[..] else { return None };
        Some(Self {
            sender: Address::parse(host, port)?,
            id: Some(id).filter(|id| is_id(id))?,
            epoch: natural(epoch)?,
            group,
            primary: Address::parse(primary_host, primary_port)?,
            config_epoch: natural(config_epoch)?,
        })
    }
}

/// Whether `word` can name a sentinel in the file and in an event.
pub(crate) fn is_id(word: &str) -> bool {
    (1..=crate::context::ID_LEN).contains(&word.len())
        && word.bytes().all(|byte| byte.is_ascii_graphic() && byte != b',')
}

impl Group {
    #[doc(alias = "sentinelSendHello")]
    pub(crate) fn send_hello(&mut self, cx: &mut Context, who: Who) {
        let Some(local_ip) = self[who].commands.local_ip else { return };
        let host = match &*cx.settings.announce_ip {
            "" => local_ip.to_string(),
            host => host.into(),
        };
        let port = if cx.settings.announce_port == 0 { cx.port } else { cx.settings.announce_port };
        let primary = cx.words_of(&self.announced().address).join(",");
        let hello = format!(
            "{host},{port},{},{},{},{primary},{}",
            cx.id, cx.epoch, self.name, self.config_epoch
        );
        self[who].hello_sent_ms = Some(cx.now_ms);
        self.send(cx, who, Question::Hello, &["PUBLISH", HELLO_CHANNEL, &hello]);
    }

    fn adopt(&mut self, cx: &mut Context, hello: Hello<'_>, sender: Who) {
        (self.config_epoch, cx.is_unsaved) = (hello.config_epoch, true);
        if cx.is_same(&self.primary.address, &hello.primary) {
            // A failover of ours from an earlier epoch has been overtaken.
            if self.failover.as_ref().is_some_and(|ours| ours.epoch <= hello.config_epoch) {
                self.abandon_failover(cx, "-failover-abort-not-elected");
            }
            return;
        }
        self.warn(cx, "+config-update-from", sender);
        self.tell_clients(cx, "observer", &hello.primary);
        self.switch_to(cx, hello.primary);
    }
}

impl Sentinel {
    /// Takes a hello that another sentinel has published to us.
    #[doc(alias = "sentinelProcessHelloMessage")]
    pub fn hello_received(&mut self, message: &[u8]) {
        let Some(hello) = Hello::parse(message).filter(|hello| hello.id != self.cx.id) else {
            return;
        };
        let Some(at) = self.find(hello.group.as_bytes()) else { return };
        // A host name that is new to us is looked up now, so the next hello can be used.
        if [&hello.sender, &hello.primary].map(|address| self.cx.knows(address)) != [true; 2] {
            return;
        }
        let sender = self.meet(at, &hello);
        let (group, cx) = (&mut self.groups[at], &mut self.cx);
        group.peers[sender].hello_ms = cx.now_ms;
        group.raise_epoch(cx, hello.epoch.max(hello.config_epoch));
        if hello.config_epoch > group.config_epoch {
            group.adopt(cx, hello, Who::Peer(sender));
        }
    }

    /// Finds or adds the sender. One id has one address and one address has one id, or a sentinel
    /// would be counted twice among the voters.
    fn meet(&mut self, at: usize, hello: &Hello<'_>) -> usize {
        let (groups, cx) = (&mut self.groups, &mut self.cx);
        let is_there = |peer: &Peer| cx.is_same(&peer.instance.address, &hello.sender);
        if let Some(known) = groups[at].peers.iter().position(is_there) {
            let known_id = groups[at].peers[known].id.clone();
            if known_id == hello.id {
                return known;
            }
            groups[at].note(cx, "+sentinel-invalid-addr", Who::Peer(known));
            for group in groups.iter_mut() {
                group.remove_peer(cx, &known_id);
            }
        }
        let newcomer = |now_ms| Peer::new(hello.id.into(), hello.sender.clone(), now_ms);
        let has_moved = groups[at].remove_peer(cx, hello.id);
        let mut other_groups = 0;
        for group in groups.iter_mut().filter(|_| has_moved) {
            if group.remove_peer(cx, hello.id) {
                group.peers.push(newcomer(cx.now_ms));
                other_groups += 1;
            }
        }
        let group = &mut groups[at];
        group.peers.push(newcomer(cx.now_ms));
        (group.due_ms, cx.is_unsaved) = (0, true);
        let added = group.peers.len() - 1;
        if has_moved {
            let (subject, Address { host, port }) =
                (group.subject(cx, Who::Primary), &hello.sender);
            let message = format!("{subject} ip {host} port {port} for {}", hello.id);
            group.emit(cx, LogLevel::Notice, "+sentinel-address-switch", message);
        } else {
            group.note(cx, "+sentinel", Who::Peer(added));
        }
        if other_groups > 0 {
            let subject = group.subject(cx, Who::Peer(added));
            let message = format!("{subject} {other_groups} additional matching instances");
            group.emit(cx, LogLevel::Notice, "+sentinel-address-update", message);
        }
        added
    }
}
