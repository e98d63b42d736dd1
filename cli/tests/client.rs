//! The client from outside: what it sends to a server, and what it prints of a reply.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::ExitCode;
use std::thread;

use kermes_cli::Format;
use kermes_cli::command::Manual;
use kermes_cli::resp::{Frame, FrameBuffer, split_line};
use proptest::collection::vec;
use proptest::prelude::*;

/// Runs the client against a server that gives `replies` in turn, and returns what it was asked.
fn requests_of(line: &str, replies: &'static [&str], status: ExitCode) -> Vec<String> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let server = thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        let (mut received, mut requests) = (FrameBuffer::new(), Vec::new());
        let mut buffer = [0; 256];
        while let len @ 1.. = socket.read(&mut buffer).unwrap() {
            received.extend_from_slice(&buffer[..len]);
            while let Some(request) = received.next_frame().unwrap() {
                socket.write_all(replies[requests.len()].as_bytes()).unwrap();
                let words =
                    Format::Raw { between: b" ".into(), after: Vec::new() }.render(&request);
                requests.push(String::from_utf8(words).unwrap());
            }
        }
        requests
    });
    let line = format!("kermes-cli -h 127.0.0.1 -p {port} --no-auth-warning -a pw --raw {line}");
    assert_eq!(
        kermes_cli::run(line.split(' '), &Manual::new("8.8.0", &[]), &Default::default()),
        status
    );
    server.join().unwrap()
}

#[test]
fn it_logs_in_and_selects_before_it_runs_the_command() {
    let sent = requests_of("-n 2 -r 2 ZRANGE z 0 -1", &["+OK\r\n"; 4], ExitCode::SUCCESS);
    assert_eq!(sent, ["AUTH pw", "SELECT 2", "ZRANGE z 0 -1", "ZRANGE z 0 -1"]);
}

#[test]
fn it_runs_no_command_in_the_wrong_database() {
    let sent = requests_of("-n 99 DEL key", &["+OK\r\n", "-ERR no such\r\n"], ExitCode::FAILURE);
    assert_eq!(sent, ["AUTH pw", "SELECT 99"]);
}

fn frame() -> impl Strategy<Value = Frame> {
    let leaf = prop_oneof![
        vec(any::<u8>(), 0..8).prop_map(Frame::Bulk),
        any::<i64>().prop_map(Frame::Integer),
        Just(Frame::Null),
    ];
    leaf.prop_recursive(3, 30, 12, |inner| vec(inner, 0..12).prop_map(Frame::Array))
}

/// The values that hold no others. An empty array is one.
fn leaf_count(frame: &Frame) -> usize {
    frame.as_slice().map_or(1, |items| items.iter().map(leaf_count).sum::<usize>().max(1))
}

proptest! {
    #[test]
    fn a_printed_string_can_be_typed_back(bytes in vec(any::<u8>(), 0..40)) {
        let printed = Format::Typed.render(&Frame::Bulk(bytes.clone()));
        prop_assert_eq!(split_line(&printed).unwrap(), [bytes]);
    }

    #[test]
    fn no_value_can_add_a_line(reply in frame()) {
        let lines = |format: Format| format.render(&reply).iter().filter(|&&it| it == b'\n').count();
        prop_assert_eq!(lines(Format::Typed), leaf_count(&reply));
        prop_assert_eq!((lines(Format::Csv), lines(Format::Json)), (1, 1));
    }
}
