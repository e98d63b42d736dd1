//! A host for tests, and scripts as data.

use kermes_scripting::{Host, ScriptCache};
use resp::{Frame, Reply};

/// Knows `ECHO text`, and `RAW bytes`, which are its reply. It records every command.
#[derive(Default)]
pub struct TestHost {
    pub commands: Vec<String>,
    /// It stops the script when it has been asked so many times.
    pub patience: Option<usize>,
}

impl Host for TestHost {
    fn call(&mut self, command: &[&[u8]], reply: &mut Reply) {
        self.commands.push(command.join(&b' ').escape_ascii().to_string());
        match command {
            [b"ECHO", text] => reply.bulk(text),
            [b"RAW", bytes] => reply.raw(bytes),
            _ => reply.error("UNKNOWN command"),
        }
    }

    fn should_stop(&mut self) -> bool {
        self.patience = self.patience.map(|left| left.saturating_sub(1));
        self.patience == Some(0)
    }
}

fn show(frame: &Frame) -> String {
    match frame {
        Frame::Bulk(text) => text.escape_ascii().to_string().replace("\\\"", "\""),
        Frame::Simple(text) => format!("+{}", String::from_utf8_lossy(text)),
        Frame::Error(text) => format!("-{}", String::from_utf8_lossy(text)),
        Frame::Integer(number) => number.to_string(),
        Frame::Array(items) => {
            format!("[{}]", items.iter().map(show).collect::<Vec<_>>().join(", "))
        }
        _ => "nil".into(),
    }
}

/// The reply as text: strings bare, `+status`, `-error`, `[a, b]` and `nil`.
pub fn show_reply(reply: &mut Reply) -> String {
    let (frame, len) = Frame::parse(reply.contiguous()).unwrap().expect("a whole reply");
    assert_eq!(len, reply.len(), "exactly one reply");
    show(&frame)
}

pub fn eval(
    cache: &mut ScriptCache,
    host: &mut TestHost,
    source: &str,
    arguments: &[&[u8]],
) -> String {
    let mut reply = Reply::new();
    cache.load(source.as_bytes()).unwrap().run(host, &[""; 0], arguments, &mut reply);
    show_reply(&mut reply)
}

/// Runs each line's script, before ` => `, in one interpreter of 16 MB. An expected error may be any
/// part of the real one.
pub fn check(lines: &'static str) {
    let run = move || {
        let mut cache = ScriptCache::new();
        cache.set_memory_limit(16 << 20);
        for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (source, expected) = line.rsplit_once(" => ").expect("an arrow");
            let reply = eval(&mut cache, &mut TestHost::default(), source, &[]);
            let is_expected_error = reply.starts_with('-')
                && expected.strip_prefix('-').is_some_and(|part| reply.contains(part));
            assert!(
                reply == expected || is_expected_error,
                "{source}\n gave {reply}\n  not {expected}"
            );
        }
    };
    // The stack that the README asks for.
    std::thread::Builder::new().stack_size(4 << 20).spawn(run).unwrap().join().unwrap();
}
