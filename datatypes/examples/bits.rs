//! Marks which users came on two days, one bit for each, and draws the bytes after each command.

use kermes_datatypes::Executor;
use kermes_datatypes::db::{Keyspace, Seed};

fn main() {
    let (mut keyspace, mut executor) = (Keyspace::new(1, Seed::default()), Executor::new(7));
    println!("{:<34}{:<7}{:<9}0        8        16", "request", "reply", "key");
    for (request, key) in [
        ("SETBIT monday 1 1", "monday"),
        ("SETBIT monday 7 1", "monday"),
        ("SETBIT monday 18 1", "monday"),
        ("GETBIT monday 7", "monday"),
        ("GETBIT monday 999", "monday"),
        ("BITCOUNT monday", "monday"),
        ("SETBIT tuesday 7 1", "tuesday"),
        ("SETBIT tuesday 10 1", "tuesday"),
        ("BITOP AND both monday tuesday", "both"),
        ("BITOP OR either monday tuesday", "either"),
        ("BITCOUNT either", "either"),
        ("BITPOS either 1 1", "either"),
        ("BITFIELD either INCRBY u4 12 5", "either"),
    ] {
        let reply = executor.call(&mut keyspace, &Vec::from_iter(request.split(' ')));
        // `BITFIELD` answers with an array.
        let number = reply.as_slice().map_or(&reply, |replies| &replies[0]).as_integer();
        let number = number.expect("each of these answers with a number");
        let value = executor.call(&mut keyspace, &["GET", key]);
        let bytes = value.as_bytes().unwrap_or_default();
        let bits: Vec<_> = bytes.iter().map(|byte| format!("{byte:08b}")).collect();
        println!("{request:<34}{number:<7}{key:<9}{}", bits.join(" "));
    }
}
