//! `WAIT` and `WAITAOF`: clients that wait until their writes have reached replicas or disks.

use replication::Replication;
use resp::Reply;

use crate::clients::{ClientFlags, Reason};
use crate::command::{Call, CommandError, Outcome};
use crate::server::Server;

const LOG_IS_OFF: CommandError = CommandError::new(
    "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.",
);

/// What a client waits for.
#[derive(Debug, Clone, Copy)]
pub(crate) struct AckWait {
    /// The offset after the client's last write.
    offset: u64,
    replicas: i64,
    /// For `WAITAOF`, whether our own disk is waited for.
    local: Option<bool>,
}

impl AckWait {
    /// Whether our own disk has the write, and how many replicas do.
    fn counts(&self, machine: &Replication) -> (bool, usize) {
        match self.local {
            None => (false, machine.count_acknowledged(self.offset)),
            Some(_) => {
                (machine.durable_offset() >= Some(self.offset), machine.count_durable(self.offset))
            }
        }
    }

    fn is_over(&self, machine: &Replication) -> bool {
        let (is_local, replicas) = self.counts(machine);
        replicas as i64 >= self.replicas && (is_local || self.local != Some(true))
    }

    pub(crate) fn reply(&self, machine: &Replication, reply: &mut Reply) {
        let (is_local, replicas) = self.counts(machine);
        if self.local.is_some() {
            reply.array(2);
            reply.integer(is_local.into());
        }
        reply.count(replicas);
    }
}

impl Server {
    /// Answers at once if it can or must, and else blocks the client.
    pub(crate) fn wait_for_acknowledgements(
        &mut self,
        call: &mut Call<'_>,
        local: Option<bool>,
        replicas: i64,
        timeout_ms: Option<i64>,
    ) -> Outcome {
        if local == Some(true) && !self.config.appendonly {
            return Err(LOG_IS_OFF);
        }
        let (client, machine) =
            (&self.clients[self.origin_of(call.client)], &self.replication.machine);
        // The client may have written under a history that a full sync has since replaced.
        let wait = AckWait { offset: client.written_offset.min(machine.offset()), replicas, local };
        if wait.is_over(machine) || self.clients[call.client].has(ClientFlags::NEVER_BLOCKS) {
            wait.reply(machine, call.reply);
        } else {
            self.replication.wants_acknowledgements = true;
            self.block(call.client, call.command, Reason::Acknowledgements(wait), timeout_ms);
        }
        Ok(())
    }

    pub(super) fn end_acknowledged_waits(&mut self) {
        for id in self.blocking.server_waits() {
            let reason = self.clients[id].blocked.as_ref().map(|blocked| &blocked.reason);
            let Some(&Reason::Acknowledgements(wait)) = reason else { continue };
            if wait.local == Some(true) && !self.config.appendonly {
                self.end_wait(id, Some(LOG_IS_OFF));
            } else if wait.is_over(&self.replication.machine) {
                self.end_wait(id, None);
            }
        }
        // During a pause the offset must stand still. Replicas acknowledge each second anyway.
        if self.pauses.current().is_none()
            && std::mem::take(&mut self.replication.wants_acknowledgements)
        {
            self.with_replication(Replication::ask_for_acknowledgements);
        }
    }
}
