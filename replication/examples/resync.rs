//! A replica's link is cut twice: once within the backlog's reach, and once beyond it.
//!
//! `cargo run -p kermes-replication --example resync`. Two real machines talk through memory.

use std::collections::VecDeque;

use kermes_replication::resp::{self, Frame};
use kermes_replication::{
    Action, Address, LinkState, PeerId, Refusal, Replication, Response, Settings,
};

const PEER: PeerId = PeerId(1);
/// So many bytes of the stream are one cell of a picture.
const CELL_LEN: u64 = 4096;
const CELLS: u64 = 60;
const SNAPSHOT: &[u8] = b"(all the keys)";

struct Pair {
    primary: Replication,
    replica: Replication,
    /// Answers on their way to the replica.
    answers: VecDeque<Vec<u8>>,
    is_cut: bool,
    now_ms: u64,
}

/// An id's first digits are enough to read.
fn show(words: &str) -> String {
    let words =
        words.split_whitespace().map(|word| if word.len() == 40 { &word[..8] } else { word });
    words.collect::<Vec<_>>().join(" ")
}

impl Pair {
    /// Carries bytes both ways until neither side has more to say.
    fn exchange(&mut self) -> Result<(), Refusal> {
        loop {
            if let Some(action) = self.replica.poll_action() {
                self.act_as_replica(action)?;
            } else if let Some(action) = self.primary.poll_action() {
                if let Action::SendToReplica(_, bytes) = action {
                    self.answers.push_back(bytes);
                }
            } else if let Some(answer) = self.answers.pop_front() {
                println!("  replica ◄── {}", show(&String::from_utf8_lossy(&answer)));
                self.replica.received(&answer);
            } else if self.primary.begin_snapshot_if_due().is_some() {
                self.primary.snapshot_stored(SNAPSHOT.len() as u64);
            } else {
                self.send_stream();
                return Ok(());
            }
        }
    }

    fn act_as_replica(&mut self, action: Action) -> Result<(), Refusal> {
        match action {
            Action::Connect(_) if self.is_cut => self.replica.closed(),
            Action::Connect(_) => self.replica.connected(),
            Action::Send(bytes) => self.serve(&bytes)?,
            Action::ReceiveSnapshot(mut framing) => {
                let len = framing.unframe(SNAPSHOT).snapshot_len;
                println!("  replica ◄── {}", SNAPSHOT[..len].escape_ascii());
                self.primary.snapshot_sent(PEER);
                self.replica.snapshot_loaded(0);
            }
            _ => {}
        }
        Ok(())
    }

    /// The primary's server runs the replica's commands.
    fn serve(&mut self, mut bytes: &[u8]) -> Result<(), Refusal> {
        while let Ok(Some((request, len))) = Frame::parse(bytes) {
            bytes = &bytes[len..];
            let words: Vec<_> =
                request.as_slice().into_iter().flatten().filter_map(Frame::as_bytes).collect();
            println!("  replica ──► {}", show(&String::from_utf8_lossy(&words.join(&b' '))));
            match words[0] {
                b"PING" => self.answers.push_back("+PONG\r\n".into()),
                b"PSYNC" => self.primary.psync(PEER, "10.0.0.2", &words[1..])?,
                _ => {
                    let response = self.primary.replconf(PEER, &words[1..])?;
                    self.answers.extend((response == Response::Ok).then(|| "+OK\r\n".into()));
                }
            }
        }
        Ok(())
    }

    fn send_stream(&mut self) {
        if let Some(replica) = self.primary.replicas().first() {
            let bytes = self.primary.unsent(replica).collect::<Vec<_>>().concat();
            if !bytes.is_empty() {
                println!("  replica ◄── {} bytes of the stream, from the backlog", bytes.len());
            }
            self.primary.sent(PEER, bytes.len());
            self.replica.applied(&bytes, 0);
        }
        self.primary.trim_backlog();
    }

    /// The primary takes so many writes of about a cell each.
    fn write(&mut self, count: usize) -> Result<(), Refusal> {
        let mut command = Vec::new();
        resp::encode_request(&mut command, &["SET", "key", &"x".repeat(CELL_LEN as usize - 31)]);
        (0..count).for_each(|_| self.primary.feed(Some(0), &command));
        self.exchange()
    }

    fn cut(&mut self) {
        self.is_cut = true;
        self.primary.peer_closed(PEER);
        self.replica.closed();
    }

    /// The replica tries again a second later.
    fn mend(&mut self) -> Result<(), Refusal> {
        (self.is_cut, self.now_ms) = (false, self.now_ms + 1000);
        for machine in [&mut self.primary, &mut self.replica] {
            machine.set_time(self.now_ms);
            machine.tick();
        }
        self.exchange()
    }

    fn draw(&self) {
        let start = self.primary.backlog().map_or(0, |backlog| backlog.start());
        let (end, at) = (self.primary.offset(), self.replica.offset());
        let stream: String = (0..CELLS)
            .map(|cell| match cell * CELL_LEN {
                offset if offset < start => '.',
                offset if offset + CELL_LEN <= end => '#',
                _ => ' ',
            })
            .collect();
        let link = self.replica.upstream().map_or(LinkState::Down, |upstream| upstream.state());
        let verdict = match link {
            LinkState::Up => "its link is up".into(),
            _ if at >= start => format!("cut off, and {} bytes inside the backlog", at - start),
            _ => format!("cut off, and {} bytes short of the backlog", start - at),
        };
        println!("\n  primary {:.8} |{stream}| backlog {start}..{end}", self.primary.id());
        let indent = " ".repeat((at / CELL_LEN) as usize);
        println!("  replica {:.8}  {indent}^ {at}: {verdict}", self.replica.id());
    }
}

fn main() -> Result<(), Refusal> {
    let mut settings = Settings::default();
    (settings.backlog_bytes, settings.is_diskless) = (16 * CELL_LEN, false);
    let [primary, replica] = [1, 2].map(|seed| Replication::new(settings.clone(), seed));
    let mut pair = Pair { primary, replica, answers: VecDeque::new(), is_cut: false, now_ms: 0 };

    println!(
        "A cell is 4 KB of the stream: # is in the primary's backlog of 64 KB, and . has left it."
    );
    println!("\nA new replica has no history to go on from, so it gets a snapshot.");
    pair.replica.follow(Address { host: "10.0.0.1".into(), port: 6379 });
    pair.exchange()?;
    pair.write(20)?;
    pair.draw();

    for (writes, moral) in [
        (10, "All that it lacks is in the backlog: a partial resync."),
        (26, "Some of what it lacks is gone: a full resync."),
    ] {
        println!("\nThe link is cut, and the primary takes {writes} more writes.");
        pair.cut();
        pair.write(writes)?;
        pair.draw();
        println!("\nThe link is back. {moral}");
        pair.mend()?;
        pair.draw();
    }
    println!("\n{:?}", pair.primary.counters());
    Ok(())
}
