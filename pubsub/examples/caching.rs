//! A client caches a key, and is told of its first change only.

use kermes_pubsub::resp::{Protocol, Reply};
use kermes_pubsub::{Readers, write_invalidation};

fn main() {
    let mut readers = Readers::default();
    println!("Client 7 reads the key headline, and caches it.");
    readers.add(b"headline", 7);
    for text in ["first", "second"] {
        println!("SET headline {text}");
        for reader in readers.of(b"headline") {
            let mut output = Reply::with_protocol(Protocol::Resp3);
            write_invalidation(&mut output, Some(&[b"headline"]), false);
            println!("    client {reader} is sent {}", output.contiguous().escape_ascii());
        }
        readers.forget(b"headline");
    }
    println!("    Nobody is told: client 7 has dropped its copy, and has not read the key again.");
}
