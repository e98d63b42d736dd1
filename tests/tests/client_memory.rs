//! No key is evicted and no write refused for what clients hold, and that has a bound of its own.

use std::io::Write;
use std::net::TcpStream;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use kermes_tests::{Connection, Frame, Server, wait_until};

const MEGABYTE: usize = 1 << 20;
/// The bound on the memory of clients under a small `maxmemory`.
const BOUND: usize = 64 * MEGABYTE;

fn number(client: &mut Connection, field: &str) -> usize {
    client.info(field).parse().unwrap()
}

fn request(args: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    resp::encode_request(&mut bytes, args);
    bytes
}

/// A server whose 8 MB of keys are within 200 KB of its `maxmemory`.
struct NearlyFull {
    server: Server,
    admin: Connection,
}

impl NearlyFull {
    fn new() -> Self {
        let server = Server::start(&["--maxmemory-policy", "allkeys-lru"]);
        let mut admin = server.connect();
        admin.check("CONFIG SET latency-tracking no slowlog-log-slower-than -1");
        admin.check("DEBUG POPULATE 4000 key 2000");
        admin.call_args(&["SET", "big", &"b".repeat(100_000)]);
        let maxmemory = number(&mut admin, "used_memory") + 200_000;
        admin.check(&format!("CONFIG SET maxmemory {maxmemory}"));
        Self { server, admin }
    }

    fn wait_for_client_bytes(&mut self, bytes: usize) {
        wait_until("the clients hold memory", || {
            number(&mut self.admin, "mem_clients_normal") > bytes
        });
    }

    #[track_caller]
    fn assert_keys_have_not_paid(&mut self, evicted_clients: usize) {
        self.admin.check("SET probe 1\n CONFIG SET maxmemory-policy noeviction\n SET probe 2");
        self.admin.check("CONFIG SET maxmemory-policy allkeys-lru");
        assert_eq!(number(&mut self.admin, "evicted_keys"), 0);
        assert_eq!(number(&mut self.admin, "evicted_clients"), evicted_clients);
    }

    #[track_caller]
    fn assert_peak_below(&mut self, client_bytes: usize) {
        let over = number(&mut self.admin, "used_memory_peak") - 8_000_000;
        assert!(over < client_bytes, "{over}");
    }
}

#[test]
fn a_client_that_does_not_read_is_slowed_and_gets_every_reply() {
    let keys: String = (0..50).map(|number| format!(" key:{number}")).collect();
    for line in [format!("MGET{keys}"), "MGET big".into()] {
        let mut full = NearlyFull::new();
        let mut slow = full.server.connect();
        (0..600).for_each(|_| slow.send(&line));
        slow.send("SET last 1");
        full.wait_for_client_bytes(MEGABYTE / 2);
        full.assert_keys_have_not_paid(0);
        (0..600).for_each(|_| assert!(matches!(slow.try_receive(), Some(Frame::Array(_)))));
        slow.check("=> OK");
        full.assert_keys_have_not_paid(0);
        full.assert_peak_below(8 * MEGABYTE);
    }
}

#[test]
fn what_a_slowed_client_has_sent_runs_when_it_hangs_up() {
    let mut full = NearlyFull::new();
    let mut slow = full.server.connect();
    // All of it comes in one read.
    slow.send_raw(format!("{}SET last 1\r\n", "GET big\r\n".repeat(600)).as_bytes());
    wait_until("it is slowed", || full.admin.call("CLIENT LIST").contains("events=rw"));
    full.admin.check("EXISTS last => 0");
    drop(slow);
    wait_until("its last write has run", || full.admin.call("EXISTS last") == "1");
}

#[test]
fn a_long_pipeline_can_be_written_before_anything_is_read() {
    let mut full = NearlyFull::new();
    full.admin.call_args(&["SET", "small", &"s".repeat(100)]);
    for (args, count) in [(&["GET", "small"][..], 1_000_000), (&["SET", "small", "1"], 3_000_000)] {
        let mut client = full.server.connect();
        client.send_raw(&request(args).repeat(count));
        assert!((0..count).all(|_| client.try_receive().is_some_and(|it| it != Frame::Null)));
    }
    full.assert_keys_have_not_paid(0);
}

