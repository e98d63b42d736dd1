//! From the stream's frames to events: it counts the offset, follows `SELECT`, and holds back a
//! transaction until it is whole.

use std::collections::VecDeque;

use resp::Frame;

use crate::{Command, Error, Event, Position};

pub(crate) struct Stream {
    /// The place after the last frame, which may be inside a transaction.
    read: Position,
    /// The commands since `MULTI`.
    transaction: Option<Vec<Command>>,
}

impl Stream {
    pub(crate) fn new(position: Position) -> Self {
        Self { read: position, transaction: None }
    }

    /// Takes a frame of `len` bytes, and adds the events that it completes.
    pub(crate) fn take(
        &mut self,
        frame: Frame,
        len: usize,
        events: &mut VecDeque<Event<'_>>,
    ) -> Result<(), Error> {
        let offset = self.read.offset;
        let fault = |problem| Error::protocol(format!("after offset {offset} came {problem}"));
        let words = words_of(frame).ok_or_else(|| fault("something that is no command"))?;
        let command = Command { database: self.read.database, words };
        self.read.offset = offset.saturating_add(len as u64);

        if command.is("SELECT") {
            let [_, number] = &command.words[..] else { return Err(fault("a bad SELECT")) };
            self.read.database = parse_database(number)?;
            // The command that it is for comes next, and brings the checkpoint.
            return Ok(());
        } else if command.is("MULTI") {
            if self.transaction.replace(Vec::new()).is_some() {
                return Err(fault("a MULTI inside a transaction"));
            }
        } else if command.is("EXEC") {
            let commands = self.transaction.take().ok_or_else(|| fault("an EXEC without MULTI"))?;
            events.extend(commands.into_iter().map(Event::Command));
        } else if !command.is("PING") && !command.is("REPLCONF") {
            match &mut self.transaction {
                Some(commands) => commands.push(command),
                None => events.push_back(Event::Command(command)),
            }
        }
        if self.transaction.is_none() {
            events.push_back(Event::Checkpoint(self.read));
        }
        Ok(())
    }
}

fn words_of(frame: Frame) -> Option<Vec<Vec<u8>>> {
    let word = |frame| if let Frame::Bulk(word) = frame { Some(word) } else { None };
    match frame {
        Frame::Array(frames) if !frames.is_empty() => frames.into_iter().map(word).collect(),
        _ => None,
    }
}

pub(crate) fn parse_database(digits: &[u8]) -> Result<usize, Error> {
    let text = String::from_utf8_lossy(digits);
    text.parse().map_err(|_| Error::protocol(format!("it selected the database '{text:.20}'")))
}
