//! `WAIT`, `WAITAOF` and `CLUSTER SETSLOT`: clients that wait until their writes have reached replicas or disks.

use replication::Replication;
use resp::Reply;

use super::rules::NO_REPLICAS;
use crate::clients::{ClientFlags, Reason};
use crate::server::Call;
use crate::server::Server;
use command::{CommandError, Outcome};

const LOG_IS_OFF: CommandError = CommandError::new(
    "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.",
);

/// What a client waits for.
#[derive(Debug, Clone, Copy)]
pub(crate) struct AckWait {
    /// The offset after the client's last write.
    offset: u64,
    goal: Goal,
}

#[derive(Debug, Clone, Copy)]
enum Goal {
    /// So many replicas. For `WAITAOF`, `local` says whether our own disk is waited for too.
    Count { replicas: i64, local: Option<bool> },
    /// Every replica that follows the moves of slots. Only if it `is_strict` is a timeout an error.
    AllNodes { is_strict: bool },
}

impl AckWait {
    /// Whether our own disk has the write, and how many replicas do.
    fn counts(&self, machine: &Replication, local: Option<bool>) -> (bool, usize) {
        match local {
            None => (false, machine.count_acknowledged(self.offset)),
            Some(_) => {
                (machine.durable_offset() >= Some(self.offset), machine.count_durable(self.offset))
            }
        }
    }

    fn is_over(&self, machine: &Replication) -> bool {
        let Goal::Count { replicas, local } = self.goal else {
            let nodes = machine.replicas().iter().filter(|it| it.node_id().is_some());
            let mut following = nodes.filter(|it| it.takes_stream());
            return following.all(|it| it.acknowledged_offset() >= self.offset);
        };
        let (is_local, count) = self.counts(machine, local);
        count as i64 >= replicas && (is_local || local != Some(true))
    }

    pub(crate) fn reply(&self, machine: &Replication, reply: &mut Reply) -> Outcome {
        match self.goal {
            Goal::AllNodes { is_strict: true } if !self.is_over(machine) => {
                return Err(NO_REPLICAS);
            }
            Goal::AllNodes { .. } => reply.ok(),
            Goal::Count { local, .. } => {
                let (is_local, replicas) = self.counts(machine, local);
                if local.is_some() {
                    reply.array(2);
                    reply.integer(is_local.into());
                }
                reply.count(replicas);
            }
        }
        Ok(())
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
        let offset = client.written_offset.min(machine.offset());
        self.await_acks(call, AckWait { offset, goal: Goal::Count { replicas, local } }, timeout_ms)
    }

    /// Answers `OK` once the replicas know of the step that this command has taken with a slot.
    pub(crate) fn confirm_step(
        &mut self,
        call: &mut Call<'_>,
        timeout_ms: Option<i64>,
        is_strict: bool,
    ) -> Outcome {
        let may_wait = !self.clients[call.client].has(ClientFlags::NEVER_BLOCKS);
        if self.propagation.len() == 0 || !may_wait || self.config.replicaof.is_some() {
            call.reply.ok();
            return Ok(());
        }
        self.propagate_pending(false);
        let offset = self.replication.machine.offset();
        self.await_acks(call, AckWait { offset, goal: Goal::AllNodes { is_strict } }, timeout_ms)
    }

    fn await_acks(
        &mut self,
        call: &mut Call<'_>,
        wait: AckWait,
        timeout_ms: Option<i64>,
    ) -> Outcome {
        let machine = &self.replication.machine;
        if wait.is_over(machine) || self.clients[call.client].has(ClientFlags::NEVER_BLOCKS) {
            return wait.reply(machine, call.reply);
        }
        self.replication.wants_acknowledgements = true;
        self.block(call.client, call.command, Reason::Acknowledgements(wait), timeout_ms);
        Ok(())
    }

    pub(super) fn end_acknowledged_waits(&mut self) {
        for id in self.blocking.server_waits() {
            let reason = self.clients[id].blocked.as_ref().map(|blocked| &blocked.reason);
            let Some(&Reason::Acknowledgements(wait)) = reason else { continue };
            if matches!(wait.goal, Goal::Count { local: Some(true), .. }) && !self.config.appendonly
            {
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