#[test]
fn pipelines_that_are_longer_than_the_bound_take_turns() {
    let server = Server::start(&["--maxmemory", "200mb"]);
    server.connect().call_args(&["SET", "big", &"b".repeat(100_000)]);
    let set = request(&["SET", "z", &"v".repeat(10_000)]);
    let pipeline = [request(&["GET", "big"]).repeat(200), set.repeat(8000)].concat();
    thread::scope(|scope| {
        for mut client in [server.connect(), server.connect()] {
            let pipeline = &pipeline;
            scope.spawn(move || {
                client.send_raw(pipeline);
                assert!((0..8200).all(|_| client.try_receive().is_some()));
            });
        }
    });
    assert_eq!(server.connect().info("evicted_clients"), "0");
}

#[test]
fn what_a_slowed_client_has_sent_outlasts_a_timeout_a_pause_and_a_wait() {
    for (last, ending) in
        [("", "CONFIG SET timeout 1"), ("", "CLIENT PAUSE 300 WRITE"), ("WAIT 1 50\r\n", "PING")]
    {
        let mut full = NearlyFull::new();
        let mut slow = full.server.connect();
        slow.send_raw(format!("{}{last}SET last 1\r\n", "GET big\r\n".repeat(600)).as_bytes());
        wait_until("it is slowed", || full.admin.call("CLIENT LIST").contains("events=rw"));
        full.admin.check(ending);
        let _kept_open = ending.contains("timeout").then_some(slow);
        wait_until("its last write has run", || full.admin.call("EXISTS last") == "1");
        full.admin.wait_for_info("connected_clients", "1");
    }
}

#[test]
fn slow_uploads_hold_up_no_modest_request_and_no_big_one_for_ever() {
    let server = Server::start(&["--maxmemory", "200mb"]);
    let mut admin = server.connect();
    let [longer, upload] =
        [70, 55].map(|size| request(&["SET", "up", &"v".repeat(size * MEGABYTE)]));
    let mut slow = TcpStream::connect(("127.0.0.1", server.port())).unwrap();
    slow.write_all(&longer[..66 * MEGABYTE]).unwrap();
    thread::spawn(move || {
        while slow.write_all(b"vvvvvvvvvv").is_ok() {
            thread::sleep(Duration::from_millis(100));
        }
    });
    // While much of it is in the kernel's buffers, the other upload could overtake it.
    wait_until("it is read", || number(&mut admin, "total_net_input_bytes") > 66 * MEGABYTE);
    let (mut quick, (say_tight, is_tight)) = (server.connect(), mpsc::channel());
    let quick = thread::spawn(move || {
        // The one read that makes memory tight could otherwise bring all the rest.
        quick.send_raw(&upload[..54 * MEGABYTE]);
        is_tight.recv().unwrap();
        quick.send_raw(&upload[54 * MEGABYTE..]);
        quick.check("=> OK");
    });
    wait_until("both wait", || number(&mut admin, "mem_clients_normal") > 120 * MEGABYTE);
    say_tight.send(()).unwrap();
    admin.call_args(&["SET", "modest", &"v".repeat(300_000)]);
    admin.check("EXISTS modest => 1");
    assert_eq!(admin.info("evicted_clients"), "0");
    quick.join().unwrap();
    assert_eq!(admin.info("evicted_clients"), "1");
}

#[test]
fn an_endless_pipeline_that_is_read_slowly_is_not_closed() {
    let mut full = NearlyFull::new();
    let mut socket = TcpStream::connect(("127.0.0.1", full.server.port())).unwrap();
    let mut reader = Connection::new(socket.try_clone().unwrap());
    // It is half as long again as the bound, and its replies are longer still.
    let (one, count) = (request(&["MGET", "key:1", &"absent".repeat(160)]), 100_000);
    let writer = thread::spawn(move || (0..count).for_each(|_| socket.write_all(&one).unwrap()));
    (0..count).for_each(|_| assert!(reader.try_receive().is_some()));
    writer.join().unwrap();
    full.assert_keys_have_not_paid(0);
}

