//! Links over real loopback and Unix sockets.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::thread;

use ae::{Reactor, Token};
use kermes_networking::{
    BufferPool, Direction, IoThreads, Job, Link, Listener, OutputLimit, Overrun,
};

fn accept(listener: &Listener) -> (Reactor, Link) {
    let (stream, peer) =
        std::iter::repeat_with(|| listener.accept().unwrap()).flatten().next().unwrap();
    assert!(peer.is_local());
    let (reactor, link) = (Reactor::new().unwrap(), Link::new(stream, peer));
    reactor.register(link.stream(), Token(0)).unwrap();
    (reactor, link)
}

fn wait(reactor: &mut Reactor, link: &mut Link) {
    let mut events = Vec::new();
    reactor.poll(None, &mut events).unwrap();
    events.into_iter().for_each(|event| link.notice(event));
}

fn send_a_big_reply(listener: &Listener, mut client: impl Read + Send + 'static) {
    let (mut reactor, mut link) = accept(listener);
    link.output_mut().raw(&vec![7; 20 << 20]);
    let reader = thread::spawn(move || io::copy(&mut client, &mut io::sink()).unwrap());
    while !link.output().is_empty() {
        if !link.is_writable() {
            wait(&mut reactor, &mut link);
        }
        link.write().unwrap();
    }
    drop(link);
    assert_eq!(reader.join().unwrap(), 20 << 20);
}

#[test]
fn a_big_reply_arrives_whole_over_tcp() {
    // Some machines have no IPv6.
    let ipv6 = Listener::tcp("[::1]:0".parse().unwrap(), 8).ok();
    for listener in
        ipv6.into_iter().chain([Listener::tcp("127.0.0.1:0".parse().unwrap(), 8).unwrap()])
    {
        send_a_big_reply(
            &listener,
            TcpStream::connect(listener.address().socket().unwrap()).unwrap(),
        );
    }
}

#[test]
fn a_unix_listener_serves_and_removes_only_its_own_kind_of_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    send_a_big_reply(
        &Listener::unix(&path, Some(0o700), 8).unwrap(),
        UnixStream::connect(&path).unwrap(),
    );
    assert!(!path.exists());
    std::fs::write(&path, "data").unwrap();
    assert!(Listener::unix(&path, None, 8).is_err() && path.exists());
}

#[test]
fn bytes_that_come_with_a_close_are_read_before_it() {
    let listener = Listener::tcp("127.0.0.1:0".parse().unwrap(), 8).unwrap();
    TcpStream::connect(listener.address().socket().unwrap())
        .unwrap()
        .write_all(b"PING\r\n")
        .unwrap();
    let ((mut reactor, mut link), mut pool) = (accept(&listener), BufferPool::new());
    while link.read(&mut pool).is_ok() {
        if !link.is_readable() {
            wait(&mut reactor, &mut link);
        }
    }
    assert_eq!(link.input().unwrap().len(), 6);
}

#[test]
fn output_limits_trip_at_their_size_and_after_their_time() {
    let (limit, since) = (OutputLimit::new(100, 10, 2), &mut Overrun::default());
    let verdicts = [(50, 0), (50, 2000), (5, 2500), (50, 3000), (50, 5001), (100, 0)]
        .map(|(waiting, now_ms)| limit.is_exceeded(waiting, now_ms, since));
    assert_eq!(verdicts, [false, false, false, false, true, true]);
    assert!(!OutputLimit::default().is_exceeded(usize::MAX, 0, since));
}

#[test]
fn a_group_does_the_same_with_a_ring_and_without() {
    for ring in [None, ae::Ring::new().ok()] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let listener = Listener::unix(&path, None, 8).unwrap();
        let (mut group, mut pool) = (kermes_networking::Group::new(ring), BufferPool::new());
        let mut peers = ["talks", "is silent", "leaves"].map(|tag| {
            let peer = UnixStream::connect(&path).unwrap();
            let (stream, address) = listener.accept().unwrap().unwrap();
            let mut link = Link::new(stream, address);
            link.notice(ae::Event::Readable(ae::Token(0)));
            link.output_mut().raw(&vec![b'x'; if tag == "talks" { 5 } else { 900_000 }]);
            group.push(tag, link);
            (tag != "leaves").then_some(peer)
        });
        peers[0].as_mut().unwrap().write_all(b"PING\r\n").unwrap();

        group.read(&mut pool);
        let links: Vec<_> = std::iter::from_fn(|| group.pop()).collect();
        let counts: Vec<_> = links.iter().map(|it| it.2.as_ref().ok().copied()).collect();
        assert_eq!(counts, [None, Some(0), Some(6)]);
        assert!(!links[1].1.is_readable() && links[2].1.input().unwrap().len() == 6);

        links.into_iter().for_each(|(tag, link, _)| group.push(tag, link));
        group.write();
        let [talker, silent, gone] = [0; 3].map(|_| group.pop().unwrap());
        assert!(talker.1.output().is_empty() && gone.2.is_err());
        assert_eq!(silent.2.unwrap() + silent.1.output().len(), 900_000);
        let mut reply = [0; 5];
        peers[0].as_mut().unwrap().read_exact(&mut reply).unwrap();
        assert_eq!(&reply, b"xxxxx");
    }
}

#[test]
fn threads_read_parse_and_write_and_give_every_link_back() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let (listener, mut threads) =
        (Listener::unix(&path, None, 8).unwrap(), IoThreads::start(2).unwrap());
    let mut job = Job::default();
    let mut peers = [0, 1, 2].map(|tag| {
        let mut peer = UnixStream::connect(&path).unwrap();
        peer.write_all(b"PING\r\nPING\r\n*x\r\nPING\r\n").unwrap();
        let (stream, address) = listener.accept().unwrap().unwrap();
        let mut link = Link::new(stream, address);
        link.notice(ae::Event::Readable(Token(0)));
        link.output_mut().count(tag);
        job.push(tag, link, (tag != 1).then(resp::RequestLimits::default));
        peer
    });
    for direction in [Direction::Read, Direction::Write] {
        threads.give(job, direction, true);
        threads.wait_for_all();
        job = threads.collect().next().unwrap();
        assert!(job.direction() == direction && (1..=2).contains(&job.thread()));
    }
    assert!(job.remove(|&tag| tag == 2).is_some() && job.find(|&tag| tag == 2).is_none());
    let links = std::iter::from_fn(|| job.pop());
    let ends = links.map(|(tag, link, sent)| (tag, link.input().unwrap().queued(), sent.unwrap()));
    assert_eq!(ends.collect::<Vec<_>>(), [(1, 0, 4), (0, 2, 4)]);
    for (tag, peer) in peers.iter_mut().enumerate() {
        assert_eq!(io::read_to_string(peer).unwrap(), format!(":{tag}\r\n"));
    }
}
