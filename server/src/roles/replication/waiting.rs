//! `WAIT`, `WAITAOF` and `CLUSTER SETSLOT`: clients that wait until their writes have reached replicas or disks.

use replication::Replication;

use crate::clients::{AckGoal, AckWait, ClientFlags, Reason};
use crate::server::Call;
use crate::server::Server;
use command::{CommandError, Outcome};

const LOG_IS_OFF: CommandError = CommandError::new(
    "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.",
);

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
            (&self.clients[self.clients.origin_of(call.client)], &self.replication.machine);
        // The client may have written under a history that a full sync has since replaced.
        let offset = client.written_offset.min(machine.offset());
        self.await_acks(
            call,
            AckWait { offset, goal: AckGoal::Count { replicas, local } },
            timeout_ms,
        )
    }

    /// Answers `OK` once the replicas know of the step that this command has taken with a slot.
    pub(crate) fn confirm_step(
        &mut self,
        call: &mut Call<'_>,
        timeout_ms: Option<i64>,
        is_strict: bool,
    ) -> Outcome {
        let may_wait = !self.clients[call.client].has(ClientFlags::NEVER_BLOCKS);
        if self.effects.pending.len() == 0 || !may_wait || self.config.replicaof.is_some() {
            call.reply.ok();
            return Ok(());
        }
        self.publish_effects(false);
        let offset = self.replication.machine.offset();
        self.await_acks(call, AckWait { offset, goal: AckGoal::AllNodes { is_strict } }, timeout_ms)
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
        self.clients.block(
            call.client,
            call.command,
            Reason::Acknowledgements(wait),
            timeout_ms,
            &self.clock,
        );
        Ok(())
    }

    pub(super) fn end_acknowledged_waits(&mut self) {
        for id in self.clients.server_waits() {
            let reason = self.clients[id].blocked.as_ref().map(|blocked| &blocked.reason);
            let Some(&Reason::Acknowledgements(wait)) = reason else { continue };
            if matches!(wait.goal, AckGoal::Count { local: Some(true), .. })
                && !self.config.appendonly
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
