//! Draws the tables as clients subscribe and leave, and shows who gets each message.

use kermes_pubsub::resp::Reply;
use kermes_pubsub::{Subscriptions, Topic};

type Table = Subscriptions<&'static str>;

fn draw(table: &Table) {
    for (title, topic) in [("channel", Topic::Channel), ("pattern", Topic::Pattern)] {
        let mut names: Vec<_> = table.names(topic).collect();
        names.sort();
        for name in names {
            let clients: Vec<_> = table.subscribers(topic, name).collect();
            let name = String::from_utf8_lossy(name);
            println!("    {title} {name:<10} ─► {}", clients.join(", "));
        }
    }
}

fn publish(table: &Table, channel: &str, text: &str) {
    println!("\nPUBLISH {channel} {text}");
    let mut count = 0;
    table.publish(Topic::Channel, channel.as_bytes(), text.as_bytes(), |client, message| {
        let mut output = Reply::new();
        message.write(&mut output);
        println!("    {client} is sent {}", output.contiguous().escape_ascii());
        count += 1;
    });
    println!("    The publisher is told {count}.");
}

fn main() {
    let mut table = Table::default();
    for (client, topic, name) in [
        ("ann", Topic::Channel, "news.it"),
        ("ann", Topic::Channel, "news.sport"),
        ("bob", Topic::Channel, "news.it"),
        ("bob", Topic::Pattern, "news.*"),
        ("cat", Topic::Pattern, "news.*"),
        ("cat", Topic::Pattern, "jobs.*"),
    ] {
        let command = if topic == Topic::Pattern { "PSUBSCRIBE" } else { "SUBSCRIBE" };
        let mut output = Reply::new();
        table.subscribe(client, topic, name.as_bytes()).write(&mut output);
        println!("{client}: {command:<10} {name:<10}  {}", output.contiguous().escape_ascii());
    }
    draw(&table);

    publish(&table, "news.it", "hello");
    println!("    Bob gets it twice, once for each of his subscriptions.");
    publish(&table, "news.art", "hello");
    println!("    A pattern matches a channel that is in no table.");
    publish(&table, "weather", "rain");
    println!("    The message is gone: nothing keeps it for a later subscriber.");

    println!("\nAnn disconnects, and the channel that only she had goes with her.");
    table.unsubscribe_all("ann");
    draw(&table);
}
