//! Clients that wait until their writes have reached replicas or disks, as with `WAIT` and `WAITAOF`.

use command::{CommandError, Outcome};

use super::{Driver, Replicator};
use crate::clients::{AckGoal, AckWait, ClientFlags, Reason};
use crate::server::Call;

pub(crate) const AOF_IS_OFF: CommandError = CommandError::new(
    "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.",
);

impl Driver {
    /// Whether a client has started to wait since the last call.
    pub(crate) fn take_wish_for_acknowledgements(&mut self) -> bool {
        std::mem::take(&mut self.wants_acknowledgements)
    }

    /// Has the replicas asked for their offsets at the end of this turn.
    pub(crate) fn wish_for_acknowledgements(&mut self) {
        self.wants_acknowledgements = true;
    }
}

impl Replicator<'_> {
    /// Answers at once if it can or must, and else blocks the client.
    pub(crate) fn wait_for_acknowledgements(
        &mut self,
        call: &mut Call<'_>,
        local: Option<bool>,
        replicas: i64,
        timeout_ms: Option<i64>,
    ) -> Outcome {
        if local == Some(true) && !self.config.appendonly {
            return Err(AOF_IS_OFF);
        }
        let (client, machine) =
            (&self.clients[self.clients.origin_of(call.client)], &self.driver.machine);
        // The client may have written under a history that a full sync has since replaced.
        let offset = client.written_offset.min(machine.offset());
        self.await_acks(
            call,
            AckWait { offset, goal: AckGoal::Count { replicas, local } },
            timeout_ms,
        )
    }

    #[doc(alias = "waitCommand")]
    pub(crate) fn await_acks(
        &mut self,
        call: &mut Call<'_>,
        wait: AckWait,
        timeout_ms: Option<i64>,
    ) -> Outcome {
        let machine = &self.driver.machine;
        if wait.is_over(machine) || self.clients[call.client].has(ClientFlags::NEVER_BLOCKS) {
            return wait.reply(machine, call.reply);
        }
        self.driver.wants_acknowledgements = true;
        self.clients.block(
            call.client,
            call.command,
            Reason::Acknowledgements(wait),
            timeout_ms,
            self.clock,
        );
        Ok(())
    }
}
