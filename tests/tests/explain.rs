//! `EXPLAIN` and `kermes-cli explain`. A dump holds a packed value's bytes as they lie in memory, and
//! the AOF holds effects, so drawings and reports are held against those.

use std::fs;

use kermes_tests::cli::{Run, Terminal, client};
use kermes_tests::{Connection, Frame, Server, cluster, wait_until};

fn text(frame: &Frame) -> String {
    String::from_utf8(frame.as_bytes().unwrap_or_else(|| panic!("{frame:?}")).to_vec()).unwrap()
}

fn draw(client: &mut Connection, key: &str) -> String {
    text(&client.call_args(&["EXPLAIN", "KEY", key]))
}

fn run_words(client: &mut Connection, words: &[&str]) -> String {
    let reply = client.call_args(&[&["EXPLAIN", "RUN"], words].concat());
    text(&reply.as_slice().unwrap_or_else(|| panic!("{reply:?}"))[0])
}

fn run(client: &mut Connection, line: &str) -> String {
    run_words(client, &line.split(' ').collect::<Vec<_>>())
}

/// The lines under the heading that starts with `title`.
fn section<'a>(page: &'a str, title: &str) -> Vec<&'a str> {
    let mut lines = page.lines().skip_while(|line| !line.starts_with(title));
    assert!(lines.next().is_some(), "no {title} in:\n{page}");
    lines.take_while(|line| !line.is_empty()).collect()
}

/// The bytes of the rows, up to the first that leaves some out.
fn bytes_of(rows: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for row in rows.iter().take_while(|row| !row[8..].starts_with("...")) {
        assert_eq!(row[..6].trim().parse(), Ok(bytes.len()), "{rows:#?}");
        let words = row[8..row.len().min(31)].trim().split([' ', '|']);
        bytes.extend(words.map(|word| u8::from_str_radix(word, 16).unwrap()));
    }
    bytes
}

fn meanings<'a>(rows: &[&'a str]) -> Vec<&'a str> {
    rows.iter().filter_map(|row| row.get(33..)).collect()
}

#[track_caller]
fn assert_has(page: &str, parts: &[&str]) {
    for part in parts {
        assert!(page.contains(part), "no {part:?} in:\n{page}");
    }
}

fn words(count: usize, word: impl Fn(usize) -> String) -> String {
    (0..count).map(word).collect::<Vec<_>>().join(" ")
}

fn fill(client: &mut Connection, count: usize, call: &str) {
    let script = format!("for i = 1, {count} do redis.call({call}) end");
    assert!(!matches!(client.call_args(&["EVAL", &script, "0"]), Frame::Error(_)));
}

