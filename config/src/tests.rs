//! Tests of the table, the file, the command line and the rewrite.

use proptest::collection::vec;
use proptest::prelude::*;

use super::table::DIRECTIVES;
use super::*;

fn value(config: &Config, name: &str) -> String {
    String::from_utf8(config.get([name.as_bytes()]).remove(0).1).unwrap()
}

fn set(name: &str, text: &str) -> Result<Config, SetError> {
    Config::default().set_many([(name.as_bytes(), text.as_bytes())], SetAccess::default())
}

fn start(arguments: &[&str]) -> Result<Config, String> {
    CommandLine::parse(arguments).load(&b"hz 20"[..]).map_err(|error| error.to_string())
}

#[track_caller]
fn assert_refused(result: Result<Config, impl ToString>, ending: &str) {
    let error = result.err().expect("refused").to_string();
    assert!(error.ends_with(ending), "{error}");
}

#[test]
fn every_default_is_valid_and_survives_a_rewrite() {
    let mut config = Config::default();
    for directive in DIRECTIVES {
        let words = directive.words_of(directive.default.as_bytes());
        assert_eq!((directive.parse)(&mut config, &words), Ok(()), "{}", directive.name());
    }
    let reloaded = Config::from_text(config.rewrite(b"", true, &[])).unwrap();
    assert_eq!(reloaded.get([&b"*"[..]]), config.get([&b"*"[..]]));
    assert_eq!(markdown_reference().matches("\n| `").count(), DIRECTIVES.len());
}

#[test]
fn values_are_shown_as_redis_shows_them() {
    for (name, given, shown) in [
        ("maxmemory", "2Gb", "2147483648"),
        ("maxmemory", "18446744073709551615", "18446744073709551615"),
        ("maxmemory-clients", "10%", "10%"),
        ("hz", "9999", "500"),
        ("hash-max-ziplist-value", "1k", "1000"),
        ("loglevel", "WARNING", "warning"),
        ("save", "", ""),
        ("shutdown-on-sigint", "force nosave", "nosave force"),
        ("notify-keyspace-events", "EKlg", "glKE"),
        ("notify-keyspace-events", "KA", "AK"),
        ("latency-tracking-info-percentiles", "50.0 99.99", "50 99.99"),
        (
            "client-output-buffer-limit",
            "replica 1kb 2 3",
            "normal 0 0 0 slave 1024 2 3 pubsub 33554432 8388608 60",
        ),
    ] {
        assert_eq!(value(&set(name, given).unwrap(), name), shown);
    }
}

#[test]
fn wrong_values_are_refused() {
    for (name, given, reason) in [
        ("port", "65536", "argument must be between 0 and 65535 inclusive"),
        ("port", "+1", "argument couldn't be parsed into an integer"),
        ("maxmemory", "99999999999gb", "argument must be a memory value"),
        ("appendfsync", "x", "one of the following: everysec, always, no"),
        ("save", "60", "Invalid save parameters"),
        ("databases", "1", "can't set immutable config"),
        ("dir", "/", "can't set protected config"),
        ("no\r\nsuch", "1", "CONFIG SET - 'no  such'"),
    ] {
        assert_refused(set(name, given), reason);
    }
    let twice = [(&b"hz"[..], &b"1"[..]), (b"HZ", b"2")];
    assert_refused(Config::default().set_many(twice, SetAccess::default()), "duplicate parameter");
}

#[test]
fn patterns_find_old_names_but_not_hidden_ones() {
    let found = Config::default().get([&b"*aof"[..], b"*eof", b"key-load*", b"replicaof"]);
    assert_eq!(found.iter().map(|(name, _)| name).collect::<Vec<_>>(), ["replicaof", "slaveof"]);
    assert_eq!(value(&Config::default(), "key-load-delay"), "0");
}

#[test]
fn files_from_other_systems_are_read() {
    let text = b"\xef\xbb\xbfPORT\t7000\r\n# caf\xe9 isn't UTF-8\r\nsave 1 2\r\nSave \"3 4\"";
    let config = Config::from_text(text).unwrap();
    assert_eq!((config.port, value(&config, "save")), (7000, "1 2 3 4".into()));
}

