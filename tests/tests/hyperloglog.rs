//! HyperLogLogs.

use kermes_tests::{Server, check};

#[test]
fn the_bytes_and_counts_are_those_of_redis() {
    check(
        r#"
        PFADD ""                => 1
        PFADD ""                => 0
        EXPIREAT "" 4102444800
        PFADD "" a b c          => 1
        PFADD "" a              => 0
        PFCOUNT ""              => 3
        GET ""                  => "HYLL\x01\x00\x00\x00\x03\x00\x00\x00\x00\x00\x00\x00`\xf3\x80P\xb1\x84K\xfb\x80BZ"
        PFADD dense c d
        PFDEBUG TODENSE dense   => 1
        PFCOUNT "" dense absent => 4
        PFMERGE "" dense        => OK
        STRLEN ""               => 12304
        PFCOUNT ""              => 4
        EXPIRETIME ""           => 4102444800
        "#,
    );
}

#[test]
fn a_damaged_counter_is_an_error_and_stays_as_it_is() {
    check(
        r#"
        SET text HYLL
        PFADD text a               => -WRONGTYPE Key is not a valid HyperLogLog string value.
        SET short "HYLL\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80\x00"
        PFCOUNT short              => -WRONGTYPE Key is not a valid HyperLogLog string value.
        PFADD long a
        APPEND long "\x7f\xff\xff" => 24
        PFCOUNT long               => -INVALIDOBJ ...
        PFCOUNT long absent        => -INVALIDOBJ ...
        PFMERGE new long           => -INVALIDOBJ ...
        PFDEBUG GETREG long        => -INVALIDOBJ ...
        STRLEN long                => 24
        EXISTS new                 => 0
        "#,
    );
}

#[test]
fn a_counter_turns_dense_as_it_fills_and_stays_close() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    for (elements, encoding) in [(1000, "sparse"), (50_000, "dense")] {
        client.call_args(&Vec::from_iter(
            ["PFADD".into(), "p".into()]
                .into_iter()
                .chain((0..elements).map(|element| element.to_string())),
        ));
        let count: i32 = client.call("PFCOUNT p").parse().unwrap();
        assert!((count - elements).abs() < elements / 50, "{count}");
        assert_eq!(client.call("PFDEBUG ENCODING p"), encoding);
    }
    client.check("PFSELFTEST => OK");
}

#[test]
fn a_failed_addition_publishes_no_event() {
    let server = kermes_tests::Server::start(&[
        "--notify-keyspace-events",
        "K$",
        "--hll-sparse-max-bytes",
        "60",
    ]);
    let (mut client, mut listener) = (server.connect(), server.connect());
    client.check("PFADD p\n APPEND p ab");
    listener.check("SUBSCRIBE __keyspace@0__:p");
    let elements: Vec<_> = (0..40).map(|number| number.to_string()).collect();
    client.check(&format!("PFADD p {} => -INVALIDOBJ ...\n SET p v", elements.join(" ")));
    listener.check(r#"=> ["message", ..., "set"]"#);
}
