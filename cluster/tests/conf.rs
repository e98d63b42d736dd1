//! Reading and writing `nodes.conf`.

use kermes_cluster::{Cluster, Settings};
use proptest::prelude::*;

/// `A`, `B` and `C` stand for ids.
const SAMPLE: &str = "\
A ::1:6379@16379,,tls-port=0,shard-id=A myself,master - 0 0 7 connected 0-99 200 [5->-C] [300-<-C]
B 10.0.0.2:7001@17001,b.example,tls-port=1,nodename=bee,shard-id=A slave,nofailover A 0 0 7 disconnected
C :0@0,,tls-port=0,shard-id=C master,fail,noaddr - 0 0 3 disconnected 100-199 201-16383
vars currentEpoch 9 lastVoteEpoch 8
";

fn with_ids(text: &str) -> String {
    ['A', 'B', 'C'].iter().fold(text.into(), |text, &letter| {
        text.replace(letter, &letter.to_ascii_lowercase().to_string().repeat(40))
    })
}

fn read(text: &str) -> Result<String, String> {
    let cluster = Cluster::from_conf(text, Settings::default(), 0);
    cluster.map(|cluster| cluster.to_conf()).map_err(|error| error.to_string())
}

#[test]
fn a_file_is_written_as_it_was_read() {
    assert_eq!(read(&with_ids(SAMPLE)), Ok(with_ids(SAMPLE)));
}

#[test]
fn our_own_variables_come_back() {
    let own = format!(" dataShard {0} dataHistories 5:2,6:9 arrivedSlots 7:{0}\n", "a".repeat(40));
    let text = with_ids(SAMPLE).trim_end().to_owned() + &own;
    assert_eq!(read(&text), Ok(text));
}

#[test]
fn a_file_of_an_older_redis_is_read() {
    let text = "B 10.0.0.2:7001 slave A 0 0 1 connected\nA :6379@16379 myself,master - 0 0 1 connected 0\n";
    let written = read(&with_ids(&format!("{text}vars currentEpoch 0 lastVoteEpoch 0\n"))).unwrap();
    assert!(written.contains("10.0.0.2:7001@17001") && written.contains("currentEpoch 1 "));
}

#[test]
fn damage_is_named_with_its_line() {
    let cases = [
        ("nofailover", "lazy", "line 2: 'slave,lazy' is not a list of flags"),
        ("201-16383", "201-16384", "line 3: '201-16384' is not a slot or a range"),
        ("100-199", "99-199", "line 3: slot 99 has two owners"),
        (":7001@", ":70001@", "line 2: '10.0.0.2:70001@"),
        ("nofailover A 0 0 7", "nofailover", "line 2: a node needs 8 fields, and there are 4"),
        ("nofailover A", "nofailover B", "line 2: its master bbb"),
        ("myself,", "", "line 4: no node has the flag 'myself'"),
        ("fail,noaddr", "myself", "line 3: node ccc"),
        ("Epoch 9", "Epoch x", "line 4: 'x' is not an epoch"),
    ];
    for (good, bad, expected) in cases {
        let error = read(&with_ids(&SAMPLE.replace(good, bad))).unwrap_err();
        assert!(error.starts_with(expected), "{bad}: {error}");
    }
}

#[test]
fn a_file_that_is_cut_anywhere_is_refused() {
    let text = with_ids(SAMPLE);
    assert!((1..text.len()).all(|len| read(&text[..len]).is_err()));
}

proptest! {
    #[test]
    fn whatever_loads_is_written_so_that_it_loads_again(offset in 0..600usize, byte in 0..128u8, name in ".{0,8}") {
        let mut bytes = with_ids(SAMPLE).into_bytes();
        let len = bytes.len();
        bytes[offset % len] = byte;
        let mut settings = Settings::default();
        (settings.ip, settings.human_name) = (Some(name.clone()), name);
        if let Ok(cluster) = Cluster::from_conf(&String::from_utf8(bytes).unwrap(), settings, 0) {
            prop_assert!(read(&cluster.to_conf()).is_ok());
        }
    }
}
