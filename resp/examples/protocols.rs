//! Writes one reply with the same calls in RESP2 and in RESP3, and prints the lines side by side.

use kermes_resp::{Protocol, Reply};

fn lines(protocol: Protocol) -> Vec<String> {
    let mut reply = Reply::with_protocol(protocol);
    reply.map(3);
    reply.bulk("score");
    reply.double_text(b"1.5");
    reply.bulk("online");
    reply.boolean(true);
    reply.bulk("team");
    reply.null();
    String::from_utf8_lossy(reply.contiguous()).lines().map(str::to_owned).collect()
}

fn main() {
    let resp3 = lines(Protocol::Resp3);
    println!("RESP2     RESP3");
    for (row, line) in lines(Protocol::Resp2).iter().enumerate() {
        println!("{line:<10}{}", resp3.get(row).map_or("", String::as_str));
    }
}
