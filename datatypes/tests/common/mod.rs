//! A keyspace with an executor, which takes lines of text and answers in text.

use kermes_datatypes::db::{Keyspace, Seed};
use kermes_datatypes::resp::{Frame, split_line};
use kermes_datatypes::{Executor, Targets};

pub struct Store {
    pub keyspace: Keyspace,
    pub executor: Executor,
}

impl Store {
    /// The time is 1,000 seconds after the start of 1970.
    pub fn new(seed: u64) -> Self {
        let (mut keyspace, mut executor) = (Keyspace::new(2, Seed::default()), Executor::new(seed));
        keyspace.set_now_ms(1_000_000);
        executor.propagation.set_listening(Targets::AOF, true);
        Self { keyspace, executor }
    }

    pub fn call(&mut self, line: &str) -> Frame {
        self.executor.call(&mut self.keyspace, &split_line(line.as_bytes()).unwrap())
    }

    pub fn run(&mut self, line: &str) -> String {
        text_of(&self.call(line))
    }

    /// The effects since the last call, each as a line.
    pub fn take_effects(&mut self) -> Vec<String> {
        let mut lines = Vec::new();
        self.executor.propagation.drain(false, |effect| {
            let (command, _) = Frame::parse(effect.command).unwrap().unwrap();
            lines.push(joined(command.as_slice().unwrap()));
        });
        lines
    }
}

fn joined(frames: &[Frame]) -> String {
    frames.iter().map(text_of).collect::<Vec<_>>().join(" ")
}

pub fn text_of(frame: &Frame) -> String {
    match frame {
        Frame::Null | Frame::NullArray => "nil".into(),
        Frame::Integer(number) => number.to_string(),
        Frame::Error(text) => format!("-{}", String::from_utf8_lossy(text)),
        Frame::Array(items) => format!("[{}]", joined(items)),
        _ => String::from_utf8_lossy(frame.as_bytes().unwrap()).into_owned(),
    }
}
