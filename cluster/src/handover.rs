//! A failover that an operator asks for. The primary holds back writes until the replica has them
//! all, so nothing is lost.

use crate::action::{log, refuse};
use crate::election::Election;
use crate::message::{Body, Header, Marks};
use crate::topology::{Handle, ME};
use crate::{Action, Cluster, NodeId, Refusal};

const TIMEOUT_MS: i64 = 5000;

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
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Step {
    /// We are the primary, and stand still for this replica.
    Yielding(NodeId),
    AwaitingOffset,
    CatchingUp(u64),
    Standing,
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
                self.begin_handover(Step::Standing);
            }
            Failover::Takeover => {
                log!(self, Notice, "Taking over the master (user request).");
                self.nodes[ME].config_epoch = self.next_epoch();
                self.replace_primary();
            }
        }
        Ok(())
    }

    fn begin_handover(&mut self, step: Step) {
        self.election = Election::default();
        self.handover = Some(Handover { end_ms: self.now_ms + TIMEOUT_MS, step });
    }

    pub(crate) fn begin_yielding(&mut self, replica: Handle) {
        if self.nodes[replica].primary == Some(ME) && !self.nodes[ME].is_replica() {
            log!(self, Notice, "Manual failover requested by replica {}.", self.nodes[replica]);
            self.begin_handover(Step::Yielding(self.nodes[replica].id));
            self.actions.push_back(Action::HoldWrites(true));
        }
    }

    pub(crate) fn end_handover(&mut self) {
        if let Some(Handover { step: Step::Yielding(_), .. }) = self.handover.take() {
            self.actions.push_back(Action::HoldWrites(false));
        }
    }

    fn step(&self) -> Option<Step> {
        self.handover.as_ref().filter(|it| self.now_ms <= it.end_ms).map(|handover| handover.step)
    }

    fn go_on_to(&mut self, step: Step) {
        self.handover.iter_mut().for_each(|handover| handover.step = step);
    }

    pub(crate) fn may_take_over(&self) -> bool {
        self.step() == Some(Step::Standing)
    }

    pub(crate) fn handover_marks(&self, body: &Body<'_>) -> Marks {
        match self.step() {
            Some(Step::Yielding(_)) if self.progress.holds_writes => Marks::PAUSED,
            Some(Step::Standing) if *body == Body::VoteRequest => Marks::FORCED,
            _ => Marks::empty(),
        }
    }

    pub(crate) fn note_final_offset(&mut self, sender: Handle, header: &Header) {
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
            Some(Step::Yielding(replica)) => {
                self.nodes.find(replica).into_iter().for_each(|replica| self.ping(replica));
            }
            Some(Step::CatchingUp(offset))
                if offset == self.progress.offset && !self.progress.is_incomplete =>
            {
                log!(
                    self,
                    Notice,
                    "All master replication stream processed, manual failover can start."
                );
                self.go_on_to(Step::Standing);
            }
            _ => {}
        }
    }
}