#[test]
fn a_pipeline_past_the_bound_that_is_never_read_is_closed() {
    let mut full = NearlyFull::new();
    let mut idle = full.server.connect();
    let mut stuck = TcpStream::connect(("127.0.0.1", full.server.port())).unwrap();
    let requests = request(&["GET", "key:1"]).repeat(10_000);
    while stuck.write_all(&requests).is_ok() {}
    idle.check("PING");
    full.assert_keys_have_not_paid(1);
    full.assert_peak_below(BOUND + 32 * MEGABYTE);
}

#[test]
fn unfinished_requests_and_transactions_cost_no_keys() {
    let mut full = NearlyFull::new();
    let value = "v".repeat(40_000);
    let mut clients: Vec<_> = (0..30).map(|_| full.server.connect()).collect();
    for client in &mut clients[1..] {
        let whole = request(&[&["DEL"], &[&*value; 10][..], &["k"; 20_000]].concat());
        client.send_raw(&whole[..whole.len() - 1]);
    }
    clients[0].check("MULTI");
    for number in 0..20_000 {
        let value = if number % 100 == 0 { &*value } else { "1" };
        assert_eq!(clients[0].call(&format!("SET probe {value}")), "QUEUED");
    }
    full.wait_for_client_bytes(25 * MEGABYTE);
    full.assert_keys_have_not_paid(0);
    assert!(clients[0].call("EXEC").starts_with("[OK, OK"));
    full.assert_keys_have_not_paid(0);
}

#[test]
fn a_transaction_without_end_is_closed() {
    let mut full = NearlyFull::new();
    let mut stuck = TcpStream::connect(("127.0.0.1", full.server.port())).unwrap();
    stuck.write_all(b"MULTI\r\n").unwrap();
    let set = request(&["SET", "k", &"v".repeat(100_000)]);
    while stuck.write_all(&set).is_ok() {}
    full.assert_keys_have_not_paid(1);
    full.assert_peak_below(BOUND + 16 * MEGABYTE);
}

#[test]
fn watches_subscriptions_waits_names_and_tracking_cost_no_keys() {
    let mut full = NearlyFull::new();
    let names: String = (0..20_000).map(|number| format!(" name:{number}")).collect();
    let mut clients = [(); 5].map(|()| full.server.connect());
    clients[0].check(&format!("WATCH{names}"));
    clients[1].check(&format!("PSUBSCRIBE{names}"));
    clients[2].block_on(&format!("BLPOP{names} 0"), &mut full.admin);
    clients[3].check(&format!("CLIENT SETNAME {}", "n".repeat(MEGABYTE)));
    clients[4].check(&format!("HELLO 3\n CLIENT TRACKING ON\n MGET{names}"));
    let _idle: Vec<_> = (0..500).map(|_| full.server.connect()).collect();
    for number in 0..5000 {
        full.admin.check(&format!("SCRIPT LOAD \"return {number}\""));
    }
    full.assert_keys_have_not_paid(0);
    drop(clients);
    full.admin.wait_for_info("connected_clients", "501");
    full.assert_keys_have_not_paid(0);

    // The limit still holds for the keys.
    full.admin.call_args(&["SET", "one more", &"v".repeat(MEGABYTE)]);
    assert!(number(&mut full.admin, "evicted_keys") > 0);
}

#[test]
fn the_tracking_table_forgets_keys_at_its_bound_and_says_so() {
    let mut full = NearlyFull::new();
    let mut client = full.server.connect();
    client.check("HELLO 3\n CLIENT TRACKING ON");
    let mut invalidations = 0;
    for number in 0..3000 {
        client.send_args(&["GET", &format!("{number:010000}")]);
        while matches!(client.try_receive().unwrap(), Frame::Push(_)) {
            invalidations += 1;
        }
    }
    assert!(invalidations > 1000 && number(&mut full.admin, "tracking_total_keys") < 2000);
    full.assert_keys_have_not_paid(0);
}

