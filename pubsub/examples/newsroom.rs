//! Three subscribers and one cache, and the bytes that each is sent.

use kermes_pubsub::resp::{Protocol, Reply};
use kermes_pubsub::{Readers, Subscriptions, Topic, write_invalidation};

fn show(client: &str, write: impl FnOnce(&mut Reply)) {
    let mut reply = Reply::with_protocol(Protocol::Resp3);
    write(&mut reply);
    println!("    to {client}: {}", reply.contiguous().escape_ascii());
}

fn main() {
    let mut subscriptions = Subscriptions::default();
    for (client, topic, name) in [
        ("ann", Topic::Channel, "news.it"),
        ("bob", Topic::Channel, "news.sport"),
        ("cat", Topic::Pattern, "news.*"),
    ] {
        println!("{client} subscribes to {name}");
        show(client, |reply| subscriptions.subscribe(client, topic, name.as_bytes()).write(reply));
    }
    println!("PUBLISH news.it hello");
    subscriptions.publish(Topic::Channel, b"news.it", b"hello", |client, message| {
        show(client, |reply| message.write(reply));
    });

    let mut readers = Readers::default();
    println!("client 7 reads the key headline, and caches it");
    readers.add(b"headline", 7);
    for _ in 0..2 {
        println!("SET headline ...");
        for reader in readers.of(b"headline") {
            show(&format!("client {reader}"), |reply| {
                write_invalidation(reply, Some(&[b"headline"]), false)
            });
        }
        readers.forget(b"headline");
    }
}
