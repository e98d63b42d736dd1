//! Sends three requests and their replies through a wire that cuts them every 16 bytes, and shows
//! what each end holds after each piece.

use std::error::Error;

use kermes_resp::{FrameBuffer, Reply, RequestBuffer, RequestLimits, encode_request};

const PIECE_LEN: usize = 16;

fn draw(piece: &[u8], held: usize, whole: &[String]) {
    let (piece, bar) = (piece.escape_ascii().to_string(), "#".repeat(held));
    println!("  {piece:28} |{bar:32}| {}", whole.join(" "));
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut wire = Vec::new();
    encode_request(&mut wire, &["ECHO", "hello, world"]);
    wire.extend_from_slice(b"ECHO 'typed by hand'\r\n");
    encode_request(&mut wire, &["ECHO", "hi"]);

    println!("  {:28}  {:32}  comes out whole", "arrives", "bytes left waiting");
    println!("The server:");
    let (mut requests, mut reply) = (RequestBuffer::new(), Reply::new());
    for piece in wire.chunks(PIECE_LEN) {
        requests.extend_from_slice(piece);
        while requests.parse(&RequestLimits::default())? {}
        let mut whole = Vec::new();
        while let Some(request) = requests.get(0) {
            whole.push(format!("{request:?}"));
            reply.bulk(request.arg(1));
            requests.pop(1);
        }
        draw(piece, requests.len(), &whole);
    }

    println!("The client:");
    let mut replies = FrameBuffer::new();
    for piece in reply.contiguous().chunks(PIECE_LEN) {
        replies.extend_from_slice(piece);
        let mut whole = Vec::new();
        while let Some(frame) = replies.next_frame()? {
            whole.push(format!("\"{}\"", frame.as_bytes().ok_or("not a string")?.escape_ascii()));
        }
        draw(piece, replies.len(), &whole);
    }
    Ok(())
}
