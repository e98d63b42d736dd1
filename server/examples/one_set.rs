//! Follows one `SET` through a real server, and prints the bytes that each party gets.
//!
//! A bare socket plays the replica, so that the stream can be seen.

use std::error::Error;
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, SystemTime};

use kermes_server::EmbeddedServer;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

struct Peer(BufReader<TcpStream>);

impl Peer {
    fn connect(server: &EmbeddedServer) -> Outcome<Self> {
        Ok(Self(BufReader::new(TcpStream::connect(server.address())?)))
    }

    fn send(&mut self, line: &str) -> Outcome<Vec<u8>> {
        let mut request = Vec::new();
        resp::encode_request(&mut request, &line.split(' ').collect::<Vec<_>>());
        self.0.get_mut().write_all(&request)?;
        Ok(request)
    }

    /// All that comes, up to the end of the first line that holds `text`.
    fn read_through(&mut self, text: &str) -> Outcome<String> {
        let mut lines = String::new();
        while !lines.contains(text) {
            if self.0.read_line(&mut lines)? == 0 {
                return Err("the server has closed the connection".into());
            }
        }
        Ok(lines)
    }

    /// Asks for a full sync, and passes over its snapshot.
    fn become_replica(&mut self) -> Outcome {
        self.send("PSYNC ? -1")?;
        let header = self.read_through("$")?;
        let len = header.rsplit('$').next().unwrap_or_default().trim().parse()?;
        Ok(self.0.read_exact(&mut vec![0; len])?)
    }
}

fn show(step: &str, place: &str, bytes: impl AsRef<[u8]>) {
    println!("{step:<52}{place}");
    let text = bytes.as_ref().escape_ascii().to_string();
    for line in text.replace(r"\n*", "\\n\n*").replace(r"\n#", "\\n\n#").lines() {
        println!("  │ {line}");
    }
    println!();
}

fn main() -> Outcome {
    let folder = tempfile::tempdir()?;
    let server = EmbeddedServer::builder()
        .dir(&folder)
        .directive("appendonly", "yes")
        .directive("appendfsync", "always")
        .directive("notify-keyspace-events", "E$")
        .directive("repl-diskless-sync", "no")
        .start()?;
    server.set_clock(SystemTime::UNIX_EPOCH + Duration::from_secs(2_000_000_000));
    let (mut client, mut watcher) = (Peer::connect(&server)?, Peer::connect(&server)?);
    let (mut subscriber, mut replica) = (Peer::connect(&server)?, Peer::connect(&server)?);
    replica.become_replica()?;
    subscriber.send("SUBSCRIBE __keyevent@0__:set")?;
    subscriber.read_through(":1\r")?;
    watcher.send("WATCH greeting")?;
    watcher.read_through("OK")?;

    show("1. A client asks", "serving/requests.rs", client.send("SET greeting hello EX 30")?);
    let reply = client.read_through("OK")?;
    let message = subscriber.read_through("greeting")?;
    show("2. The change is recorded, so a subscriber hears", "dataset.rs", message);
    watcher.send("MULTI")?;
    watcher.send("EXEC")?;
    show("   and the EXEC of one who watched fails", "", watcher.read_through("-1")?);
    let aof = fs::read(folder.path().join("appendonlydir/appendonly.aof.1.incr.aof"))?;
    show("3. The AOF gets a deadline instead of 30 seconds", "effects.rs", aof);
    show("4. Only after the AOF's fsync, the reply leaves", "clients/gate.rs", reply);
    let stream = replica.read_through("2000000030000")?;
    show("5. The replica gets the same effect", "roles/replication/sending.rs", stream);

    server.advance_clock(Duration::from_secs(31));
    let stream = replica.read_through("greeting")?;
    show("6. 31 seconds on, it is told of the expiry", "serving/chores.rs", stream);
    Ok(())
}
