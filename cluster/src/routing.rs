//! Whether a request is served here, and if not, what the client is told.

use crate::topology::{Handle, ME, Transfer};
use crate::{Cluster, Endpoint, Node, Transport};

/// Whether a request names keys or channels.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Subject {
    /// Keys.
    #[default]
    Keys,
    /// The keys of `MIGRATE`, which works on either side of a move.
    KeysToMove,
    /// Shard channels, which replicas serve too.
    Channels,
}

/// A request whose keys are all in one slot.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Request {
    /// What it names.
    pub subject: Subject,
    /// Whether it may change a key.
    pub writes: bool,
    /// The client has been sent here by `ASK`.
    pub is_asking: bool,
    /// The client has said `READONLY`.
    pub accepts_replica: bool,
    /// The kind of port that the client is sent to.
    pub transport: Transport,
}

/// Which of a request's keys this node has.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Presence {
    /// Every one.
    All,
    /// Some, and not others.
    Some,
    /// It names one key, which is not here.
    NotTheOne,
    /// It names several, and none is here.
    None,
}

/// Why a request is not served. It prints as the error reply.
#[doc(alias("clusterRedirectClient", "REDIS_ASKING", "CLIENT_ASKING"))]
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Redirect {
    /// The slot is served at that endpoint.
    #[error("MOVED {0} {1}")]
    Moved(u16, String),
    /// The slot is moving, and these keys can only be at that endpoint.
    #[error("ASK {0} {1}")]
    Ask(u16, String),
    /// The slot is moving, and the keys may be on both sides.
    #[error("TRYAGAIN Multiple keys request during rehashing of slot")]
    TryAgain,
    /// The keys are in several slots.
    #[error("CROSSSLOT Keys in request don't hash to the same slot")]
    CrossSlot,
    /// Nothing is served.
    #[error("CLUSTERDOWN The cluster is down")]
    Down,
    /// Only reads are served.
    #[error("CLUSTERDOWN The cluster is down and only accepts read commands")]
    DownForWrites,
    /// The slot has no owner.
    #[error("CLUSTERDOWN Hash slot not served")]
    Unserved,
}

impl Cluster {
    /// Whether every request for `slot` is served here. If so, [`route`](Self::route) need not be
    /// called.
    #[inline]
    pub fn serves(&self, slot: u16) -> bool {
        let nodes = &self.nodes;
        self.is_up
            && nodes[ME].slots.contains(slot)
            && (nodes.transfers.is_empty() || !nodes.transfers.contains_key(&slot))
    }

    /// Decides on a request. `presence` is asked only while the slot is moving.
    ///
    /// # Errors
    /// What the client is told, if it is not served here.
    #[doc(alias = "getNodeByQuery")]
    pub fn route(
        &self,
        slot: u16,
        request: Request,
        presence: impl FnOnce() -> Presence,
    ) -> Result<(), Redirect> {
        let owner = self.nodes.owner(slot).ok_or(Redirect::Unserved)?;
        self.check_up(request)?;
        let is_channel = request.subject == Subject::Channels;
        let copy_will_do = (request.accepts_replica || is_channel) && !request.writes;
        let head = if copy_will_do { self.nodes.head_of_my_shard() } else { ME };
        match self.nodes.transfers.get(&slot) {
            Some(_) if self.nodes[ME].is_replica() && !copy_will_do => {}
            Some(Transfer::To(_)) if owner != head || is_channel => {}
            Some(_) if request.subject == Subject::KeysToMove => return Ok(()),
            Some(&Transfer::To(target)) => {
                return match presence() {
                    Presence::All => Ok(()),
                    Presence::Some => Err(Redirect::TryAgain),
                    _ => Err(Redirect::Ask(slot, self.host_and_port(target, request))),
                };
            }
            Some(Transfer::From(_)) if request.is_asking => {
                let has_all_acknowledged =
                    is_channel || matches!(presence(), Presence::All | Presence::NotTheOne);
                return if has_all_acknowledged { Ok(()) } else { Err(Redirect::TryAgain) };
            }
            _ => {}
        }
        if owner == head {
            Ok(())
        } else {
            Err(Redirect::Moved(slot, self.host_and_port(owner, request)))
        }
    }

    /// Decides whether a blocked request goes on waiting here. While its slot is moving, it waits
    /// until the move ends.
    ///
    /// # Errors
    /// What the client is told, if its wait has to end.
    pub fn route_waiting(&self, slot: u16, request: Request) -> Result<(), Redirect> {
        if !self.is_up {
            return Err(Redirect::Down);
        }
        self.route(slot, Request { is_asking: true, ..request }, || Presence::All)
    }

    fn check_up(&self, request: Request) -> Result<(), Redirect> {
        let is_allowed = match request.subject {
            Subject::Channels => self.settings.shard_channels_when_down,
            _ => self.settings.reads_when_down && !self.is_in_doubt(),
        };
        match (self.is_up, is_allowed, request.writes) {
            (true, ..) | (_, true, false) => Ok(()),
            (_, true, true) => Err(Redirect::DownForWrites),
            (_, false, _) => Err(Redirect::Down),
        }
    }

    fn host_and_port(&self, node: Handle, request: Request) -> String {
        let node = &self.nodes[node];
        format!(
            "{}:{}",
            self.endpoint(node, request.transport),
            node.port_for(request.transport.has_tls())
        )
    }

    pub(crate) fn endpoint(&self, node: &Node, transport: Transport) -> String {
        match self.settings.endpoint {
            Endpoint::Ip => node.ip_for(transport),
            Endpoint::Hostname if node.hostname.is_empty() => "?".into(),
            Endpoint::Hostname => node.hostname.clone(),
            Endpoint::Unknown => String::new(),
        }
    }
}
