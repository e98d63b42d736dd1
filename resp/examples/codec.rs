//! A tokio codec, and a client that sends one command with it: `codec HOST:PORT GET key`.

use std::{env, io};

use futures_util::{SinkExt, StreamExt};
use kermes_resp::{BytesMut, Frame, FrameParser, encode_request};
use tokio::net::TcpStream;
use tokio_util::codec::{Decoder, Encoder, Framed};

#[derive(Default)]
struct Codec(FrameParser);

impl Decoder for Codec {
    type Item = Frame;
    type Error = io::Error;

    // Half a frame stays in `input`, so tokio reports an error if the stream ends there.
    fn decode(&mut self, input: &mut BytesMut) -> io::Result<Option<Frame>> {
        Ok(self.0.take_frame(input)?)
    }
}

impl<Word: AsRef<[u8]>> Encoder<&[Word]> for Codec {
    type Error = io::Error;

    fn encode(&mut self, words: &[Word], output: &mut BytesMut) -> io::Result<()> {
        encode_request(output, words);
        Ok(())
    }
}

/// The reply, or `None` if the server closes the connection without one.
async fn call(address: &str, words: &[String]) -> io::Result<Option<Frame>> {
    let mut server = Framed::new(TcpStream::connect(address).await?, Codec::default());
    server.send(words).await?;
    server.next().await.transpose()
}

fn block_on<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(work)
}

fn main() -> io::Result<()> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [address, _, ..] = &arguments[..] else {
        return Err(io::Error::other("usage: codec HOST:PORT COMMAND [ARGUMENT]..."));
    };
    match block_on(call(address, &arguments[1..]))? {
        Some(Frame::Simple(text) | Frame::Bulk(text) | Frame::Error(text)) => {
            println!("{}", text.escape_ascii());
        }
        Some(reply) => println!("{reply:?}"),
        None => println!("The server has closed the connection."),
    }
    Ok(())
}

#[test]
fn a_connection_may_close_only_between_frames() {
    use std::io::{Read, Write};

    let ping = |reply: &'static str| {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let server = std::thread::spawn(move || {
            let (mut socket, mut request) = (listener.accept().unwrap().0, [0; 14]);
            socket.read_exact(&mut request).unwrap();
            socket.write_all(reply.as_bytes()).unwrap();
            request
        });
        let outcome = block_on(call(&address, &["PING".into()]));
        assert_eq!(&server.join().unwrap(), b"*1\r\n$4\r\nPING\r\n");
        outcome
    };
    assert_eq!(ping("+PONG\r\n").unwrap(), Some(Frame::Simple("PONG".into())));
    assert_eq!(ping("").unwrap(), None);
    assert!(ping("$5\r\nhel").is_err());
    assert_eq!(ping("HTTP/1.1 400\r\n").unwrap_err().kind(), io::ErrorKind::InvalidData);
}
