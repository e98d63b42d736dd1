//! One of the two servers, as its clients see it.

use resp::Frame;

use super::{Mismatch, same};
use crate::workload::{Dialect, Request, Step, Way, comparable, comparable_conversation};
use crate::{Connection, Server};

pub(super) struct Subject<'a> {
    pub(super) commands: Connection,
    events: Connection,
    server: &'a Server,
    protocol: u64,
    /// Which server is the real one.
    dialect: Dialect,
}

impl<'a> Subject<'a> {
    /// Empties the server.
    pub(super) fn new(server: &'a Server, protocol: u64, dialect: Dialect) -> Self {
        let (mut commands, mut events) = (server.connect(), server.connect());
        commands.check(&format!("HELLO {protocol}\n FLUSHALL\n FUNCTION FLUSH\n SCRIPT FLUSH"));
        // The listener of an earlier run would count as one, until the server sees that it has gone.
        commands.check("CLIENT KILL TYPE pubsub");
        events.check("PSUBSCRIBE *");
        Self { commands, events, server, protocol, dialect }
    }

    /// With Valkey, whose errors, events and digests we do not follow, only the rest is compared.
    fn is_loose(&self) -> bool {
        self.dialect == Dialect::Valkey9
    }

    pub(super) fn encode(&self, batch: &[Step]) -> Vec<u8> {
        let mut bytes = Vec::new();
        for step in batch {
            step.each_sent(|request| resp::encode_request(&mut bytes, request));
            if step.way == Way::Conversation {
                bytes.extend(format!("RESET\r\nHELLO {}\r\n", self.protocol).as_bytes());
                bytes.extend(Connection::FENCE);
            }
        }
        bytes.extend(b"DEBUG DIGEST\r\n");
        bytes
    }

    pub(super) fn send(&mut self, bytes: &[u8]) {
        self.commands.send_raw(bytes);
    }

    /// Takes the replies to `step` from both servers.
    pub(super) fn compare_replies(
        &mut self,
        real: &mut Self,
        step: &Step,
        steps: usize,
    ) -> Result<(), Mismatch> {
        if step.way == Way::Conversation {
            let [found, expected] = [self, real].map(|subject| {
                let replies = subject.commands.receive_to_fence().unwrap_or_else(|part| part);
                comparable_conversation(&step.requests, &replies)
            });
            return same("a conversation", found, expected, steps);
        }
        let is_loose = self.is_loose();
        let compare = |request: &Request, [ours, real]: [Frame; 2]| {
            if ours == real
                || is_loose && matches!([&ours, &real], [Frame::Error(_), Frame::Error(_)])
            {
                return Ok(());
            }
            let name = String::from_utf8_lossy(&request[0]);
            same(&name, comparable(request, ours), comparable(request, real), steps)
        };
        let mut next = || [self.receive(), real.receive()];
        if step.way != Way::Transaction {
            return step.requests.iter().try_for_each(|request| compare(request, next()));
        }
        compare(&vec!["MULTI".into()], next())?;
        step.requests.iter().try_for_each(|request| compare(request, next()))?;
        match next() {
            [Frame::Array(ours), Frame::Array(real)] if ours.len() == real.len() => {
                let mut replies = step.requests.iter().zip(ours.into_iter().zip(real));
                replies.try_for_each(|(request, pair)| compare(request, pair.into()))
            }
            others => compare(&vec!["EXEC".into()], others),
        }
    }

    fn receive(&mut self) -> Frame {
        self.commands.try_receive().unwrap_or_else(|| {
            let log = self.server.log();
            let end = &log[log.floor_char_boundary(log.len().saturating_sub(1000))..];
            Frame::Simple(format!("no reply; the log ends with\n{end}").into())
        })
    }

    /// Compares the events that a batch has published, and the data that it has left.
    pub(super) fn compare_aftermath(
        &mut self,
        real: &mut Self,
        steps: usize,
    ) -> Result<(), Mismatch> {
        let digests = [self.receive(), real.receive()].map(|digest| crate::show(&digest));
        self.events.send_raw(Connection::FENCE);
        real.events.send_raw(Connection::FENCE);
        let events = [&mut *self, real].map(|it| it.events.receive_to_fence().unwrap_or_default());
        if self.is_loose() {
            return same("the fields", self.server.fields(), real.server.fields(), steps);
        }
        let [found, expected] = digests;
        same("the digest", found, expected, steps)?;
        if events[0] == events[1] {
            return Ok(());
        }
        let [found, expected] = events.map(|bytes| comparable_conversation(&[], &bytes));
        same("the events", found, expected, steps)
    }
}