#[test]
fn listeners_that_do_not_read_are_closed_and_those_that_do_are_not() {
    let mut full = NearlyFull::new();
    let [mut monitor, mut subscriber, mut reader] = [(); 3].map(|()| full.server.connect());
    full.admin.check("CONFIG SET client-output-buffer-limit \"pubsub 0 0 0\"");
    monitor.check("MONITOR");
    subscriber.check("SUBSCRIBE news");
    reader.check("SUBSCRIBE news");
    let message = "m".repeat(100_000);
    for _ in 0..1000 {
        full.admin.call_args(&["PUBLISH", "news", &message]);
        assert!(reader.try_receive().is_some());
    }
    full.assert_keys_have_not_paid(2);
    full.assert_peak_below(BOUND + 8 * MEGABYTE);
}

#[test]
fn a_value_that_is_replaced_while_it_is_being_sent_costs_no_keys() {
    let server = Server::start(&["--maxmemory", "40mb", "--maxmemory-policy", "allkeys-lru"]);
    let (mut admin, mut slow) = (server.connect(), server.connect());
    admin.check("DEBUG POPULATE 4000 key 2000");
    let value = "v".repeat(25 * MEGABYTE);
    admin.call_args(&["SET", "big", &value]);
    slow.send("GET big");
    wait_until("the reply waits", || number(&mut admin, "mem_clients_normal") > 20 * MEGABYTE);
    admin.call_args(&["SET", "big", &value]);
    admin.check("DBSIZE => 4001");
    assert!(slow.try_receive().unwrap().as_bytes() == Some(value.as_bytes()));
    admin.check("DBSIZE => 4001");
}

#[test]
fn one_reply_may_be_larger_than_the_bound() {
    let mut full = NearlyFull::new();
    let mut client = full.server.connect();
    client.send(&format!("MGET{}", " key:1".repeat(50_000)));
    full.wait_for_client_bytes(BOUND);
    full.assert_keys_have_not_paid(0);
    assert_eq!(client.try_receive().unwrap().as_slice().unwrap().len(), 50_000);
    full.assert_keys_have_not_paid(0);
}

#[test]
fn big_requests_that_pass_the_bound_together_take_turns() {
    let server = Server::start(&["--maxmemory", "24mb", "--maxmemory-policy", "allkeys-lru"]);
    let mut admin = server.connect();
    admin.check("DEBUG POPULATE 4000 key 2000");
    let set = request(&["SET", "big", &"v".repeat(10 * MEGABYTE)]);
    thread::scope(|scope| {
        for _ in 0..20 {
            let (mut client, set) = (server.connect(), &set);
            scope.spawn(move || {
                client.send_raw(set);
                client.check("=> OK");
            });
        }
    });
    admin.check("DBSIZE => 4001");
    assert!(number(&mut admin, "used_memory_peak") < 24 * MEGABYTE + 2 * BOUND);
}

#[test]
fn a_value_that_could_never_fit_is_refused_and_costs_no_keys() {
    let mut full = NearlyFull::new();
    let reply = full.admin.call_args(&["SET", "huge", &"v".repeat(20 * MEGABYTE)]);
    assert!(kermes_tests::show(&reply).starts_with("-OOM"));
    full.assert_keys_have_not_paid(0);
}

#[test]
fn listeners_to_broadcasts_do_not_make_more_keys_go() {
    let evicted_with = |listeners: usize| {
        let server = Server::start(&["--maxmemory-policy", "allkeys-lru"]);
        let mut admin = server.connect();
        admin.check(&format!("DEBUG POPULATE 40000 {} 100", "k".repeat(200)));
        let mut clients: Vec<_> = (0..listeners).map(|_| server.connect()).collect();
        clients.iter_mut().for_each(|client| client.check("HELLO 3\n CLIENT TRACKING ON BCAST"));
        admin.check("CONFIG SET maxmemory 10mb");
        wait_until("enough has gone", || {
            admin.check("PING");
            let counted = admin.call_args(&["INFO", "memory"]);
            let text = String::from_utf8_lossy(counted.as_bytes().unwrap()).into_owned();
            let field = |name: &str| -> usize {
                text.lines().find_map(|line| line.strip_prefix(name)).unwrap().parse().unwrap()
            };
            field("used_memory:") - field("mem_not_counted_for_evict:") < 10 * MEGABYTE + 50_000
        });
        number(&mut admin, "evicted_keys")
    };
    let (alone, with_listeners) = (evicted_with(0), evicted_with(10));
    assert!(alone > 5000 && with_listeners < alone + alone / 20, "{alone} {with_listeners}");
}

