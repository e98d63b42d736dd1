//! Runs commands on a keyspace, and shows what an AOF or a replica would be sent for each.

use kermes_datatypes::db::{Keyspace, Seed};
use kermes_datatypes::resp::{Frame, Reply};
use kermes_datatypes::{Executor, Targets};

fn main() {
    let mut keyspace = Keyspace::new(1, Seed::default());
    keyspace.set_now_ms(1_700_000_000_000);
    let mut executor = Executor::new(7);
    executor.propagation.set_listening(Targets::AOF, true);

    for line in [
        "SET session ann EX 60",
        "GET session",
        "SADD deck ace king queen",
        "SPOP deck",
        "INCRBYFLOAT price 0.1",
        "XADD events * kind login",
        "LPUSH session oops",
    ] {
        let mut reply = Reply::new();
        executor.write_reply(&mut keyspace, &Vec::from_iter(line.split(' ')), &mut reply);
        println!("{line}\n  reply:  {}", reply.contiguous().escape_ascii());
        executor.propagation.drain(true, |effect| {
            if let Ok(Some((Frame::Array(words), _))) = Frame::parse(effect.command) {
                let words: Vec<_> = words.iter().filter_map(Frame::as_bytes).collect();
                println!("  effect: {}", words.join(&b' ').escape_ascii());
            }
        });
    }
}
