//! What clients are sent without asking: published messages, invalidations and `MONITOR`'s lines.

use kermes_tests::Server;

#[test]
fn channels_patterns_and_shard_channels_are_apart() {
    let server = Server::start(&[]);
    let (mut listener, mut speaker) = (server.connect(), server.connect());
    listener.check(
        r#"
        SUBSCRIBE news   => ["subscribe", "news", 1]
        PSUBSCRIBE n*    => ["psubscribe", "n*", 2]
        SSUBSCRIBE news  => ["ssubscribe", "news", 1]
        GET k            => -ERR Can't execute 'get': only ...
        PING             => ["pong", ""]
        "#,
    );
    speaker
        .check("PUBLISH news a => 2\n SPUBLISH news b => 1\n PUBSUB NUMSUB news => [\"news\", 1]");
    listener.check(
        r#"
                     => ["message", "news", "a"]
                     => ["pmessage", "n*", "news", "a"]
                     => ["smessage", "news", "b"]
        UNSUBSCRIBE  => ["unsubscribe", "news", 1]
        UNSUBSCRIBE  => ["unsubscribe", nil, 1]
        RESET        => RESET
        PUBSUB NUMPAT => 0
        "#,
    );
}

#[test]
fn a_message_to_oneself_follows_the_whole_reply() {
    Server::start(&[]).connect().check(
        r#"
        HELLO 3
        SUBSCRIBE c  => >["subscribe", "c", 1]
        MULTI
        PUBLISH c m
        PING
        EXEC         => [1, PONG]
                     => >["message", "c", "m"]
        "#,
    );
}

#[test]
fn a_reader_is_told_once_that_its_key_has_changed() {
    let server = Server::start(&[]);
    let (mut reader, mut writer) = (server.connect(), server.connect());
    reader.check("HELLO 3\n CLIENT TRACKING ON OPTIN\n GET a\n CLIENT CACHING YES\n GET b\n GET c");
    writer.check("MSET a 1 b 1 c 1\n SET b 2\n FLUSHALL");
    reader.check("=> >[\"invalidate\", [\"b\"]]\n => >[\"invalidate\", nil]\n PING => PONG");
}

#[test]
fn a_broadcast_can_go_to_another_connection() {
    let server = Server::start(&[]);
    let (mut listener, mut client) = (server.connect(), server.connect());
    let number = listener.call("CLIENT ID");
    listener.check("SUBSCRIBE __redis__:invalidate");
    client.check(&format!(
        r#"
        CLIENT TRACKING ON BCAST PREFIX u: NOLOOP REDIRECT {number} => OK
        CLIENT TRACKING ON BCAST PREFIX u:1  => -ERR Prefix 'u:1' overlaps with an existing prefix 'u:'...
        SET u:own 1
        "#
    ));
    server.connect().check("MSET u:1 a other b u:2 c");
    listener.check(r#"=> ["message", "__redis__:invalidate", ["u:1", "u:2"]]"#);
}

#[test]
fn a_monitor_sees_commands_but_no_password() {
    let server = Server::start(&[]);
    let (mut monitor, mut client) = (server.connect(), server.connect());
    monitor.check("MONITOR => OK");
    client.check(
        r#"
        SET "a\r\nb" "\xff"
        CONFIG SET masterauth secret
        HELLO 2 AUTH default secret
        EVAL "return redis.call('ping')" 0
        "#,
    );
    monitor.check(
        r#"
        => ... [0 127.0.0.1:...] "SET" "a\r\nb" "\xff"
        => ...] "HELLO" "2" "AUTH" "(redacted)" "(redacted)"
        => ...] "EVAL" ...
        => ... [0 lua] "ping"
        "#,
    );
}

#[test]
fn an_exception_from_tracking_ends_with_a_refused_command_too() {
    let server = Server::start(&[]);
    let mut reader = server.connect();
    reader
        .check("HELLO 3\n CLIENT TRACKING ON OPTOUT\n CLIENT CACHING NO\n GET => -ERR ...\n GET k");
    server.connect().check("SET k v");
    reader.check("=> >[\"invalidate\", [\"k\"]]");
}

#[test]
fn a_muted_transaction_still_confirms_subscriptions() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.send_raw(b"CLIENT REPLY OFF\nMULTI\nINCR n\nSUBSCRIBE news\nUNSUBSCRIBE\nEXEC\n");
    client.check(
        r#"
        => ["subscribe", "news", 1]
        => ["unsubscribe", "news", 0]
        CLIENT REPLY ON => OK
        GET n => "1"
        "#,
    );
}

#[test]
fn tracking_has_one_mode() {
    kermes_tests::check(
        "CLIENT TRACKING ON OPTIN OPTOUT => -ERR You can't specify both OPTIN mode and OPTOUT mode",
    );
}
