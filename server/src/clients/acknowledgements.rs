//! What `WAIT`, `WAITAOF` and `CLUSTER SETSLOT` wait for, and what they answer.

use command::{CommandError, Outcome};
use replication::Replication;
use resp::Reply;

pub(crate) const NO_REPLICAS: CommandError =
    CommandError::new("NOREPLICAS Not enough good replicas to write.");

/// What a client waits for.
#[derive(Debug, Clone, Copy)]
pub(crate) struct AckWait {
    /// The offset after the client's last write.
    pub(crate) offset: u64,
    pub(crate) goal: AckGoal,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum AckGoal {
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

    pub(crate) fn is_over(&self, machine: &Replication) -> bool {
        let AckGoal::Count { replicas, local } = self.goal else {
            let nodes = machine.replicas().iter().filter(|it| it.node_id().is_some());
            let mut following = nodes.filter(|it| it.takes_stream());
            return following.all(|it| it.acknowledged_offset() >= self.offset);
        };
        let (is_local, count) = self.counts(machine, local);
        count as i64 >= replicas && (is_local || local != Some(true))
    }

    pub(crate) fn reply(&self, machine: &Replication, reply: &mut Reply) -> Outcome {
        match self.goal {
            AckGoal::AllNodes { is_strict: true } if !self.is_over(machine) => {
                return Err(NO_REPLICAS);
            }
            AckGoal::AllNodes { .. } => reply.ok(),
            AckGoal::Count { local, .. } => {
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
