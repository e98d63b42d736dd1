//! Sending many requests, and checking that each is answered without an error.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result, bail};
use kermes_tests::Server;
use networking::tls::{Connector, Settings};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// A command in which each `#` stands for an item's number, as twelve digits.
struct Template {
    request: Vec<u8>,
    holes: Vec<usize>,
}

impl Template {
    const HOLE: &str = "############";

    fn new(command: &str) -> Self {
        let (words, mut request) = (command.replace('#', Self::HOLE), Vec::new());
        resp::encode_request(&mut request, &words.split(' ').collect::<Vec<_>>());
        let holes =
            String::from_utf8_lossy(&request).match_indices(Self::HOLE).map(|it| it.0).collect();
        Self { request, holes }
    }

    fn write(&self, out: &mut Vec<u8>, mut next_item: impl FnMut() -> usize) {
        let start = out.len();
        out.extend_from_slice(&self.request);
        for hole in &self.holes {
            let mut item = next_item();
            for digit in out[start + hole..][..Self::HOLE.len()].iter_mut().rev() {
                (*digit, item) = (b'0' + (item % 10) as u8, item / 10);
            }
        }
    }
}

trait Duplex: Read + Write {}

impl<T: Read + Write> Duplex for T {}

fn connect(port: u16) -> Result<TcpStream> {
    let socket = TcpStream::connect(("127.0.0.1", port));
    let socket = socket.context("cannot connect; is 'ulimit -n' enough?")?;
    socket.set_nodelay(true)?;
    Ok(socket)
}

/// The port on which a server takes TLS, if it does.
fn tls_port(server: &Server) -> Option<u16> {
    let setting = server.connect().call_args(&["CONFIG", "GET", "tls-port"]);
    let port = setting.as_slice()?.get(1)?.as_bytes()?;
    str::from_utf8(port).ok()?.parse().ok().filter(|&port| port != 0)
}

pub(super) struct Link(BufReader<Box<dyn Duplex>>);

impl Link {
    fn over(stream: impl Duplex + 'static) -> Self {
        Self(BufReader::with_capacity(1 << 14, Box::new(stream)))
    }

    pub(super) fn to(server: &Server) -> Result<Self> {
        connect(server.port()).map(Self::over)
    }

    /// Links that the server has accepted, which is not part of a measurement. They use TLS if the
    /// server has a port for it.
    pub(super) fn several_to(server: &Server, count: usize) -> Result<Vec<Self>> {
        let mut settings = Settings::default();
        settings.insecure = true;
        let (connector, tls_port) = (Connector::new(&settings)?, tls_port(server));
        let open = |_| match tls_port {
            Some(port) => Ok(Self::over(connector.connect(connect(port)?, "127.0.0.1")?)),
            None => Self::to(server),
        };
        let mut links = (0..count).map(open).collect::<Result<Vec<_>>>()?;
        for link in &mut links {
            link.send(&mut b"PING\r\n".to_vec())?;
            link.skip_replies(1)?;
        }
        Ok(links)
    }

    pub(super) fn send(&mut self, requests: &mut Vec<u8>) -> Result<()> {
        self.0.get_mut().write_all(requests)?;
        self.0.get_mut().flush()?;
        requests.clear();
        Ok(())
    }

    pub(super) fn skip_replies_or_unknown(&mut self, count: usize) -> Result<()> {
        (0..count).try_for_each(|_| match self.skip_replies(1) {
            Err(error) if is_unknown(&error) => Ok(()),
            outcome => outcome,
        })
    }

    pub(super) fn skip_replies(&mut self, mut count: usize) -> Result<()> {
        let mut line = Vec::new();
        while count > 0 {
            line.clear();
            self.0.read_until(b'\n', &mut line)?;
            count -= 1;
            match line.trim_ascii_end() {
                [] => bail!("the server closed the connection"),
                [b'-', error @ ..] => bail!("the server answered {}", error.escape_ascii()),
                [b'$' | b'*', b'-', ..] => {}
                [b'$', len @ ..] => {
                    let len = str::from_utf8(len)?.parse::<u64>()? + 2;
                    io::copy(&mut self.0.by_ref().take(len), &mut io::sink())?;
                }
                [b'*', len @ ..] => count += str::from_utf8(len)?.parse::<usize>()?,
                _ => {}
            }
        }
        Ok(())
    }
}

/// Whether a server has refused a command or an option that it does not have.
pub(super) fn is_unknown(error: &anyhow::Error) -> bool {
    ["unknown command", "syntax error"].iter().any(|text| error.to_string().contains(text))
}

/// Sends `command` once for each item, in order.
pub(super) fn fill(server: &Server, command: &str, items: usize) -> Result<()> {
    fill_with(server, command, items, |item| item)
}

/// The same, but only the first `#` is the item's number, and the others are random.
pub(super) fn fill_with_noise(server: &Server, command: &str, items: usize) -> Result<()> {
    let mut rng = SmallRng::seed_from_u64(0);
    fill_with(server, command, items, |_| rng.random_range(0..usize::MAX))
}

fn fill_with(
    server: &Server,
    command: &str,
    items: usize,
    mut later_number: impl FnMut(usize) -> usize,
) -> Result<()> {
    let (template, mut link, mut requests) =
        (Template::new(command), Link::to(server)?, Vec::new());
    for first in (0..items).step_by(1000) {
        let batch = first..items.min(first + 1000);
        for item in batch.clone() {
            let mut first = Some(item);
            template.write(&mut requests, || first.take().unwrap_or_else(|| later_number(item)));
        }
        link.send(&mut requests)?;
        link.skip_replies(batch.len())?;
    }
    Ok(())
}

/// Requests for random items, from clients that each send `depth` at a time.
pub(super) struct Traffic<'a> {
    pub(super) command: &'a str,
    pub(super) items: usize,
    pub(super) clients: usize,
    pub(super) depth: usize,
    pub(super) requests: usize,
}

impl Traffic<'_> {
    /// Sends it all, and returns the thousands of requests for each second of the server's CPU.
    pub(super) fn measure(&self, server: &Server, seed: usize) -> Result<f64> {
        let mut links = Link::several_to(server, self.clients)?;
        let (template, mut rng) =
            (Template::new(self.command), SmallRng::seed_from_u64(seed as u64));
        let (waves, mut requests) = (self.requests.div_ceil(self.clients * self.depth), Vec::new());
        let before = cpu_seconds(server)?;
        for wave in 0..=waves {
            for link in &mut links {
                link.skip_replies(if wave > 0 { self.depth } else { 0 })?;
                if wave < waves {
                    (0..self.depth).for_each(|_| {
                        template.write(&mut requests, || rng.random_range(0..self.items))
                    });
                    link.send(&mut requests)?;
                }
            }
        }
        Ok((waves * self.clients * self.depth) as f64 / 1000.0 / (cpu_seconds(server)? - before))
    }
}

pub(super) fn figure(server: &Server, field: &str) -> Result<f64> {
    server.connect().info(field).parse().with_context(|| format!("INFO has no {field}"))
}

pub(super) fn cpu_seconds(server: &Server) -> Result<f64> {
    let report = server.connect().call_args(&["INFO", "cpu"]);
    let report = String::from_utf8_lossy(report.as_bytes().unwrap_or_default());
    let seconds = |field| report.lines().find_map(|it| it.strip_prefix(field)?.parse::<f64>().ok());
    let (system, user) = (seconds("used_cpu_sys:"), seconds("used_cpu_user:"));
    system.zip(user).map(|(system, user)| system + user).context("INFO has no CPU times")
}
