//! A failover that an operator asks for. The primary holds back writes until the replica has them
//! all, so nothing is lost.

use std::mem;

use crate::action::{log, refuse};
use crate::election::Election;
use crate::message::{Body, Header, Marks};
use crate::settings::bounded;
use crate::topology::{Handle, ME};
use crate::{Action, Cluster, NodeId, Refusal};

/// A primary holds writes back for at least this long after its replica has asked for votes.
const VERDICT_MS: i64 = 2000;

/// Whose agreement a manual failover waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Failover {
    /// The primary's and the voters'.
    Agreed,
    /// Only the voters', since the primary is gone.
    Force,
    /// Nobody's, since most voters are gone too.
    Takeover,
}

#[derive(Debug)]
pub(crate) struct Handover {
    end_ms: i64,
    step: Step,
    /// This primary has told its replica the final offset.
    has_told: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Step {
    /// We are the primary, and have paused writes for this replica.
    Yielding(NodeId),
    AwaitingOffset,
    CatchingUp(u64),
    /// We ask for votes. `is_agreed` says that our primary has paused writes for that.
    Standing {
        is_agreed: bool,
    },
}

impl Cluster {
    /// `CLUSTER FAILOVER`: begins to take our primary's place.
    ///
    /// # Errors
    /// If we have no primary, or its agreement is wanted and it is out of reach.
    pub fn start_failover(&mut self, how: Failover) -> Result<(), Refusal> {
        let primary = match self.nodes[ME].primary {
            Some(primary) => primary,
            None if self.nodes[ME].is_replica() => {
                refuse!("I'm a replica but my master is unknown to me")
            }
            None if how != Failover::Agreed && self.has_just_taken_over() => return Ok(()),
            None => refuse!("You should send CLUSTER FAILOVER to a replica"),
        };
        let is_up =
            !self.nodes[primary].has_failed() && self.links.is_connected(&self.nodes[primary]);
        match how {
            Failover::Agreed if !is_up => {
                refuse!("Master is down or failed, please use CLUSTER FAILOVER FORCE")
            }
            Failover::Agreed if self.progress.is_incomplete => {
                refuse!(
                    "This replica lacks writes of its master, wait for its full sync or use CLUSTER FAILOVER FORCE"
                )
            }
            Failover::Agreed => {
                log!(self, Notice, "Manual failover user request accepted.");
                self.begin_handover(Step::AwaitingOffset);
                self.send_to(primary, &Body::HandoverRequest);
            }
            Failover::Force => {
                log!(self, Notice, "Forced failover user request accepted.");
                self.warn_of_flaw();
                self.stand_at_once();
            }
            Failover::Takeover => {
                log!(self, Notice, "Taking over the master (user request).");
                self.warn_of_flaw();
                self.nodes[ME].config_epoch = self.next_epoch();
                self.replace_primary();
            }
        }
        Ok(())
    }

    fn warn_of_flaw(&mut self) {
        if let Some(reason) = self.reason_not_to_stand() {
            log!(self, Warning, "An operator forces this promotion, which may lose data. {reason}");
        }
    }

    fn begin_handover(&mut self, step: Step) {
        self.election = Election::default();
        let end_ms = self.now_ms + bounded(self.settings.handover_timeout_ms);
        self.handover = Some(Handover { end_ms, step, has_told: false });
    }

    pub(crate) fn stand_at_once(&mut self) {
        self.begin_handover(Step::Standing { is_agreed: false });
    }

    /// Pauses writes for a replica that asks to take over. A primary that is in doubt refuses,
    /// because it may not have all writes.
    pub(crate) fn begin_yielding(&mut self, replica: Handle, request: &Header) {
        // An older message, from before the replica followed us, may have arrived since on the
        // other link.
        if let Some(primary) = request.primary {
            self.learn_of_replica(replica, primary, request);
        }
        if self.nodes[replica].primary == Some(ME) && !self.is_in_doubt() {
            log!(self, Notice, "Manual failover requested by replica {}.", self.nodes[replica]);
            self.yield_to(self.nodes[replica].id);
        }
    }

    pub(crate) fn yield_to(&mut self, replica: NodeId) {
        self.begin_handover(Step::Yielding(replica));
        self.actions.push_back(Action::HoldWrites(true));
    }

