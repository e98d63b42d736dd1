//! A planned change of primary: stop the writes, let a replica catch up, and only then promote it.
//!
//! The primary does that itself when it is sent `FAILOVER`. It becomes a replica before the chosen
//! replica becomes a primary, and it enforces the time limit. So no write is lost if the sentinel
//! dies at any point. The other sentinels then find either the old primary or its
//! [successor](Group::successor).
//!
//! A primary that refuses that command, as the usual ACL of a sentinel does, is made a replica of
//! itself instead. It then rejects writes and still feeds its replicas, and we compare the offsets.

use resp::Frame;

use crate::context::Context;
use crate::failover::{Failover, Stage};
use crate::group::{Group, Who};
use crate::link::Question;
use crate::names::Address;
use crate::report::Role;
use crate::{LogLevel, text};

/// The name that a sentinel gives in `CLIENT SETINFO LIB-NAME`. It tells the server that this
/// sentinel will replace a primary whose `INFO` has `master_stopping:1`.
pub const LIBRARY_NAME: &str = "kermes-sentinel";

/// What a server sends such a sentinel on the hello channel, to be asked for its `INFO` at once.
pub const CALL_FOR_INFO: &str = "info";

/// The longest that writes wait for a replica to catch up.
pub(crate) const CATCH_UP_MAX_MS: u64 = 5000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Method {
    /// `FAILOVER`, with the clients paused.
    ByPrimary,
    /// The primary is made a replica of itself, and so rejects writes.
    Frozen,
}

/// The outcome of the last request to the primary.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Awaited,
    /// The primary's `INFO` is from after the request, and tells how far it has come.
    Reported,
    /// The command is unknown or forbidden.
    Unavailable,
    Refused,
}

impl Group {
    /// How long the replica has to catch up. The pause also holds up the other sentinels' hellos,
    /// and the pings queued behind them, so it must end before they would find the primary down.
    pub(crate) fn catch_up_ms(&self) -> u64 {
        let options = &self.options;
        CATCH_UP_MAX_MS.min(options.failover_timeout_ms).min(options.down_after_ms * 2 / 3).max(1)
    }

    /// How long clients are paused: the time to catch up, and some more for the switch itself.
    fn pause_ms(&self) -> u64 {
        self.catch_up_ms() * 5 / 4
    }

    /// A replica's address as the primary's `INFO` lists it, if that replica is online.
    pub(crate) fn as_known_to_primary(&self, cx: &Context, who: Who) -> Option<&Address> {
        self.primary.report.online_replicas.iter().find(|it| cx.is_same(it, &self[who].address))
    }

    pub(crate) fn begin_handover(&mut self, cx: &mut Context, target: Who) -> Option<Stage> {
        let Address { host, port } = self.as_known_to_primary(cx, target)?.clone();
        let [port, pause_ms, timeout_ms] =
            [port.into(), self.pause_ms(), self.catch_up_ms()].map(|it: u64| it.to_string());
        self.warn(cx, "+selected-slave", target);
        self.note(cx, "+failover-state-send-failover", target);
        // This pause lasts longer than that of `FAILOVER`. So the clients that waited can be
        // disconnected, and do not get an error from a server that has become a replica.
        let commands: [&[&str]; 3] = [
            &["MULTI"],
            &["CLIENT", "PAUSE", &pause_ms, "WRITE"],
            &["FAILOVER", "TO", &host, &port, "TIMEOUT", &timeout_ms],
        ];
        for args in commands {
            self.send(cx, Who::Primary, Question::Other, args);
        }
        self.request(cx, Method::ByPrimary, &["EXEC"]);
        self.note(cx, "+failover-state-wait-promotion", target);
        Some(Stage::Handover(target))
    }

    fn request(&mut self, cx: &mut Context, method: Method, args: &[&str]) {
        self.send(cx, Who::Primary, Question::Handover, args);
        self.ask_for_info(cx, Who::Primary);
        if let Some(failover) = &mut self.failover {
            failover.handover = Some((method, Outcome::Awaited));
        }
    }

    fn set_outcome(&mut self, outcome: Outcome) {
        let handover = self.failover.as_mut().and_then(|failover| failover.handover.as_mut());
        if let Some((_, awaited @ Outcome::Awaited)) = handover {
            *awaited = outcome;
        }
    }

