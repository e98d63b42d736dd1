//! The keyspace events that Redis 8 has added: of overwritten values, and of a hash's fields.

use kermes_tests::{Connection, Server};

struct Audience {
    client: Connection,
    listener: Connection,
    _server: Server,
}

impl Audience {
    fn of(letters: &str) -> Self {
        let server = Server::start(&["--notify-keyspace-events", letters]);
        let mut listener = server.connect();
        listener.check("PSUBSCRIBE *");
        Self { client: server.connect(), listener, _server: server }
    }

    /// The next message, as its channel and its payload.
    fn next(&mut self) -> String {
        let message = self.listener.try_receive().unwrap();
        let parts = message.as_slice().unwrap()[2..].iter().map(|it| it.as_bytes().unwrap());
        let text = String::from_utf8(parts.collect::<Vec<_>>().join(&b' ')).unwrap();
        text.trim_start_matches("__keyevent@0__:").to_owned()
    }

    #[track_caller]
    fn expect(&mut self, command: &str, messages: &[&str]) {
        self.client.call(command);
        self.client.call("PUBLISH the end");
        let heard = std::iter::repeat_with(|| self.next()).take_while(|it| it != "the end");
        assert_eq!(heard.collect::<Vec<_>>(), messages, "{command}");
    }
}

#[test]
fn a_value_is_overwritten_only_as_a_whole() {
    let mut it = Audience::of("EAnoc");
    it.expect("SET a 1", &["new a", "set a"]);
    it.expect("SET a 2 KEEPTTL", &["overwritten a", "set a"]);
    it.expect("INCR a", &["incrby a"]);
    it.expect("INCREX a", &["incrby a"]);
    it.expect("INCRBYFLOAT a 0.5", &["incrbyfloat a"]);
    it.expect("APPEND a 1", &["append a"]);
    it.expect("MSETEX 1 a 1 EX 1000", &["overwritten a", "expire a", "set a"]);
    it.expect("BITOP NOT a a", &["overwritten a", "set a"]);
    it.expect("SADD s 1", &["new s", "sadd s"]);
    it.expect("SORT s STORE a", &["overwritten a", "type_changed a", "sortstore a"]);
    it.expect("SUNIONSTORE a none", &["del a"]);
}

#[test]
fn a_value_that_is_moved_or_copied_tells_last_of_the_one_it_overwrote() {
    let mut it = Audience::of("Egoc");
    it.expect("MSET a 1 b 2", &[]);
    it.expect("RPUSH l x", &[]);
    it.expect("COPY a b REPLACE", &["copy_to b", "overwritten b"]);
    it.expect("RENAME l a", &["rename_from l", "rename_to a", "overwritten a", "type_changed a"]);
    it.expect("RENAME a c", &["rename_from a", "rename_to c"]);
}

#[test]
fn fields_are_published_in_four_forms() {
    let mut it = Audience::of("hESTIV");
    it.expect(
        "HSET k|1 a,b 1 c 2",
        &[
            "hset k|1",
            "__subkeyspace@0__:k|1 hset|3:a,b,1:c",
            "__subkeyevent@0__:hset 3:k|1|3:a,b,1:c",
            "__subkeyspaceitem@0__:k|1\na,b hset",
            "__subkeyspaceitem@0__:k|1\nc hset",
            "__subkeyspaceevent@0__:hset|k|1 3:a,b,1:c",
        ],
    );
    Audience::of("hI").expect(r#"HSET "k\na" b 1"#, &[]);
    Audience::of("gSTIV").expect("HSET k a 1", &[]);
}

#[test]
fn an_event_names_the_fields_that_have_changed() {
    let mut it = Audience::of("AV");
    for (command, events) in [
        ("HSET k a 1 b 1 c 1 d 1", &["hset|k 1:a,1:b,1:c,1:d"][..]),
        ("HSETNX k a 1", &[]),
        ("HSETNX k e 1", &["hset|k 1:e"]),
        ("HINCRBY k a 1", &["hincrby|k 1:a"]),
        ("HINCRBYFLOAT k a 1", &["hincrbyfloat|k 1:a"]),
        ("HDEL k e e none", &["hdel|k 1:e"]),
        ("HEXPIRE k 1000 FIELDS 3 a none b", &["hexpire|k 1:a,1:b"]),
        ("HPERSIST k FIELDS 2 a c", &["hpersist|k 1:a"]),
        ("HGETDEL k FIELDS 2 none c", &["hdel|k 1:c"]),
        ("HSETEX k EX 1000 FIELDS 1 f 1", &["hset|k 1:f", "hexpire|k 1:f"]),
    ] {
        let events: Vec<_> =
            events.iter().map(|it| format!("__subkeyspaceevent@0__:{it}")).collect();
        it.expect(command, &events.iter().map(String::as_str).collect::<Vec<_>>());
    }
    it.client.call("HPEXPIRE k 1 FIELDS 1 d");
    assert_eq!(it.next(), "__subkeyspaceevent@0__:hexpire|k 1:d");
    assert_eq!(it.next(), "__subkeyspaceevent@0__:hexpired|k 1:d");
}

#[test]
fn fields_that_are_published_are_not_taken_for_expired_ones() {
    let server = Server::start(&["--notify-keyspace-events", "AS", "--appendonly", "yes"]);
    server.connect().check("HSET k a 1 => 1\n DEBUG LOADAOF => OK\n HGET k a => \"1\"");
}
