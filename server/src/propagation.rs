//! Handing effects to the AOF and the replicas.

use datatypes::Targets;

use crate::server::Server;

impl Server {
    /// Passes on the effects that are being held. Unless they are `atomic`, each goes alone.
    #[inline]
    pub(crate) fn propagate_pending(&mut self, atomic: bool) {
        if self.propagation.is_empty() {
            return;
        }
        self.persistence.timestamp_log(&self.config, &self.clock);
        self.propagation.drain(atomic, |effect| {
            if effect.targets.contains(Targets::AOF) {
                self.persistence.feed_log(effect.db, effect.command);
            }
            if !effect.targets.is_empty() {
                self.replication.feed(effect.db, effect.targets, effect.command);
            }
        });
    }
}