#[test]
fn a_wrong_line_is_named_with_the_nearest_directive() {
    assert_refused(
        Config::from_text("\nmaxmemroy 1"),
        "at line 2 of the given text\n>>> 'maxmemroy 1'\n\
         Bad directive or wrong number of arguments. Did you mean 'maxmemory'?",
    );
    assert_refused(Config::from_text("loadmodule x.so"), "no client needs the module");
    assert_refused(Config::from_text("dir /no/such/folder"), "No such file or directory");
}

#[test]
fn flags_follow_redis_rules() {
    let config =
        start(&["--save", "--port 7000", "--syslog-ident", "--x", "--lookahead", "4", "-"])
            .unwrap();
    assert_eq!((config.save.len(), config.port, config.hz), (0, 7000, 20));
    assert_eq!(config.syslog_ident, "--x");
    assert_eq!(config.directives_without_effect(), ["lookahead"]);
    assert_eq!(start(&["--sentinel", "--hz", "5"]).unwrap().port, 26379);
    assert_refused(start(&["--port", "1", "2"]), "'port \"1\" \"2\"'\nwrong number of arguments");
}

#[test]
fn includes_are_read_in_order_and_cannot_undo_a_rewrite() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
    write("b.conf", "port 2\nsave 5 5");
    write("a.conf", "port 1\nhz 50");
    let text = format!("dir {:?}\nhz 30\ninclude *.conf\n", folder.path());
    let mut config = Config::from_text(&text).unwrap();
    assert_eq!((config.port, config.hz), (2, 50));

    config.hz = 10;
    let reloaded = Config::from_text(config.rewrite(text.as_bytes(), false, &[])).unwrap();
    assert_eq!((reloaded.hz, reloaded.save), (10, config.save));

    write("a.conf", "include a.conf");
    assert_refused(Config::from_text(&text), "a.conf' includes itself");
}

#[test]
fn a_rewrite_keeps_comments_and_is_stable() {
    let old = "# mine\nslave-priority 1\ndir /\nreplica-priority 2\nrename-command a b\n";
    let mut config = Config::from_text(old).unwrap();
    config.maxmemory = 3 << 20;
    let new = config.rewrite(format!("{old}typo 1").as_bytes(), false, &[]);
    assert_eq!(
        String::from_utf8_lossy(&new),
        "# mine\nreplica-priority 2\ndir \"/\"\nrename-command a b\n# ??? typo 1\n\
         # Generated by CONFIG REWRITE\nmaxmemory 3mb\n"
    );
    assert_eq!(config.rewrite(&new, false, &[]), new);
}

proptest! {
    #[test]
    fn any_password_survives_a_rewrite(password in vec(any::<u8>(), 1..20)) {
        let config = Config { requirepass: Some(password), ..Config::default() };
        let reloaded = Config::from_text(config.rewrite(b"", false, &[])).unwrap();
        prop_assert_eq!(reloaded.requirepass, config.requirepass);
    }
}

#[test]
fn lines_of_newer_servers_are_read_if_that_is_safe_and_survive_a_rewrite() {
    let text = "primaryauth secret\nevents-per-io-thread 4\nvset-force-single-threaded-execution no\n\
                loadmodule a.so key\nsearch-workers 2\njson.max-depth 9\nignore-modules yes\n";
    let config = Config::from_text(text).unwrap();
    assert_eq!(value(&config, "masterauth"), "secret");
    assert_eq!(config.directives_without_effect(), ["events-per-io-thread"]);
    let skipped: Vec<_> = config.skipped_module_lines().collect();
    assert_eq!(skipped, ["loadmodule a.so", "search-workers", "json.max-depth"]);
    let rewritten = config.rewrite(text.as_bytes(), false, &[]);
    let rewritten = String::from_utf8(rewritten).unwrap();
    assert!(rewritten.contains(text.split_once('\n').unwrap().1), "{rewritten}");
    assert_refused(Config::from_text("rdma-port 6380"), "between 0 and 0 inclusive");
    assert_refused(Config::from_text("bf-error-rate 0.1"), "no client needs the module");
}