    /// Keeps writes paused while the election runs. Otherwise a replica that asks for votes at the
    /// last moment could win after we have taken new writes.
    pub(crate) fn await_verdict(&mut self, candidate: NodeId) {
        if let Some(handover) =
            self.handover.as_mut().filter(|it| it.step == Step::Yielding(candidate))
        {
            handover.end_ms = handover.end_ms.max(self.now_ms + VERDICT_MS);
        }
    }

    pub(crate) fn end_handover(&mut self) {
        if let Some(Handover { step: Step::Yielding(_), .. }) = self.handover.take() {
            self.actions.push_back(Action::HoldWrites(false));
        }
    }

    /// A primary that has restarted knows nothing of its pause. It will take writes again, and an
    /// election that we won after that would lose them.
    pub(crate) fn note_restart(&mut self, node: Handle) {
        let counts_on_pause =
            matches!(self.step(), Some(Step::CatchingUp(_) | Step::Standing { is_agreed: true }));
        let has_restarted = self.nodes[node].data_report.is_some_and(|(it, _)| it.is_in_doubt);
        if counts_on_pause && has_restarted && self.nodes[ME].primary == Some(node) {
            log!(self, Warning, "Manual failover is given up, because my master has restarted.");
            (self.handover, self.election) = (None, Election::default());
        }
    }

    fn step(&self) -> Option<Step> {
        self.handover.as_ref().filter(|it| self.now_ms <= it.end_ms).map(|handover| handover.step)
    }

    fn go_on_to(&mut self, step: Step) {
        if let Some(handover) = &mut self.handover {
            handover.step = step;
        }
    }

    pub(crate) fn may_take_over(&self) -> bool {
        matches!(self.step(), Some(Step::Standing { .. }))
            || self.replacement.is_some_and(|replacement| replacement.is_standing)
    }

    pub(crate) fn handover_marks(&self, body: &Body<'_>) -> Marks {
        match self.step() {
            Some(Step::Yielding(_)) if self.progress.holds_writes && !self.has_open_grant() => {
                Marks::PAUSED
            }
            _ if *body == Body::VoteRequest && self.may_take_over() => Marks::FORCED,
            _ => Marks::empty(),
        }
    }

    /// Notes what the header of a message says about its sender's data.
    pub(crate) fn note_standing(&mut self, sender: Handle, header: &Header) {
        let node = &mut self.nodes[sender];
        node.is_kermes = header.marks.contains(Marks::KERMES);
        node.data_report.take_if(|_| !node.is_kermes);
        if self.nodes[ME].primary == Some(sender) && header.primary.is_none() {
            self.note_primary_offset(header.offset);
        }
        self.note_empty_primary(header);
        self.note_final_offset(sender, header);
    }

    /// The message with the final offset may have been lost with its link.
    pub(crate) fn repeat_final_offset(&mut self) {
        if let Some(handover) = &mut self.handover {
            handover.has_told = false;
        }
    }

    fn note_final_offset(&mut self, sender: Handle, header: &Header) {
        if header.marks.contains(Marks::PAUSED)
            && self.nodes[ME].primary == Some(sender)
            && self.step() == Some(Step::AwaitingOffset)
        {
            let offset = header.offset;
            log!(
                self,
                Notice,
                "Received replication offset for paused master manual failover: {offset}"
            );
            self.go_on_to(Step::CatchingUp(offset));
            self.advance_handover();
            self.advance_election();
        }
    }

    pub(crate) fn advance_handover(&mut self) {
        match self.step() {
            None if self.handover.is_some() => {
                log!(self, Warning, "Manual failover timed out.");
                self.end_handover();
            }
            Some(Step::Yielding(replica)) if self.progress.holds_writes => {
                let is_due =
                    self.handover.as_mut().is_some_and(|it| !mem::replace(&mut it.has_told, true));
                let replica = self.nodes.find(replica).filter(|_| is_due);
                if let Some(replica) = replica {
                    self.ping(replica);
                }
            }
            // Without the replication link, an equal offset may belong to another history, or be
            // the 0 that means no data.
            Some(Step::CatchingUp(offset))
                if offset <= self.progress.offset
                    && !self.progress.is_cut_off
                    && !self.progress.is_incomplete =>
            {
                log!(
                    self,
                    Notice,
                    "All master replication stream processed, manual failover can start."
                );
                self.go_on_to(Step::Standing { is_agreed: true });
            }
            _ => {}
        }
    }
}