#[test]
fn the_subscriber_drops_its_cache_when_a_client_that_redirects_to_it_is_closed() {
    let server = Server::start(&[]);
    let (mut subscriber, mut admin) = (server.connect(), server.connect());
    let id = subscriber.call("CLIENT ID");
    subscriber.check("SUBSCRIBE __redis__:invalidate");
    for (options, last, is_told) in [
        ("", "GET k", true),
        ("BCAST", "PING", true),
        ("", "GET k\n RESET", true),
        // Nothing was cached through these two, or they have said that it is no longer.
        ("", "PING", false),
        ("", "GET k\n CLIENT TRACKING OFF", false),
    ] {
        let mut client = server.connect();
        let own_id = client.call("CLIENT ID");
        client.check(&format!("CLIENT TRACKING ON REDIRECT {id} {options}\n {last}"));
        admin.check(&format!("CLIENT KILL ID {own_id} => 1"));
        if is_told {
            subscriber.check(r#"=> ["message", "__redis__:invalidate", nil]"#);
        }
        subscriber.check(r#"PING => ["pong", ""]"#);
    }
}

#[test]
fn a_broadcast_with_noloop_tells_of_a_write_by_another_just_before_its_own() {
    let server = Server::start(&[]);
    let [mut listener, mut writer, mut admin] = [(); 3].map(|()| server.connect());
    listener.check("HELLO 3\n CLIENT TRACKING ON BCAST NOLOOP");
    listener.block_on("BLPOP list 0", &mut admin);
    // Its pop follows the push within one turn.
    writer.check("RPUSH list a b");
    listener.check("=> [\"list\", \"a\"]\n PING => >[\"invalidate\", [\"list\"]]");
}

#[test]
fn memory_stats_agrees_with_info() {
    let server = Server::start(&["--activedefrag", "no"]);
    let mut client = server.connect();
    client.check("DEBUG POPULATE 100000 key 200");
    client.check(r#"EVAL "for i = 0, 99999, 2 do redis.call('DEL', 'key:' .. i) end" 0"#);
    // The first calls touch new pages, which would come between the two figures.
    client.check("MEMORY STATS\n INFO memory");
    client.check("HELLO 3\n MULTI\n MEMORY STATS\n INFO memory");
    let replies = client.call_args(&["EXEC"]);
    let [Frame::Map(stats), info] = replies.as_slice().unwrap() else { panic!("{replies:?}") };
    let info = String::from_utf8_lossy(info.as_bytes().unwrap());
    let of_info = |name: &str| -> f64 {
        let value = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        value.unwrap().parse().unwrap()
    };
    for (in_stats, in_info) in [
        ("allocator.allocated", "allocator_allocated"),
        ("allocator.active", "allocator_active"),
        ("allocator.resident", "allocator_resident"),
        ("allocator-fragmentation.ratio", "allocator_frag_ratio"),
        ("allocator-rss.ratio", "allocator_rss_ratio"),
        ("rss-overhead.ratio", "rss_overhead_ratio"),
        ("fragmentation", "mem_fragmentation_ratio"),
        ("overhead.total", "used_memory_overhead"),
        ("dataset.bytes", "used_memory_dataset"),
    ] {
        let found = stats.iter().find(|(name, _)| name.as_bytes() == Some(in_stats.as_bytes()));
        let value: f64 = kermes_tests::show(&found.unwrap().1).trim_matches(',').parse().unwrap();
        assert!((value / of_info(in_info) - 1.0).abs() < 0.1, "{in_stats}: {value}");
    }
    assert!(of_info("allocator_frag_ratio") > 1.5 && of_info("rss_overhead_ratio") > 1.0);
}