#[test]
fn a_packed_value_is_drawn_with_the_bytes_that_a_dump_has() {
    let server = Server::start(&["--rdbcompression", "no", "--list-max-listpack-size", "4"]);
    let client = &mut server.connect();
    for (commands, encoding, title, expected) in [
        (
            "SADD k 5 -1",
            "intset",
            "The intset",
            &["each member takes 2 bytes", "count 2", "-1", "5"][..],
        ),
        (
            "SADD k 5000000000",
            "intset",
            "The intset",
            &["each member takes 8 bytes", "count 1", "5000000000"],
        ),
        (
            "SADD k seven",
            "listpack",
            "The listpack",
            &["size 14", "count 1", r#"member: "seven""#, "end"],
        ),
        (
            "HSET k age 36",
            "listpack",
            "The listpack",
            &[r#"field: "age""#, "value: the integer 36"],
        ),
        ("ZADD k 1.5 ada", "listpack", "The listpack", &[r#"member: "ada""#, r#"score: "1.5""#]),
        (
            "RPUSH k \"a longer text\" -5000",
            "listpack",
            "The listpack",
            &[r#"item: "a longer text""#, "item: the integer -5000"],
        ),
        ("RPUSH k a b c d e", "quicklist", "The head's bytes", &["count 4", r#"item: "a""#]),
        (
            "XADD k 5-1 job a\n XADD k 7-0 other b\n XDEL k 5-1",
            "stream",
            "The last block",
            &[
                "live: the integer 1",
                "deleted: the integer 1",
                "field count: the integer 1",
                r#"field: "job""#,
                "end of the header: the integer 0",
                "flags, deleted: the integer 3",
                "ms: the integer 0",
                "seq: the integer 0",
                r#"value: "a""#,
                "items in this entry: the integer 4",
                "flags: the integer 0",
                "ms: the integer 2",
                "seq: the integer -1",
                "field count: the integer 1",
                r#"field: "other""#,
                r#"value: "b""#,
                "items in this entry: the integer 6",
                "end",
            ],
        ),
    ] {
        client.check(&format!("DEL k\n {commands}\n OBJECT ENCODING k => \"{encoding}\""));
        let (drawing, dump) = (draw(client, "k"), client.call_args(&["DUMP", "k"]));
        assert_has(&drawing, &[&format!("Its encoding is {encoding}.")]);
        let rows = section(&drawing, title);
        let (bytes, dump) = (bytes_of(&rows), dump.as_bytes().unwrap());
        // In a dump the bytes follow their length, so none is left out.
        let stored = [&[bytes.len() as u8], &bytes[..]].concat();
        assert!(dump.windows(stored.len()).any(|it| it == stored), "{drawing}\n{dump:02x?}");
        assert!(meanings(&rows).windows(expected.len()).any(|it| it == expected), "{drawing}");
    }
}

#[test]
fn the_manual_shows_what_is_printed() {
    let server = Server::start(&[]);
    // Tags come from a random seed, and the clock moves.
    let is_steady =
        |line: &&str| !["  Tag ", "  [", "     1  "].iter().any(|it| line.starts_with(it));
    for page in [include_str!("../../README.md"), include_str!("../../docs/explain.md")] {
        let session =
            page.split_once("```console\n$ kermes-cli ").unwrap().1.split_once("```").unwrap().0;
        server.connect().check("FLUSHALL");
        for (line, shown) in session.split("$ kermes-cli ").map(|it| it.split_once('\n').unwrap()) {
            let printed = Run::of(client(&server, &format!("--no-raw {line}")), "").success();
            assert_eq!(
                Vec::from_iter(printed.lines().filter(is_steady)),
                Vec::from_iter(shown.lines().filter(is_steady))
            );
        }
    }
}

#[test]
fn a_string_is_drawn_in_each_of_its_forms() {
    let server = Server::start(&[]);
    let client = &mut server.connect();
    client.check("SET n 10086 PXAT 99999999999999\n SET s hello");
    let entry = bytes_of(&section(&draw(client, "n"), "The entry"));
    let deadline = &99_999_999_999_999i64.to_le_bytes()[..6];
    assert_eq!(entry[4..], [&b"n"[..], deadline, &10086i32.to_le_bytes()].concat());
    // The table has a pointer to the entry.
    client.check(&format!("MEMORY USAGE n => {}", entry.len() + 8));
    assert_has(
        &draw(client, "n"),
        &["is int.", "value 10086", "The key's deadline is 99999999999999"],
    );
    assert_eq!(bytes_of(&section(&draw(client, "s"), "The entry"))[4..], *b"shello");
    assert_has(&draw(client, "s"), &["is embstr.", "To raw by an edit in place"]);

    client.check("APPEND s !");
    let drawing = draw(client, "s");
    assert_eq!(bytes_of(&section(&drawing, "The string, an sds")), b"\x01\x06\x0chello!");
    assert_has(&drawing, &["is raw.", "spare room for 6", "a type and a pointer"]);

    client.check(&format!("SET long {}\n SET big {}", "x".repeat(100), "y".repeat(100_000)));
    assert_has(&draw(client, "long"), &["is raw.", "one allocation of 108 bytes", "84 more bytes"]);
    assert_eq!(bytes_of(&section(&draw(client, "big"), "The string, a buffer")), [b'y'; 16]);
    client.check("SETRANGE big 1 z");
    assert_has(&draw(client, "big"), &["79 7a 79", "99984 more bytes"]);

    client.check("PFADD h a");
    assert_has(
        &draw(client, "h"),
        &["a sparse HyperLogLog", "48 59 4c 4c 01", "3000 bytes (hll-sparse-max-bytes)"],
    );
    client.check("PFDEBUG TODENSE h");
    assert_has(&draw(client, "h"), &["a dense HyperLogLog", "48 59 4c 4c 00"]);
    client.check("EXPLAIN KEY absent => -ERR no such key");
}

/// The number of tags in the rows of a table, by the rows' first word.
fn count_tags(rows: &[&str], array: &str) -> usize {
    let chains = rows
        .iter()
        .filter(|row| row.trim().starts_with(array))
        .filter_map(|row| row.split_once('['));
    let slots = chains.flat_map(|(_, chain)| chain.split([' ', '[', ']']));
    slots.filter(|slot| u8::from_str_radix(slot, 16).is_ok()).count()
}

#[test]
fn a_table_is_drawn_in_the_middle_of_its_rehash() {
    let limits = [
        "--set-max-listpack-entries",
        "0",
        "--hash-max-listpack-entries",
        "0",
        "--zset-max-listpack-entries",
        "0",
    ];
    let server = Server::start(&limits);
    let client = &mut server.connect();
    for (call, label) in [
        ("'SADD', 'k', 'm' .. i", "is \"m"),
        ("'HSET', 'k', i, 'v'", "= \"v\""),
        ("'ZADD', 'k', 7, i", "\" at 7"),
    ] {
        client.check("DEL k");
        fill(client, 26, call);
        let (drawing, stats) =
            (draw(client, "k"), text(&client.call_args(&["DEBUG", "HTSTATS-KEY", "k"])));
        assert_has(
            &drawing,
            &[
                "4 buckets in mid-rehash",
                "from 2 buckets to 4 has moved 1.",
                "old        0  moved",
                label,
            ],
        );
        let rows = section(&drawing, "The table, at load factor 6.5");
        let (old, new) = (count_tags(&rows, "old"), count_tags(&rows, "new"));
        // A drawn chain ends at its third bucket, after 18 tags or 19.
        assert!(old + new == 26 || drawing.contains("->]\n"), "{drawing}");
        if old + new == 26 {
            assert_has(
                &stats,
                &[
                    &format!("size: 2\n number of elements: {old}\n"),
                    &format!("size: 4\n number of elements: {new}\n"),
                ],
            );
        }
        assert_has(&drawing, &["None. It keeps this encoding"]);
    }
}

#[test]
fn a_skip_list_is_drawn_with_spans_that_add_up_to_ranks() {
    let server = Server::start(&[]);
    let client = &mut server.connect();
    fill(client, 200, "'ZADD', 'k', i, 'm' .. i");
    let drawing = draw(client, "k");
    let rows = section(&drawing, "The skip list");
    for level in rows.iter().filter(|row| row.starts_with("  level")) {
        let spans = level.split(['(', ')']).skip(1).step_by(2);
        assert_eq!(
            spans.map(|span| span.parse::<usize>().unwrap()).sum::<usize>(),
            200,
            "{drawing}"
        );
    }
    let blocks: Vec<_> = rows.iter().filter_map(|row| row.split_once(" from rank ")).collect();
    assert!(blocks.len() > 1, "{drawing}");
    for (_, block) in blocks {
        let (rank, members) = block.split_once(": ").unwrap();
        client.check(&format!("ZRANK k {} => {rank}", members.split(' ').next().unwrap()));
    }
}

#[test]
fn nodes_blocks_groups_and_deadlines_of_fields_are_drawn() {
    let server = Server::start(&["--list-max-listpack-size", "5", "--list-compress-depth", "1"]);
    let client = &mut server.connect();
    client.check(&format!("RPUSH l {}", words(12, |_| "x".repeat(20))));
    let drawing = draw(client, "l");
    let rows = section(&drawing, "The quicklist");
    assert_eq!(rows.len(), 4, "{drawing}");
    assert!(rows[1].ends_with("5 items in a listpack of 117 bytes"), "{drawing}");
    assert_has(rows[2], &["5 items in a listpack of 117 bytes, compressed to "]);
    client.check("DEBUG OBJECT l => ...ql_nodes:3 ...ql_uncompressed_size:285");
    client.check("DEBUG QUICKLIST-PACKED-THRESHOLD 3\n LPUSH l plain");
    assert_eq!(bytes_of(&section(&draw(client, "l"), "The head's bytes")), b"plain");

    fill(client, 250, "'XADD', 's', i .. '-0', 'f', i");
    client.check("XDEL s 102-0\n XGROUP CREATE s g 0\n XREADGROUP GROUP g ann COUNT 2 STREAMS s >");
    assert_has(
        &draw(client, "s"),
        &[
            "a stream of 249 entries, in 3 blocks",
            "  1-0: 100 live and 0 deleted",
            "  101-0: 99 live and 1 deleted",
            "  201-0: 50 live",
            "\"g\" has read up to 2-0: 1 consumer, 2 pending",
            "past 100 entries (stream-node-max-entries)",
        ],
    );
    client.check("XTRIM s MAXLEN 0");
    assert_has(&draw(client, "s"), &["There is none. The last id was 250-0."]);

    client.check("HSET h f v\n HPEXPIREAT h 9999999999999 FIELDS 1 f");
    let drawing = draw(client, "h");
    assert_has(
        &drawing,
        &["is listpackex.", "The first field's deadline is 9999999999999", "is filed under"],
    );
    let deadlines = bytes_of(&section(&drawing, "The fields' deadlines"));
    assert_eq!(
        deadlines[6..18],
        [&b"\x81f\x02\xf4"[..], &9_999_999_999_999i64.to_le_bytes()].concat()
    );
    fill(client, 600, "'HSETEX', 'h', 'PXAT', 8888888888000 + i, 'FIELDS', 1, i, i");
    assert_has(&draw(client, "h"), &["is hashtable.", "from rank 0: 8888888888001 ..."]);
}

#[test]
fn the_next_conversion_comes_when_it_is_said_to() {
    let server = Server::start(&[]);
    let client = &mut server.connect();
    for (call, setting, target) in [
        ("'SADD', 'k', i", "set-max-intset-entries", "hashtable"),
        ("'SADD', 'k', 'm' .. i", "set-max-listpack-entries", "hashtable"),
        ("'HSET', 'k', i, i", "hash-max-listpack-entries", "hashtable"),
        ("'ZADD', 'k', i, i", "zset-max-listpack-entries", "skiplist"),
        ("'LPUSH', 'k', i", "list-max-listpack-size", "quicklist"),
    ] {
        client.check(&format!("DEL k\n CONFIG SET {setting} 7"));
        fill(client, 7, call);
        let drawing = draw(client, "k");
        let cause = section(&drawing, "The next conversion")[0];
        assert_has(cause, &[&format!("To {target} past 7 "), setting]);
        assert!(!drawing.contains(&format!("Its encoding is {target}")));
        client.check("DEL k");
        fill(client, 8, call);
        client.check(&format!("OBJECT ENCODING k => \"{target}\""));
    }
    client.check("DEL k\n CONFIG SET set-max-intset-entries 512");
    for (count, target) in [(6, "listpack"), (7, "hashtable")] {
        fill(client, count, "'SADD', 'k', i");
        assert_has(&draw(client, "k"), &[&format!("To {target} by a member that is no integer")]);
        client.check(&format!("SADD k text\n OBJECT ENCODING k => \"{target}\"\n DEL k"));
    }
}

#[test]
fn the_drawing_of_a_huge_key_is_a_short_page() {
    let server = Server::start(&[
        "--set-max-intset-entries",
        "100000",
        "--hash-max-listpack-value",
        "1000000",
    ]);
    let client = &mut server.connect();
    for call in [
        "'SADD', 'k', i",
        "'SADD', 'k', 'm' .. i",
        "'HSET', 'k', i, i",
        "'ZADD', 'k', i, i",
        "'RPUSH', 'k', string.rep('x', 100)",
        "'XADD', 'k', '*', 'f', string.rep('x', 100)",
        "'ARSET', 'k', i * 9, string.rep('x', 100)",
        "'APPEND', 'k', string.rep('x', 100)",
        "'XGROUP', 'CREATE', 'k', i, '$', 'MKSTREAM'",
    ] {
        client.check("DEL k");
        fill(client, 50_000, call);
        let drawing = draw(client, "k");
        assert!(drawing.lines().all(|line| line.len() <= 90), "{drawing}");
        assert!(drawing.lines().count() < 90 && drawing.len() < 5000, "{drawing}");
    }
    let (key, value) = ("k".repeat(100_000), "\n".repeat(100_000));
    client.call_args(&["HSET", &key, &value, &value]);
    assert!(draw(client, &key).len() < 3000);
    assert!(run_words(client, &["HSET", &key, &value, &value]).len() < 3000);
    assert!(run_words(client, &["HGETALL", &key]).len() < 3000);
    let script = "for i = 1, 50000 do redis.call('SET', i, i) end";
    let report = run_words(client, &["EVAL", script, "0"]);
    assert!(report.len() < 5000, "{report}");
    assert_has(&report, &["... and 99968 not shown", "... and 49986 more"]);
}

#[test]
fn debug_draws_all_of_a_listpack_or_a_quicklist() {
    let server = Server::start(&["--rdbcompression", "no"]);
    let client = &mut server.connect();
    client.check(&format!("RPUSH l {}\n SET s x", words(100, |n| format!("item{n}"))));
    let bytes =
        bytes_of(&section(&text(&client.call_args(&["DEBUG", "LISTPACK", "l"])), "The listpack"));
    let dump = client.call_args(&["DUMP", "l"]);
    assert!(
        bytes.len() > 700 && dump.as_bytes().unwrap().windows(bytes.len()).any(|it| it == bytes)
    );
    client.check("DEBUG LISTPACK s => -ERR Not a listpack encoded object.\n DEBUG QUICKLIST l => -ERR Not a quicklist ...");
    fill(client, 20, "'RPUSH', 'l', string.rep('x', 9000)");
    assert_eq!(
        section(&text(&client.call_args(&["DEBUG", "QUICKLIST", "l"])), "The quicklist").len(),
        22
    );
}

#[test]
fn a_report_has_the_look_ups_conversions_events_effects_and_reply() {
    let server = Server::start(&[]);
    let client = &mut server.connect();
    client.check("SADD numbers 1 3 5");
    let report = run(client, "SADD numbers seven");
    assert_has(
        &report,
        &["\"numbers\" is a set of 3 members, in a 16-bit intset.", "in bucket 0 of 1: found"],
    );
    assert_eq!(
        section(&report, "Conversions"),
        [
            "  \"numbers\" went from intset to listpack.",
            "  \"numbers\" is now a set of 4 members, in a listpack of 20 bytes.",
        ]
    );
    assert_eq!(section(&report, "Events"), ["  sadd \"numbers\" in database 0"]);
    assert_eq!(
        section(&report, "Effects"),
        [
            "  For the AOF and replicas, in database 0:",
            r"  *3\r\n$4\r\nSADD\r\n$7\r\nnumbers\r\n$5\r\nseven\r\n",
            "  The AOF is off, so it got nothing.",
            "  No replica got it: none has attached, or this server is itself a replica.",
        ]
    );
    assert_eq!(section(&report, "Reply"), [r"  :1\r\n"]);
    client.check("SCARD numbers => 4");
    assert_eq!(client.info("master_repl_offset"), "0");

    let report = run(client, "MGET numbers absent numbers");
    assert_has(
        &report,
        &["\"absent\" does not exist.", "keyspace_hits: 2, and as keyspace_misses: 1"],
    );
    for title in ["Conversions", "Events", "Effects"] {
        assert!(
            matches!(section(&report, title)[..], [line] if line.starts_with("  None")),
            "{report}"
        );
    }
    assert_has(&run(client, "LPUSH numbers x"), &["-WRONGTYPE"]);
    assert_has(&run(client, "BLPOP absent 0"), &[r"*-1\r\n"]);
    let report = run(client, "PUBLISH news x");
    assert!(report.contains("For replicas") && !report.contains("AOF"), "{report}");
    assert_has(&run(client, "EXPIRE numbers 30"), &["is filed under", "PEXPIREAT"]);
    assert_has(&run(client, "PERSIST numbers"), &["has no deadline any more"]);

    client
        .check("DEBUG SET-ACTIVE-EXPIRE 0\n SET old x PX 1\n SET stale x PX 1\n DEBUG SLEEP 0.01");
    let report = run(client, "SET stale y");
    assert_eq!(
        section(&report, "Conversions")[..2],
        ["  \"stale\" was deleted first.", "  \"stale\" is new, as embstr."]
    );
    assert_has(
        &run(client, "GET old"),
        &[
            "has expired, and is not deleted yet",
            "\"old\" is gone",
            "expired \"old\"",
            r"DEL\r\n$3\r\nold",
        ],
    );
}

#[test]
fn the_effects_in_a_report_are_the_bytes_that_the_aof_and_a_replica_get() {
    let primary = Server::start(&["--appendonly", "yes", "--repl-diskless-sync-delay", "0"]);
    let replica = Server::start(&["--replicaof", "127.0.0.1", &primary.port().to_string()]);
    let client = &mut primary.connect();
    client.check("SADD set a b c\n WAIT 1 0 => 1");
    let path = primary.folder().join("appendonlydir/appendonly.aof.1.incr.aof");
    let script = "redis.call('INCR', 'n'); return redis.call('INCRBYFLOAT', 'n', 0.5)";
    for words in [
        &["SET", "k", "v", "EX", "30"][..],
        &["SPOP", "set"],
        &["XADD", "s", "*", "f", "v"],
        &["EVAL", script, "0"],
    ] {
        let len_before = fs::read(&path).unwrap().len();
        let report = run_words(client, words);
        let lines = section(&report, "Effects");
        let shown: String = lines.iter().skip(1).step_by(2).map(|line| line.trim()).collect();
        let written = String::from_utf8(fs::read(&path).unwrap().split_off(len_before)).unwrap();
        let commands: String =
            written.split_inclusive('\n').filter(|it| !it.starts_with('#')).collect();
        assert_eq!(shown, commands.as_bytes().escape_ascii().to_string());
    }
    client.check("WAIT 1 0 => 1");
    assert_eq!(client.call("DEBUG DIGEST"), replica.connect().call("DEBUG DIGEST"));
    replica.connect().check("EXPLAIN RUN SET k w => -READONLY ...\n EXPLAIN RUN GET k => [...]");
}

#[test]
fn a_reply_that_is_the_last_copy_of_its_data_comes_whole() {
    let server = Server::start(&[]);
    let (client, value) = (&mut server.connect(), "x".repeat(100_000));
    client.check(&format!("SET k {value}"));
    assert_eq!(client.call_args(&["EXPLAIN", "RUN", "GET", "k"]).as_slice().unwrap().len(), 1);
    assert_eq!(
        text(&client.call_args(&["EXPLAIN", "RUN", "GETDEL", "k"]).as_slice().unwrap()[1]),
        value
    );
}

#[test]
fn an_explained_command_is_checked_like_any_other() {
    let server = Server::start(&[]);
    let (client, other) = (&mut server.connect(), &mut server.connect());
    client.check(
        "EXPLAIN RUN NOSUCH           => -ERR unknown command 'NOSUCH'...
         EXPLAIN RUN GET              => -ERR wrong number of arguments for 'get' command
         EXPLAIN RUN MULTI            => -ERR EXPLAIN cannot run 'multi', ...
         EXPLAIN RUN SELECT 1         => -ERR EXPLAIN cannot run 'select', ...
         EXPLAIN RUN SHUTDOWN         => -ERR EXPLAIN cannot run 'shutdown', ...
         EXPLAIN RUN EXPLAIN RUN PING => -ERR EXPLAIN cannot run 'explain|run', ...
         EVAL \"return redis.call('EXPLAIN', 'RUN', 'PING')\" 0 => -ERR This Redis command is not allowed...
         MULTI
         EXPLAIN RUN PING             => -ERR Command not allowed inside a transaction
         DISCARD
         CONFIG SET maxmemory 1
         EXPLAIN RUN SET k v          => -OOM ...
         CONFIG SET maxmemory 0",
    );

    other.check("CLIENT PAUSE 60000 WRITE");
    assert_has(&run(client, "GET k"), &["does not exist"]);
    client.block_on("EXPLAIN RUN INCR k", other);
    other.check("GET k => nil\n CLIENT UNPAUSE");
    assert_has(&client.receive(), &["is new, as int"]);

    // It trips a watch and wakes a blocked client.
    other.check("WATCH k\n MULTI");
    run(client, "INCR k");
    other.check("EXEC => nil[]\n GET k => \"2\"");
    other.block_on("BLPOP jobs 0", client);
    run(client, "RPUSH jobs wash");
    assert_eq!(other.receive(), r#"["jobs", "wash"]"#);
}

#[test]
fn a_cluster_node_redirects_both() {
    let nodes = [(); 2].map(|()| Server::start(&["--cluster-enabled", "yes"]));
    cluster::form(&nodes, 2);
    // The slot of `foo` is 12182.
    nodes[0]
        .connect()
        .check("EXPLAIN RUN SET foo 1 => -MOVED 12182 ...\n EXPLAIN KEY foo => -MOVED 12182 ...");
    let follow = |line| Run::of(client(&nodes[0], line), "").success();
    assert_has(
        &follow("-c explain --run SET foo 1"),
        &["Slot 12182 has a table of its own", "is new, as int"],
    );
    assert_has(&follow("-c explain foo"), &["value 1"]);
}

#[test]
fn a_user_learns_nothing_of_keys_that_it_may_not_read() {
    let server = Server::start(&[]);
    let (admin, ann) = (&mut server.connect(), &mut server.connect());
    admin.check(
        "ACL SETUSER ann on nopass ~ann:* %W~inbox +@all -del
         DEBUG SET-ACTIVE-EXPIRE 0
         MSET ann:1 x secret hidden
         SADD inbox hidden
         SELECT 1
         SET secret:old hidden PX 1
         SELECT 0
         DEBUG SLEEP 0.01",
    );
    ann.check(
        "AUTH ann any
         EXPLAIN KEY secret     => -NOPERM No permissions to access a key
         EXPLAIN KEY inbox      => -NOPERM No permissions to access a key
         EXPLAIN RUN GET secret => -NOPERM No permissions to access a key
         EXPLAIN RUN DEL ann:1  => -NOPERM User ann has no permissions to run the 'del' command",
    );
    let pages = [
        draw(ann, "ann:1"),
        run(ann, "SADD inbox new"),
        {
            // It meets the expired key, which is the only one there.
            ann.check("SELECT 1");
            let page = run(ann, "RANDOMKEY");
            ann.check("SELECT 0");
            page
        },
        run(ann, "SET ann:2 y"),
        run(ann, "SCAN 0 COUNT 100"),
    ];
    for page in &pages {
        assert!(
            !page.contains("secret") && !page.contains("hidden") && !page.contains("member"),
            "{page}"
        );
    }
    assert_has(&pages[1], &["may not explain", "They are not shown"]);
    assert_has(&pages[2], &["... and 1 not shown", "They are not shown"]);
    assert_has(&pages[3], &[r"SET\r\n$5\r\nann:2"]);
    admin.check("DBSIZE => 4\n ACL SETUSER ann -explain");
    ann.check("EXPLAIN KEY ann:1 => -NOPERM ...\n EXPLAIN RUN GET ann:1 => -NOPERM ...");
}

#[test]
fn no_password_reaches_a_monitor_the_slow_log_or_the_history() {
    let server = Server::start(&["--slowlog-log-slower-than", "0"]);
    let (sender, monitor) = (&mut server.connect(), &mut server.connect());
    monitor.check("MONITOR => OK");
    sender.check("EXPLAIN RUN AUTH swordfish => -ERR EXPLAIN cannot run ...\n EXPLAIN RUN GET k");
    assert!(monitor.receive().ends_with(r#""EXPLAIN" "RUN" "AUTH" "(redacted)""#));
    assert!(monitor.receive().ends_with(r#""EXPLAIN" "RUN" "GET" "(redacted)""#));
    assert!(monitor.receive().ends_with(r#""GET" "k""#));
    assert!(!sender.call("SLOWLOG GET").contains("swordfish"));

    let (history, mut prompt) = (server.folder().join("history"), client(&server, ""));
    prompt.env("REDISCLI_HISTFILE", &history);
    let mut terminal = Terminal::start(prompt);
    terminal.expect("> ").press("explain --run AUTH swordfish\r").expect("cannot run");
    terminal.expect("> ").press("explain --run SET k v\r").expect("Reply");
    terminal.expect("> ").press("explain k\r").expect("value \"v\"");
    let expected = "explain --run SET k v\nexplain k\n";
    wait_until("the history is written", || fs::read_to_string(&history).unwrap() == expected);
}

#[test]
fn the_client_prints_both_as_pages_and_keeps_keys_as_text() {
    let server = Server::start(&[]);
    let print = |line| Run::of(client(&server, line), "").success();
    assert!(
        print("explain --run RPUSH key -1").starts_with("Look-ups\n  \"key\" does not exist.\n")
    );
    assert!(
        print("explain key")
            .starts_with("\"key\" is a list of 1 item, in a listpack of 10 bytes.\n")
    );
    assert!(print("-3 --no-raw EXPLAIN KEY key").starts_with("\"key\" is a list"));
    assert_has(&print("explain"), &["RUN", "KEY"]);

    let (connection, key) = (&mut server.connect(), "\x1b[2J\r\nThe entry");
    for page in [run_words(connection, &["SET", key, key]), draw(connection, key)] {
        assert!(page.bytes().all(|byte| byte == b'\n' || (b' '..=b'~').contains(&byte)), "{page}");
        assert_has(&page, &[r#""\x1b[2J\r\nThe entry""#]);
    }
}
