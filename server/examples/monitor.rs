//! Prints what a client sends, and under each request what a monitor is sent.

use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;

use kermes_server::EmbeddedServer;

struct Client(BufReader<TcpStream>);

impl Client {
    fn connect(server: &EmbeddedServer) -> io::Result<Self> {
        Ok(Self(BufReader::new(TcpStream::connect(server.address())?)))
    }

    fn read_line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        match self.0.read_line(&mut line)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(line.trim_end().into()),
        }
    }

    /// Sends a request, and gives the first line of its reply. An array's items take a line each.
    fn call(&mut self, request: &str) -> io::Result<String> {
        self.0.get_mut().write_all(format!("{request}\r\n").as_bytes())?;
        let reply = self.read_line()?;
        let items = reply.strip_prefix('*').and_then(|count| count.parse().ok());
        for _ in 0..items.unwrap_or(0) {
            self.read_line()?;
        }
        Ok(reply)
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut server = EmbeddedServer::start()?;
    let (mut client, mut monitor) = (Client::connect(&server)?, Client::connect(&server)?);
    // Its `PING` after each request marks the end of the lines for that request.
    let mut marker = Client::connect(&server)?;
    monitor.call("MONITOR")?;

    for (request, remark) in [
        (r#"SET greeting "two\nlines""#, "Arguments are escaped."),
        ("STRLEN greeting", "A read is shown too."),
        ("INCR greeting", "So is a command that fails."),
        ("INCR", "One that is refused never runs."),
        ("MULTI", ""),
        ("INCR visits", "It is only queued."),
        ("EXEC", "Now it runs."),
        (r#"EVAL "return redis.call('INCR', 'visits')" 0"#, "A script comes before its commands."),
        ("CONFIG SET hz 10", "An administrative command is not shown."),
        ("AUTH default secret", "Nor is a password."),
    ] {
        client.call(request)?;
        marker.call("PING")?;
        println!("{}", format!("{request:<48}{remark}").trim_end());
        loop {
            let line = monitor.read_line()?;
            if line.ends_with(r#""PING""#) {
                break;
            }
            println!("    {line}");
        }
    }
    Ok(server.stop()?)
}