    pub(crate) fn hear_handover_reply(&mut self, cx: &mut Context, reply: &Frame) {
        let (outcome, error) = match (reply, reply.as_slice()) {
            (Frame::Error(error), _) => (Outcome::Unavailable, error),
            (_, Some([.., Frame::Error(error)])) => (Outcome::Refused, error),
            _ => return,
        };
        let subject = self.subject(cx, Who::Primary);
        cx.log(LogLevel::Warning, format!("{subject} refused to hand over: {}", text(error)));
        self.set_outcome(outcome);
    }

    /// Called for each `INFO` of the primary.
    pub(crate) fn note_handover_report(&mut self) {
        if !self.primary.commands.awaits(Question::Handover) {
            self.set_outcome(Outcome::Reported);
        }
    }

    /// Makes the chosen replica acknowledge now. It would otherwise do so only once a second, and
    /// the primary waits for an acknowledgement before it switches.
    pub(crate) fn hurry_target(&mut self, cx: &mut Context, who: Who) {
        if let Some(Failover { stage: Stage::Handover(target), handover, .. }) = self.failover
            && target == who
            && handover.is_some_and(|(method, _)| method == Method::ByPrimary)
        {
            self.send(cx, who, Question::OnlyRefusal, &["REPLCONF", "GETACK", "*"]);
        }
    }

    pub(crate) fn await_handover(
        &mut self,
        cx: &mut Context,
        failover: Failover,
        target: Who,
    ) -> Option<Stage> {
        let (method, outcome) = failover.handover?;
        let (primary, replica) = (&self.primary.report, &self[target].report);
        let has_stepped_down = outcome == Outcome::Reported && primary.role == Role::Replica;
        let is_done = match method {
            Method::ByPrimary => {
                replica.role == Role::Primary
                    && !self[target].has_role_from_restart
                    && (has_stepped_down || !self.primary.commands.is_open())
            }
            Method::Frozen => {
                has_stepped_down && replica.id() == primary.id() && replica.offset >= primary.offset
            }
        };
        if is_done {
            self.change_role(cx, target, None);
            return Some(Stage::Promotion(target));
        }
        let has_resumed = outcome == Outcome::Reported
            && primary.role == Role::Primary
            && !primary.is_failing_over;
        let reason = match (method, outcome) {
            (Method::ByPrimary, Outcome::Unavailable) => {
                let line =
                    "Without FAILOVER and CLIENT PAUSE, writes are rejected until the switch.";
                cx.log(LogLevel::Notice, line.into());
                let [host, port] = cx.words_of(&self.primary.address);
                self.request(cx, Method::Frozen, &["SLAVEOF", &host, &port]);
                return Some(Stage::Handover(target));
            }
            (_, Outcome::Unavailable | Outcome::Refused) => "the primary refused".into(),
            _ if has_resumed && cx.age_ms(failover.since_ms) < self.catch_up_ms() * 9 / 10 => {
                "the replica did not take over, and the primary's log says why".into()
            }
            _ if has_resumed || cx.has_passed(failover.since_ms, self.pause_ms()) => {
                format!("the replica did not catch up within {} ms", self.catch_up_ms())
            }
            _ => return None,
        };
        self.resume_writes(cx, method, outcome);
        self.give_up_handover(cx, "-failover-abort-slave-timeout", &reason);
        None
    }

    fn resume_writes(&mut self, cx: &mut Context, method: Method, outcome: Outcome) {
        let commands: &[&[&str]] = match (method, outcome) {
            (Method::Frozen, Outcome::Awaited | Outcome::Reported) => &[&["SLAVEOF", "NO", "ONE"]],
            (Method::Frozen, _) => &[],
            // The failover that made ours fail may be another sentinel's, so it is not aborted.
            (Method::ByPrimary, Outcome::Refused) => &[&["CLIENT", "UNPAUSE"]],
            (Method::ByPrimary, _) => &[&["FAILOVER", "ABORT"], &["CLIENT", "UNPAUSE"]],
        };
        for args in commands {
            self.send(cx, Who::Primary, Question::Other, args);
        }
        self.ask_for_info(cx, Who::Primary);
    }

    pub(crate) fn give_up_handover(&mut self, cx: &mut Context, channel: &'static str, why: &str) {
        let name = &self.name;
        cx.log(
            LogLevel::Warning,
            format!(
                "The planned failover of '{name}' is given up, and writes go on: {why}. SENTINEL \
                 FAILOVER {name} FORCE does not wait, and can lose writes."
            ),
        );
        self.abandon_failover(cx, channel);
        self.ballot.await_candidate(cx);
    }
}
