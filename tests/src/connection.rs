//! A blocking client, and replies as text.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use resp::{Frame, FrameParser};

/// A reply on one line: `OK`, `-ERR text`, `5`, `"bulk"`, `nil`, `nil[]` for RESP2's null array,
/// `[a, b]`, and RESP3's `{key: value}`, `~[set]`, `>[push]`, `,1.5`, `true` and `(bignum`.
pub fn show(frame: &Frame) -> String {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let list = |frames: &[Frame]| frames.iter().map(show).collect::<Vec<_>>().join(", ");
    match frame {
        Frame::Simple(line) => text(line),
        Frame::Error(line) => format!("-{}", text(line)),
        Frame::Integer(number) => number.to_string(),
        Frame::Bulk(bytes) | Frame::Verbatim(_, bytes) => format!("\"{}\"", bytes.escape_ascii()),
        Frame::Null => "nil".into(),
        Frame::NullArray => "nil[]".into(),
        Frame::Boolean(value) => value.to_string(),
        Frame::Double(number) => format!(",{number}"),
        Frame::BigNumber(digits) => format!("({}", text(digits)),
        Frame::Array(frames) => format!("[{}]", list(frames)),
        Frame::Set(frames) => format!("~[{}]", list(frames)),
        Frame::Push(frames) => format!(">[{}]", list(frames)),
        Frame::Map(pairs) => {
            let pairs: Vec<_> = pairs
                .iter()
                .map(|(key, value)| format!("{}: {}", show(key), show(value)))
                .collect();
            format!("{{{}}}", pairs.join(", "))
        }
        other => format!("{other:?}"),
    }
}

/// Whether `text` is `pattern`, in which `...` stands for anything.
fn matches(pattern: &str, text: &str) -> bool {
    let Some((start, rest)) = pattern.split_once("...") else { return pattern == text };
    let Some(text) = text.strip_prefix(start) else { return false };
    (0..=text.len()).filter_map(|skipped| text.get(skipped..)).any(|text| matches(rest, text))
}

trait Duplex: Read + Write + Send {}

impl<T: Read + Write + Send> Duplex for T {}

/// A connection to a server. It panics if a reply takes a minute.
pub struct Connection {
    stream: Box<dyn Duplex>,
    received: Vec<u8>,
    /// How much of that has been handed out.
    taken: usize,
}

impl Connection {
    /// Wraps a connected stream.
    pub fn new(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.set_write_timeout(Some(Duration::from_secs(60))).unwrap();
        Self::over(stream)
    }

    /// Wraps a stream of any kind, whose timeout is the caller's to set.
    pub fn over(stream: impl Read + Write + Send + 'static) -> Self {
        Self { stream: Box::new(stream), received: Vec::new(), taken: 0 }
    }

    /// Sends bytes as they are. If the server has closed the connection, the next read says so.
    pub fn send_raw(&mut self, bytes: &[u8]) {
        let _ = self.stream.write_all(bytes);
    }

    /// Sends a request without waiting for the reply.
    pub fn send_args(&mut self, args: &[impl AsRef<[u8]>]) {
        let mut request = Vec::new();
        resp::encode_request(&mut request, args);
        self.send_raw(&request);
    }

    /// Sends a line, quoted as for `redis-cli`, without waiting for the reply.
    pub fn send(&mut self, line: &str) {
        self.send_args(&resp::split_line(line.as_bytes()).unwrap());
    }

    /// Reads more. `None` if the server has closed the connection.
    fn fill(&mut self) -> Option<()> {
        self.received.drain(..std::mem::take(&mut self.taken));
        let mut room = vec![0; self.received.len().max(4096)];
        match self.stream.read(&mut room) {
            Ok(count @ 1..) => self.received.extend_from_slice(&room[..count]),
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => panic!("no reply came"),
            // A read with a timeout is not restarted after a signal, such as that of a child's exit.
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            _ => return None,
        }
        Some(())
    }

    /// The next reply, or `None` if the server has closed the connection.
    pub fn try_receive(&mut self) -> Option<Frame> {
        let mut parser = FrameParser::new();
        loop {
            if let Some((frame, len)) = parser.parse(&self.received[self.taken..]).unwrap() {
                self.taken += len;
                return Some(frame);
            }
            self.fill()?;
        }
    }

    /// Asks for a reply that [`Self::receive_to_fence`] stops at, and which comes in any state.
    pub const FENCE: &[u8] = b"fence post\r\n";

    /// The bytes before the reply to [`Self::FENCE`], whether they are whole replies or not. If the
    /// server closes the connection first, they are the error.
    pub fn receive_to_fence(&mut self) -> Result<Vec<u8>, Vec<u8>> {
        const REPLY: &[u8] = b"-ERR unknown command 'fence', with args beginning with: 'post' \r\n";
        loop {
            let unread = &self.received[self.taken..];
            if let Some(len) = memchr::memmem::find(unread, REPLY) {
                self.taken += len + REPLY.len();
                return Ok(unread[..len].to_vec());
            }
            self.fill().ok_or_else(|| self.received.clone())?;
        }
    }

    /// The next reply, as [`show`] prints it.
    #[track_caller]
    pub fn receive(&mut self) -> String {
        show(&self.try_receive().expect("the server closed the connection"))
    }

    /// Sends a request and returns its reply.
    #[track_caller]
    pub fn call_args(&mut self, args: &[impl AsRef<[u8]>]) -> Frame {
        self.send_args(args);
        self.try_receive().expect("the server closed the connection")
    }

    /// Sends a line and returns its reply, as [`show`] prints it.
    #[track_caller]
    pub fn call(&mut self, line: &str) -> String {
        self.send(line);
        self.receive()
    }

    /// Sends plain words and returns the reply, unless the connection has ended.
    pub fn try_call(&mut self, line: &str) -> Option<Frame> {
        self.stream.write_all(format!("{line}\r\n").as_bytes()).ok()?;
        self.try_receive()
    }

    /// One field of `INFO everything`, or nothing if it is not there.
    pub fn info(&mut self, field: &str) -> String {
        let info = self.call_args(&["INFO", "everything"]);
        let info = String::from_utf8_lossy(info.as_bytes().unwrap_or_default()).into_owned();
        info.lines()
            .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))
            .unwrap_or_default()
            .to_owned()
    }

    /// Sends a blocking command, and waits until `observer` sees that one more client is blocked.
    pub fn block_on(&mut self, line: &str, observer: &mut Self) {
        let before = observer.info("blocked_clients");
        self.send(line);
        crate::wait_until(line, || observer.info("blocked_clients") != before);
    }

    /// Runs a script as the crate's documentation describes. A line with nothing before its `=>`
    /// only receives.
    #[track_caller]
    pub fn check(&mut self, script: &str) {
        for line in
            script.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'))
        {
            let (command, expected) = line
                .split_once("=>")
                .map_or((line, None), |(command, reply)| (command, Some(reply.trim())));
            let reply = if command.is_empty() { self.receive() } else { self.call(command) };
            let is_error = reply.starts_with('-') && reply.parse::<i64>().is_err();
            assert!(
                expected.map_or(!is_error, |expected| matches(expected, &reply)),
                "\n{line}\n gave {reply}\n"
            );
        }
    }
}
