//! The clients of the soak. Each runs until the load is over, and panics at a wrong reply.

use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use kermes_tests::{Connection, Frame, show};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::Load;

pub(super) const ALL: [fn(&Load); 4] = [cache, slow_reader, short_connections, broken_links];
pub(super) const SHORT_LIFE_MAX: Duration = Duration::from_secs(5);

const BATCH_LEN: usize = 100;
/// Big values are sent less often, so that the log and the replica can keep up.
const BYTES_A_SECOND_MAX: usize = 6 << 20;
/// One key in so many is read now and then, so it outlives those that it was allocated among.
const KEPT_EVERY: u64 = 40;
const COUNTER_SCRIPT: &str = "redis.call('SADD', KEYS[2], redis.call('INCR', KEYS[1]) % 700)
    return redis.call('SPOP', KEYS[2], ARGV[1])";

struct Requests {
    rng: SmallRng,
    written: u64,
}

impl Requests {
    /// A request in which `@` stands for a value.
    fn next(&mut self) -> String {
        let rng = &mut self.rng;
        let (few, many) = (rng.random_range(0..50), rng.random_range(0..2000));
        let life_ms = rng.random_range(1..SHORT_LIFE_MAX.as_millis());
        self.written += 1;
        let key = self.written;
        let kept = key.saturating_sub(rng.random_range(0..200_000)) / KEPT_EVERY * KEPT_EVERY;
        match rng.random_range(0..100) {
            0..45 => format!("SET k:{key} @"),
            45..55 => format!("SET k:{key} @ EX 86400"),
            55..60 => format!("SET k:{key} @ PX {life_ms}"),
            60..65 => format!("HSET h:{key} name {key} body @"),
            65..85 => format!("GET k:{kept}"),
            85..87 => format!("HSETEX session:{few} PX {life_ms} FIELDS 1 f{many} {key}"),
            87..89 => format!("ZADD board:{few} {key} m{many}"),
            89..91 => format!("LPUSH queue:{few} job{key}"),
            91 => format!("LTRIM queue:{few} 0 {many}"),
            92..94 => format!("XADD events:{few} MAXLEN ~ 1000 * n {key}"),
            94..96 => format!("APPEND notes:{many} {key},"),
            96 => format!("UNLINK notes:{many} k:{}", key - 1),
            97 => "PUBLISH news @".to_owned(),
            _ => format!("EVAL SCRIPT 2 count:{few} seen:{few} {}", many % 2),
        }
    }
}

fn receive_success(client: &mut Connection) {
    let reply = client.try_receive().expect("the server closed the connection");
    assert!(!matches!(reply, Frame::Error(_)), "the server answered {}", show(&reply));
}

fn cache(load: &Load) {
    let mut client = load.server.connect();
    let mut requests = Requests { rng: SmallRng::seed_from_u64(0), written: 0 };
    let noise: Vec<u8> = (0..1 << 20).map(|_| requests.rng.random()).collect();
    while !load.is_over.load(Relaxed) {
        let (started, size, mut bytes) =
            (Instant::now(), load.value_size.load(Relaxed), Vec::new());
        for _ in 0..BATCH_LEN {
            let (line, rng) = (requests.next(), &mut requests.rng);
            let value = &noise[rng.random_range(0..noise.len() / 2)..];
            let value = &value[..rng.random_range(size * 3 / 4..size * 5 / 4)];
            let words = line.split(' ').map(|word| match word {
                "@" => value,
                "SCRIPT" => COUNTER_SCRIPT.as_bytes(),
                word => word.as_bytes(),
            });
            resp::encode_request(&mut bytes, &words.collect::<Vec<_>>());
        }
        client.send_raw(&bytes);
        (0..BATCH_LEN).for_each(|_| receive_success(&mut client));
        let seconds = (BATCH_LEN as f64 / load.requests_a_second as f64)
            .max(bytes.len() as f64 / BYTES_A_SECOND_MAX as f64);
        sleep(Duration::from_secs_f64(seconds).saturating_sub(started.elapsed()));
    }
}

/// Lets megabytes of replies wait, and leaves with messages unread.
fn slow_reader(load: &Load) {
    const REPLIES: usize = 2000;
    while !load.is_over.load(Relaxed) {
        let (mut client, mut subscriber) = (load.server.connect(), load.server.connect());
        subscriber.send("SUBSCRIBE news");
        (0..REPLIES).for_each(|n| client.send(&format!("LRANGE queue:{} 0 300", n % 50)));
        for _ in 0..REPLIES {
            receive_success(&mut client);
            sleep(Duration::from_millis(5));
        }
    }
}

/// Leaves in the middle of a request, a transaction or a wait.
fn short_connections(load: &Load) {
    let endings: [&[u8]; 4] = [
        b"*3\r\n$3\r\nSET\r\n$4\r\nhalf\r\n$100000\r\nxx",
        b"WATCH count:1\r\nMULTI\r\nINCR never\r\n",
        b"BLPOP empty 0\r\n",
        b"HELLO 3\r\nCLIENT TRACKING on\r\nGET count:2\r\n",
    ];
    for ending in endings.iter().cycle().take_while(|_| !load.is_over.load(Relaxed)) {
        let mut client = load.server.connect();
        client.check("GET never => nil");
        client.send_raw(ending);
        sleep(Duration::from_millis(20));
    }
}

/// Makes the replica connect again now and then.
fn broken_links(load: &Load) {
    let mut client = load.server.connect();
    for second in (1..).take_while(|_| !load.is_over.load(Relaxed)) {
        sleep(Duration::from_secs(1));
        if second % 130 == 0 {
            client.check("CLIENT KILL TYPE replica");
        }
    }
}
