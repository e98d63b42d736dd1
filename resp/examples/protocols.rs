//! Makes the same calls on a reply in RESP2 and on one in RESP3, and prints the bytes side by side.

use kermes_resp::{Protocol, Reply};

fn row(call: &str, write: impl Fn(&mut Reply)) {
    let [resp2, resp3] = [Protocol::Resp2, Protocol::Resp3].map(|protocol| {
        let mut reply = Reply::with_protocol(protocol);
        write(&mut reply);
        reply.contiguous().escape_ascii().to_string()
    });
    println!("{call:22}{resp2:18}{resp3}");
}

fn main() {
    println!("{:22}{:18}RESP3", "call", "RESP2");
    row("ok()", Reply::ok);
    row("error(\"ERR no\")", |reply| reply.error("ERR no"));
    row("integer(42)", |reply| reply.integer(42));
    row("bulk(\"hi\")", |reply| reply.bulk("hi"));
    row("array(2)", |reply| reply.array(2));
    row("null()", Reply::null);
    row("null_array()", Reply::null_array);
    row("boolean(true)", |reply| reply.boolean(true));
    row("double_text(b\"1.5\")", |reply| reply.double_text(b"1.5"));
    row("verbatim(txt, \"hi\")", |reply| reply.verbatim(*b"txt", "hi"));
    row("map(2)", |reply| reply.map(2));
    row("set(2)", |reply| reply.set(2));
    row("push(2)", |reply| reply.push(2));
}
