//! A server inside a program: it keeps a key across a restart, and loses it when its hour is over.

use std::error::Error;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::{Duration, SystemTime};

use kermes_server::EmbeddedServer;

/// Sends a command whose reply is one line, and prints both.
fn show(server: &EmbeddedServer, command: &str) -> std::io::Result<()> {
    let (mut socket, mut reply) = (TcpStream::connect(server.address())?, String::new());
    write!(socket, "{command}\r\n")?;
    BufReader::new(socket).read_line(&mut reply)?;
    print!("  {command:<26}{reply}");
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let mut server = EmbeddedServer::builder().dir(&folder).start()?;
    server.set_clock(SystemTime::now());
    println!("Serving at {}, with the clock held still.", server.url());
    show(&server, "SET session ann EX 3600")?;

    println!("Ten minutes pass, and the server restarts.");
    server.advance_clock(Duration::from_secs(600));
    server.restart()?;
    show(&server, "TTL session")?;

    println!("An hour passes.");
    server.advance_clock(Duration::from_secs(3600));
    show(&server, "EXISTS session")?;
    Ok(server.stop()?)
}
