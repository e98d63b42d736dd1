//! What the reactor's tokens stand for.

use ae::Token;

/// A client's place in the registry, and its link's. A later client may get the same one, so whatever
/// keeps an id must drop it in `Server::free_client`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClientId(pub(crate) usize);

/// What a token of the reactor stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Client(ClientId),
    Listener,
    Cron,
    /// The link to the primary before its stream begins, or the pipe of a snapshot.
    Replication,
    SentinelLink(usize),
    Metrics,
    ClusterLink(usize),
    ClusterListener,
    ClusterTick,
    /// The link of a slot migration while it opens, or the pipe of its snapshot.
    Migration,
}

impl Source {
    const KINDS: usize = 8;

    pub(crate) fn token(self) -> Token {
        let (kind, index) = match self {
            Self::Client(id) => (0, id.0),
            Self::Listener => (1, 0),
            Self::Cron => (2, 0),
            Self::Replication => (3, 0),
            Self::SentinelLink(number) => (4, number),
            Self::Metrics => (5, 0),
            Self::ClusterLink(number) => (6, number),
            Self::ClusterListener => (7, 0),
            Self::ClusterTick => (7, 1),
            Self::Migration => (7, 2),
        };
        Token(index * Self::KINDS + kind)
    }

    #[inline]
    pub(crate) fn of(Token(token): Token) -> Self {
        match (token % Self::KINDS, token / Self::KINDS) {
            (0, index) => Self::Client(ClientId(index)),
            (1, _) => Self::Listener,
            (3, _) => Self::Replication,
            (4, number) => Self::SentinelLink(number),
            (5, _) => Self::Metrics,
            (6, number) => Self::ClusterLink(number),
            (7, 0) => Self::ClusterListener,
            (7, 1) => Self::ClusterTick,
            (7, _) => Self::Migration,
            _ => Self::Cron,
        }
    }
}
