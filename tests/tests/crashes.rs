//! `kill -9` under `appendfsync always`, with rewrites in flight: no acknowledged write is lost,
//! and no transaction is torn. `KERMES_CRASH_ROUNDS` sets the number of kills.

use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use kermes_tests::{Connection, Frame, Server, wait_until};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

const WRITERS: usize = 3;

/// Each transaction adds 1 to a counter and an element to a list, in two databases.
fn write_until_killed(mut client: Connection, writer: usize, acknowledged: &AtomicU64) {
    let padding = "x".repeat(300);
    let transaction =
        format!("MULTI\nSELECT 0\nINCR n{writer}\nSELECT 1\nRPUSH l{writer} {padding}\nEXEC\n");
    loop {
        client.send_raw(transaction.as_bytes());
        let replies: Option<Vec<_>> = transaction.lines().map(|_| client.try_receive()).collect();
        match replies.as_ref().map(|replies| replies[5].as_slice()) {
            None => return,
            Some(Some([_, Frame::Integer(count), ..])) => acknowledged.store(*count as u64, SeqCst),
            _ => panic!("the transaction gave {replies:?}"),
        }
    }
}

fn rewrite_until_killed(mut client: Connection) {
    client.send("BGREWRITEAOF");
    while client.try_receive().is_some() {
        thread::sleep(Duration::from_millis(2));
        client.send("BGREWRITEAOF");
    }
}

#[test]
fn no_acknowledged_write_is_lost_and_no_transaction_is_torn() {
    let rounds = std::env::var("KERMES_CRASH_ROUNDS").map_or(8, |rounds| rounds.parse().unwrap());
    let mut server =
        Server::start(&["--appendonly", "yes", "--appendfsync", "always", "--hz", "200"]);
    let (mut rng, acknowledged) =
        (SmallRng::seed_from_u64(rounds), [const { AtomicU64::new(0) }; WRITERS]);
    for round in 0..rounds {
        server.connect().check(&format!(
            "CONFIG SET aof-use-rdb-preamble {}",
            ["yes", "no"][round as usize % 2]
        ));
        thread::scope(|scope| {
            let (rewriter, before) = (server.connect(), acknowledged[0].load(SeqCst));
            scope.spawn(|| rewrite_until_killed(rewriter));
            for (writer, acknowledged) in acknowledged.iter().enumerate() {
                let client = server.connect();
                scope.spawn(move || write_until_killed(client, writer, acknowledged));
            }
            // The server must be killed even if this fails, since nothing else ends the threads.
            let waited = catch_unwind(|| {
                wait_until("a write is acknowledged", || acknowledged[0].load(SeqCst) > before);
            });
            thread::sleep(Duration::from_micros(rng.random_range(0..150_000)));
            server.kill();
            waited.unwrap();
        });
        server.try_start().unwrap();
        for (writer, acknowledged) in acknowledged.iter().enumerate() {
            let mut client = server.connect();
            let count = client.call(&format!("INCRBY n{writer} 0"));
            client.check(&format!("SELECT 1 \n LLEN l{writer} => {count}"));
            let (count, acknowledged) =
                (count.parse::<u64>().unwrap(), acknowledged.swap(count.parse().unwrap(), SeqCst));
            assert!(
                count == acknowledged || count == acknowledged + 1,
                "round {round}: {count} of {acknowledged}"
            );
        }
    }
    let log = server.log();
    let [started, finished] =
        ["rewriting started", "rewrite finished"].map(|line| log.matches(line).count());
    println!(
        "{rounds} kills; {started} rewrites began and {finished} ended; acknowledged: {acknowledged:?}"
    );
    assert!(started > finished, "no kill met a rewrite");
}
