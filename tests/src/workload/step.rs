//! Requests, and the ways in which they reach a server.

use std::fmt;

/// A command's name and arguments.
pub type Request = Vec<Vec<u8>>;

/// The words of a line that is quoted as for `redis-cli`.
pub fn request(line: &str) -> Request {
    resp::split_line(line.as_bytes()).expect(line)
}

/// Whether one of the words is `word`, in either case.
pub(super) fn has(request: &Request, word: &str) -> bool {
    request.iter().any(|own| own.eq_ignore_ascii_case(word.as_bytes()))
}

/// How requests are sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Way {
    /// As they are.
    Direct,
    /// Between `MULTI` and `EXEC`.
    Transaction,
    /// Each as the arguments of this script.
    Script(&'static str),
    /// As they are, but they may change the state of the connection, and get any number of replies.
    Conversation,
}

impl Way {
    /// Scripts that call their arguments: in either protocol, and with declared flags.
    pub const SCRIPTS: [Self; 4] = [
        Self::Script("return redis.pcall(unpack(ARGV))"),
        Self::Script("redis.setresp(3) return redis.call(unpack(ARGV))"),
        Self::Script("#!lua\nreturn redis.call(unpack(ARGV))"),
        Self::Script("#!lua flags=no-writes,allow-stale\nreturn redis.pcall(unpack(ARGV))"),
    ];
}

/// Requests that belong together.
#[derive(Debug, Clone)]
pub struct Step {
    /// How they are sent.
    pub way: Way,
    /// What they are.
    pub requests: Vec<Request>,
}

impl Step {
    /// Hands `send` what goes on the wire.
    pub fn each_sent(&self, mut send: impl FnMut(&[Vec<u8>])) {
        let is_transaction = self.way == Way::Transaction;
        is_transaction.then(|| send(&["MULTI".into()]));
        for request in &self.requests {
            match self.way {
                Way::Script(script) => {
                    send(&[&["EVAL".into(), script.into(), "0".into()], &request[..]].concat())
                }
                _ => send(request),
            }
        }
        is_transaction.then(|| send(&["EXEC".into()]));
    }
}

/// Lines that `redis-cli` takes.
impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut text = Vec::new();
        self.each_sent(|request| {
            for word in request {
                resp::push_word(&mut text, word);
                text.push(b' ');
            }
            text.pop();
            text.push(b'\n');
        });
        f.write_str(&String::from_utf8_lossy(&text))
    }
}
