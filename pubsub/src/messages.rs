//! What a subscriber is sent. Each is a push in RESP3, and an array in RESP2.

use bytes::Bytes;
use resp::Reply;

use crate::Topic;

/// The channel on which a RESP2 connection gets the invalidations of another.
const INVALIDATION_CHANNEL: &str = "__redis__:invalidate";

/// A published message on its way to one subscriber.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Message<'a> {
    /// What the subscriber has subscribed to.
    pub topic: Topic,
    /// The subscriber's pattern, if it is one.
    pub pattern: Option<&'a [u8]>,
    /// The channel that it was published on.
    pub channel: &'a [u8],
    /// Its text. A big one is shared by all its subscribers' replies.
    pub payload: &'a Bytes,
}

impl Message<'_> {
    /// Writes it for the subscriber.
    pub fn write(&self, reply: &mut Reply) {
        reply.push(3 + usize::from(self.pattern.is_some()));
        reply.bulk(["message", "pmessage", "smessage"][self.topic as usize]);
        if let Some(pattern) = self.pattern {
            reply.bulk(pattern);
        }
        reply.bulk(self.channel);
        reply.bulk_shared(self.payload);
    }
}

/// The answer to subscribing or unsubscribing, which is sent once for each name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub struct Confirmation<'a> {
    pub(crate) topic: Topic,
    pub(crate) is_subscription: bool,
    pub(crate) name: Option<&'a [u8]>,
    pub(crate) count: usize,
}

impl Confirmation<'_> {
    /// Writes it for the client.
    pub fn write(&self, reply: &mut Reply) {
        let words = match self.is_subscription {
            true => ["subscribe", "psubscribe", "ssubscribe"],
            false => ["unsubscribe", "punsubscribe", "sunsubscribe"],
        };
        reply.push(3);
        reply.bulk(words[self.topic as usize]);
        match self.name {
            Some(name) => reply.bulk(name),
            None => reply.null(),
        }
        reply.count(self.count);
    }
}

/// Tells a client to drop `keys` from its cache, or with `None`, all keys.
///
/// In RESP2 that would be taken for a reply. So nothing is written there, unless the connection
/// `is_subscribed_for_another`: it gets another's invalidations, and expects messages.
pub fn write_invalidation(
    reply: &mut Reply,
    keys: Option<&[&[u8]]>,
    is_subscribed_for_another: bool,
) {
    if reply.is_resp3() {
        reply.push(2);
        reply.bulk("invalidate");
    } else if is_subscribed_for_another {
        reply.push(3);
        reply.bulk("message");
        reply.bulk(INVALIDATION_CHANNEL);
    } else {
        return;
    }
    match keys {
        Some(keys) => reply.bulks(keys),
        None => reply.null(),
    }
}

/// Tells a RESP3 client that the connection with this id, which got its invalidations, is gone.
pub fn write_broken_redirect(reply: &mut Reply, redirect: u64) {
    if reply.is_resp3() {
        reply.push(2);
        reply.bulk("tracking-redir-broken");
        reply.integer(redirect as i64);
    }
}
