//! One outgoing connection: opening it again, and matching replies with requests.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use resp::{Frame, FrameBuffer};

use crate::context::Context;
use crate::names::Address;
use crate::{Action, LinkId};

/// No reply that a sentinel asks for comes near this.
const REPLY_LEN_MAX: usize = 1 << 20;
const RETRY_MIN_MS: u64 = 10;

/// What a reply will be the answer to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Question {
    Ping,
    Info,
    Subscribe,
    IsDown,
    /// `is-master-down-by-addr`, with a request for a vote in this epoch.
    Vote(u64),
    /// The `EXEC` that ends a change of role.
    ChangeRole,
    /// A request that the primary stop its writes for a planned failover.
    Handover,
    /// Which server another sentinel takes for the primary.
    Primary,
    Hello,
    /// A command that is answered only if it is refused.
    OnlyRefusal,
    /// The answer does not matter.
    Other,
}

#[derive(Default)]
pub(crate) struct Link {
    pub(crate) id: Option<LinkId>,
    /// Our end's address, once the link is open.
    pub(crate) local_ip: Option<IpAddr>,
    pub(crate) attempted_ms: Option<u64>,
    pub(crate) heard_ms: u64,
    /// Since when there has been no working connection.
    pub(crate) lost_ms: Option<u64>,
    pub(crate) questions: VecDeque<Question>,
    input: FrameBuffer,
}

impl Link {
    pub(crate) fn is_open(&self) -> bool {
        self.local_ip.is_some()
    }

    pub(crate) fn awaits(&self, question: Question) -> bool {
        self.questions.contains(&question)
    }

    /// Connects, unless there is a connection. A supervisor restarts a server in milliseconds, so
    /// the pauses between attempts start short, and grow to `retry_ms`.
    pub(crate) fn keep_open(&mut self, cx: &mut Context, group: u64, to: &Address, retry_ms: u64) {
        let failing_ms =
            self.attempted_ms.zip(self.lost_ms).map(|(at, lost)| at.saturating_sub(lost));
        let pause_ms = (failing_ms.unwrap_or(0) / 2).min(retry_ms).max(RETRY_MIN_MS);
        if self.id.is_some() || !cx.is_due(self.attempted_ms, pause_ms) {
            return;
        }
        // The name may now lead to another address. The answer is used for the next attempt.
        cx.refresh_name(to);
        let Some(ip) = cx.ip_of(to) else { return };
        cx.links_opened += 1;
        let id = LinkId { number: cx.links_opened, group };
        (self.id, self.attempted_ms, self.heard_ms) = (Some(id), Some(cx.now_ms), cx.now_ms);
        cx.actions.push_back(Action::Connect(id, SocketAddr::new(ip, to.port)));
    }

    /// Whether the link is old enough to be judged, and has been silent for `silence_ms`.
    pub(crate) fn is_stale(&self, cx: &mut Context, silence_ms: u64) -> bool {
        self.id.is_some()
            && cx.is_due(self.attempted_ms, cx.timing.link_age_min_ms)
            && cx.has_passed(self.heard_ms, silence_ms)
    }

    pub(crate) fn close(&mut self, cx: &mut Context) {
        cx.actions.extend(self.id.map(Action::Close));
        let lost_ms = self.lost_ms.or(Some(cx.now_ms));
        *self = Self { attempted_ms: self.attempted_ms, lost_ms, ..Self::default() };
    }

    pub(crate) fn send(&mut self, cx: &mut Context, question: Question, args: &[&[u8]]) {
        let Some(id) = self.id else { return };
        self.questions.push_back(question);
        // Requests that follow one another leave in one packet.
        if !matches!(cx.actions.back(), Some(Action::Send(last, _)) if *last == id) {
            cx.actions.push_back(Action::Send(id, Vec::new()));
        }
        if let Some(Action::Send(_, bytes)) = cx.actions.back_mut() {
            resp::encode_request(bytes, args);
        }
    }

    /// The question that `reply` answers.
    pub(crate) fn question_for(&mut self, reply: &Frame) -> Option<Question> {
        let is_unanswered = |it: &Question| *it == Question::OnlyRefusal;
        while !matches!(reply, Frame::Error(_)) && self.questions.front().is_some_and(is_unanswered)
        {
            self.questions.pop_front();
        }
        self.questions.pop_front()
    }

    /// The replies that `bytes` complete, or `None` if they are not replies.
    pub(crate) fn receive(&mut self, bytes: &[u8], now_ms: u64) -> Option<Vec<Frame>> {
        self.heard_ms = now_ms;
        self.input.extend_from_slice(bytes);
        let mut frames = Vec::new();
        while let Some(frame) = self.input.next_frame().ok()? {
            frames.push(frame);
        }
        (self.input.len() <= REPLY_LEN_MAX).then_some(frames)
    }
}
