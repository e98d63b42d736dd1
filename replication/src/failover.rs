//! `FAILOVER`: a primary stops writing, lets a replica catch up, and changes places with it.

use crate::{Address, Refusal, Replica, Replication, ReplicationId};

/// The options of `FAILOVER`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failover {
    /// The replica to promote, or else the first that catches up.
    pub target: Option<Address>,
    /// How long to wait for that.
    pub timeout_ms: Option<u64>,
    /// When the time is up, go ahead and lose what the target lacks.
    pub is_forced: bool,
}

/// How far a failover has come. The driver must let nothing write while there is one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FailoverState {
    /// No replica has acknowledged our offset yet.
    WaitingForSync,
    /// We are the target's replica, and have asked it to take over.
    InProgress,
}

#[derive(Debug)]
pub(crate) struct Handover {
    options: Failover,
    started_ms: u64,
    state: FailoverState,
}

fn is_at(replica: &Replica, target: &Address) -> bool {
    replica.address.port == target.port && replica.address.host.eq_ignore_ascii_case(&target.host)
}

impl Replication {
    /// Starts a failover.
    ///
    /// # Errors
    /// If one is under way, we are a replica, the target is not online, or a forced one lacks a
    /// target or a timeout.
    pub fn start_failover(&mut self, options: Failover) -> Result<(), Refusal> {
        let target = options
            .target
            .as_ref()
            .map(|target| self.copies().find(|replica| is_at(replica, target)));
        let obstacle = match target {
            _ if self.handover.is_some() => "already in progress.",
            _ if self.upstream.is_some() => "is not valid when server is a replica.",
            _ if self.copies().next().is_none() => "requires connected replicas.",
            _ if options.is_forced && (options.timeout_ms.is_none() || target.is_none()) => {
                "with force option requires both a timeout and target HOST and IP."
            }
            Some(None) => "target HOST and PORT is not a replica.",
            Some(Some(replica)) if !replica.is_online() => "target replica is not online.",
            _ => {
                let target =
                    options.target.as_ref().map_or("any replica".into(), Address::to_string);
                self.notice(format!("FAILOVER requested to {target}."));
                self.handover = Some(Handover {
                    options,
                    started_ms: self.now_ms,
                    state: FailoverState::WaitingForSync,
                });
                return Ok(());
            }
        };
        Err(Refusal::new(format!("ERR FAILOVER {obstacle}")))
    }

    /// Gives a failover up, and is a primary again.
    ///
    /// # Errors
    /// If there is none.
    pub fn abort_failover(&mut self) -> Result<(), Refusal> {
        self.handover.as_ref().ok_or_else(|| Refusal::new("ERR No failover in progress."))?;
        self.end_failover("Failover manually aborted");
        Ok(())
    }

    /// How far the failover has come, if there is one.
    #[inline]
    pub fn failover_state(&self) -> Option<FailoverState> {
        self.handover.as_ref().map(|handover| handover.state)
    }

    pub(crate) fn is_handing_over(&self) -> bool {
        self.failover_state() == Some(FailoverState::InProgress)
    }

    pub(crate) fn end_failover(&mut self, reason: &str) {
        self.notice(format!("FAILOVER aborted: {reason}"));
        self.handover = None;
        self.promote();
    }

    pub(crate) fn advance_failover(&mut self) {
        let Some(Handover { options, started_ms, state: FailoverState::WaitingForSync }) =
            &self.handover
        else {
            return;
        };
        let is_late =
            options.timeout_ms.is_some_and(|timeout_ms| self.now_ms - started_ms >= timeout_ms);
        let ready = self.copies().find(|replica| {
            let is_wanted = options.target.as_ref().is_none_or(|target| is_at(replica, target));
            is_wanted
                && replica.is_online()
                && !replica.is_legacy
                && replica.acknowledged_offset == self.offset()
        });
        let (target, reason) = match (ready, &options.target) {
            (Some(replica), _) => (replica.address.clone(), "is synced"),
            (None, Some(target)) if is_late && options.is_forced => {
                (target.clone(), "time out exceeded")
            }
            _ if is_late => return self.end_failover("Replica never caught up before timeout"),
            _ => return,
        };
        self.notice(format!("FAILOVER to {target} {reason}, failing over."));
        if let Some(handover) = &mut self.handover {
            handover.state = FailoverState::InProgress;
        }
        self.follow(target);
    }

    /// The target's side: our primary has sent `PSYNC ... FAILOVER`.
    pub(crate) fn accept_failover(&mut self, id: Option<ReplicationId>) -> Result<(), Refusal> {
        if self.upstream.is_none() {
            return Err(Refusal::new("ERR PSYNC FAILOVER can't be sent to a master."));
        } else if self.damage.is_some() {
            return Err(Refusal::new(
                "ERR PSYNC FAILOVER can't be sent to a replica that lacks writes.",
            ));
        } else if id != Some(self.id()) {
            return Err(Refusal::new("ERR PSYNC FAILOVER replid must match my replid."));
        }
        self.promote();
        self.notice("MASTER MODE enabled (failover request from the primary)");
        Ok(())
    }
}
