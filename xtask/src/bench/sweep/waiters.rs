//! Workloads in which clients wait for another's commands.

use anyhow::Result;
use kermes_tests::Server;

use crate::bench::load::{Link, cpu_seconds};

pub(super) struct Waiters {
    pub(super) name: &'static str,
    setup: &'static str,
    clients: usize,
    /// What each of them sends once, and what it sends in each wave.
    first: &'static str,
    each_wave: &'static str,
    /// What the producer sends in a wave, and how often.
    product: &'static str,
    products: usize,
    /// How many replies and messages each waiter gets in a wave.
    deliveries: usize,
    waves: usize,
}

const QUEUE: Waiters = Waiters {
    name: "a job queue on blocking pops",
    setup: "PING",
    clients: 50,
    first: "PING",
    each_wave: "BRPOP jobs 0",
    product: "LPUSH jobs resize:photo:1234567",
    products: 50,
    deliveries: 1,
    waves: 100,
};

pub(super) const WORKLOADS: &[Waiters] = &[
    QUEUE,
    Waiters {
        name: "a few jobs for 900 waiting workers",
        clients: 900,
        products: 900,
        waves: 5,
        ..QUEUE
    },
    Waiters {
        name: "stream consumers",
        setup: "XGROUP CREATE events g $ MKSTREAM",
        each_wave: "XREADGROUP GROUP g c COUNT 1 BLOCK 0 NOACK STREAMS events >",
        product: "XADD events MAXLEN ~ 1000 * kind click page 1234567",
        ..QUEUE
    },
    Waiters {
        name: "fan-out to 1,000 subscribers",
        clients: 1000,
        first: "SUBSCRIBE news",
        each_wave: "",
        product: "PUBLISH news price:1234567:changed",
        products: 10,
        deliveries: 10,
        waves: 10,
        ..QUEUE
    },
];

fn repeated(command: &str, count: usize) -> Vec<u8> {
    let mut request = Vec::new();
    resp::encode_request(&mut request, &command.split(' ').collect::<Vec<_>>());
    request.repeat(count)
}

impl Waiters {
    /// Returns the deliveries for each second of the server's CPU time.
    pub(super) fn measure(&self, server: &Server) -> Result<f64> {
        server.connect().check(&format!("FLUSHALL\n{}", self.setup));
        let (mut producer, mut waiters) =
            (Link::to(server)?, Link::several_to(server, self.clients)?);
        for waiter in &mut waiters {
            waiter.send(&mut repeated(self.first, 1))?;
            waiter.skip_replies(1)?;
        }
        let before = cpu_seconds(server)?;
        for _ in 0..self.waves {
            if !self.each_wave.is_empty() {
                waiters.iter_mut().try_for_each(|it| it.send(&mut repeated(self.each_wave, 1)))?;
            }
            producer.send(&mut repeated(self.product, self.products))?;
            producer.skip_replies(self.products)?;
            waiters.iter_mut().try_for_each(|waiter| waiter.skip_replies(self.deliveries))?;
        }
        Ok((self.waves * self.clients * self.deliveries) as f64 / (cpu_seconds(server)? - before))
    }
}
