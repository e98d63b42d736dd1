//! Turning a case's text into requests, and sending them.

use anyhow::Result;
use kermes_tests::Server;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::cases::Shape;
use crate::bench::load::{Link, cpu_seconds};

const CLIENTS: usize = 50;
const DEPTH: usize = 16;
/// A case's requests are made once, up to this many or this size, and then sent round and round.
const POOL_LEN_MAX: usize = 50_000;
const POOL_BYTES_MAX: usize = 32 << 20;

/// The numbers that a case's text refers to.
struct Numbers {
    key: usize,
    member: usize,
    other: usize,
}

/// Writes the commands of cases for one shape.
pub(super) struct Writer {
    shape: Shape,
    value: String,
    rng: SmallRng,
}

impl Writer {
    pub(super) fn new(shape: Shape) -> Self {
        let mut rng = SmallRng::seed_from_u64(0);
        let value = (0..shape.value_len).map(|_| char::from(rng.sample(rand::distr::Alphanumeric)));
        Self { shape, value: value.collect(), rng }
    }

    /// Returns how many commands it has written.
    fn write(&self, text: &str, numbers: &Numbers, out: &mut Vec<u8>) -> usize {
        let fill = |word: &str| {
            let mut parts = word.split('{');
            let mut filled = parts.next().unwrap_or_default().to_owned();
            for part in parts {
                let (name, rest) = part.split_at_checked(2).unwrap_or_default();
                match name {
                    "k}" => filled += &numbers.key.to_string(),
                    "m}" => filled += &numbers.member.to_string(),
                    "r}" => filled += &numbers.other.to_string(),
                    "n}" => filled += &(numbers.member + self.shape.members / 2).to_string(),
                    "v}" => filled += &self.value,
                    _ => filled += &format!("{{{}", &part[..part.len() - rest.len()]),
                }
                filled += rest;
            }
            filled
        };
        let commands = text.split("; ").map(|command| command.split(' ').map(fill).collect());
        commands.map(|words: Vec<_>| resp::encode_request(out, &words)).count()
    }

    /// Sends `text` to each server, for `members` members of each key.
    pub(super) fn fill(&mut self, servers: &[Server], text: &str, members: usize) -> Result<()> {
        let mut links = servers.iter().map(Link::to).collect::<Result<Vec<_>>>()?;
        let total = if text.is_empty() { 0 } else { self.shape.keys * members };
        let (mut requests, mut count) = (Vec::new(), 0);
        for at in 0..total {
            let other = self.rng.random_range(0..self.shape.members);
            let numbers = Numbers { key: at / members, member: at % members, other };
            count += self.write(text, &numbers, &mut requests);
            if requests.len() > 1 << 16 || at + 1 == total {
                links.iter_mut().try_for_each(|link| link.send(&mut requests.clone()))?;
                // A server that lacks a type has no case for it either.
                for link in &mut links {
                    link.skip_replies_or_unknown(count)?;
                }
                (requests, count) = (Vec::new(), 0);
            }
        }
        Ok(())
    }
}

/// Random requests of one case.
pub(super) struct Pool<'a> {
    writer: &'a mut Writer,
    text: &'a str,
    requests: Vec<Vec<u8>>,
    bytes: usize,
    next: usize,
}

impl<'a> Pool<'a> {
    pub(super) fn new(writer: &'a mut Writer, text: &'a str) -> Self {
        Self { writer, text, requests: Vec::new(), bytes: 0, next: 0 }
    }

    fn draw(&mut self) -> &[u8] {
        if self.requests.len() < POOL_LEN_MAX && self.bytes < POOL_BYTES_MAX {
            let (Writer { shape, rng, .. }, mut request) = (&mut *self.writer, Vec::new());
            let [member, other] = [(); 2].map(|()| rng.random_range(0..shape.members));
            let numbers = Numbers { key: rng.random_range(0..shape.keys), member, other };
            self.writer.write(self.text, &numbers, &mut request);
            self.bytes += request.len();
            self.requests.push(request);
        }
        self.next += 1;
        &self.requests[(self.next - 1) % self.requests.len()]
    }

    /// Sends the case about `count` times, and returns how often that is for each second of the
    /// server's CPU time.
    pub(super) fn measure(&mut self, server: &Server, count: usize) -> Result<f64> {
        let (depth, replies) = (count.min(DEPTH), self.text.split("; ").count());
        let clients = (count / depth).min(CLIENTS);
        let mut links = Link::several_to(server, clients)?;
        let (waves, mut requests) = (count / (clients * depth), Vec::new());
        let before = cpu_seconds(server)?;
        for wave in 0..=waves {
            for link in &mut links {
                link.skip_replies(if wave > 0 { depth * replies } else { 0 })?;
                if wave < waves {
                    (0..depth).for_each(|_| requests.extend_from_slice(self.draw()));
                    link.send(&mut requests)?;
                }
            }
        }
        Ok((waves * clients * depth) as f64 / (cpu_seconds(server)? - before))
    }
}
