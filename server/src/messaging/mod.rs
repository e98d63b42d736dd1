//! What clients are sent without having asked just now: published messages, keyspace notifications,
//! invalidations, and the lines of `MONITOR`. This is the driver of the `pubsub` crate.

mod monitors;
mod subscriptions;
mod tracking;

use pubsub::Subscriptions;
use zmalloc::Metered;

use self::tracking::Tracking;
use crate::clients::{ClientId, Clients};

#[derive(Default)]
pub(crate) struct Messaging {
    subscriptions: Metered<Subscriptions<ClientId>>,
    tracking: Tracking,
    monitors: Vec<ClientId>,
}

impl Messaging {
    /// What its tables hold.
    #[inline]
    pub(crate) fn memory_usage(&self) -> usize {
        self.subscriptions.bytes() + self.tracking_bytes()
    }

    /// Ends all that a client has asked to be sent, as `RESET` and closing do.
    pub(crate) fn forget(&mut self, clients: &mut Clients, id: ClientId) {
        self.unsubscribe_all(clients, id);
        self.stop_monitoring(clients, id);
        self.abandon_tracking(clients, id);
    }
}
