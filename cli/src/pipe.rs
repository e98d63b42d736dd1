//! `--pipe`: sends standard input as fast as the server takes it.

use std::io::{self, Read};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use resp::Frame;

use crate::connection::Connection;
use crate::options::Options;
use crate::output::{complain, say};

#[derive(Default)]
struct Tally {
    replies: u64,
    errors: u64,
}

impl Tally {
    fn count(&mut self, reply: &Frame) {
        self.replies += 1;
        if let Frame::Error(text) = reply {
            self.errors += 1;
            complain!("{}", String::from_utf8_lossy(text));
        }
    }
}

pub(crate) fn run(connection: &mut Connection, options: &Options) -> Result<()> {
    let reply_timeout = options.get("pipe-timeout").unwrap_or(Duration::from_secs(30));
    connection.set_reply_timeout(Some(reply_timeout).filter(|time| !time.is_zero()));
    let mut tally = Tally::default();
    let outcome = transfer(connection, &mut tally);
    if outcome.is_err() {
        // A server that hangs up says why first.
        while let Ok(Some(reply)) = connection.receive_if_ready() {
            tally.count(&reply);
        }
    }
    say!("errors: {}, replies: {}", tally.errors + u64::from(outcome.is_err()), tally.replies);
    outcome?;
    ensure!(tally.errors == 0, "Error: {} of the commands failed", tally.errors);
    Ok(())
}

fn transfer(connection: &mut Connection, tally: &mut Tally) -> Result<()> {
    let mut buffer = vec![0; 64 * 1024];
    while let len @ 1.. = io::stdin().read(&mut buffer).context("Cannot read standard input")? {
        connection.send_raw(&buffer[..len])?;
        while let Some(reply) = connection.receive_if_ready()? {
            tally.count(&reply);
        }
    }
    // The input is not parsed, so an echo that it cannot hold tells when all has been answered.
    let mark = format!("{:032x}", SmallRng::from_os_rng().random::<u128>());
    connection.send_raw(b"\r\n")?;
    connection.send(&["ECHO", &mark])?;
    say!("All data transferred. Waiting for the last reply...");
    loop {
        match connection.reply()? {
            Frame::Bulk(echo) if echo == mark.as_bytes() => break,
            reply => tally.count(&reply),
        }
    }
    say!("Last reply received from server.");
    Ok(())
}
