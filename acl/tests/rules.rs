//! Users against a plain reading of their rules, and through their file.

use std::sync::LazyLock;

use kermes_acl::command::{Arg, Channels, CommandTable, KeySpec, Row, access, flags};
use kermes_acl::{Declarations, Denial, DenialLog, Denied, Grammar, Place, User, Users};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

const ROWS: &[Row<()>] = &[
    Row::new("get", 2, ()).flags(flags!(READONLY)).keys(&[KeySpec::at(1, access!(RO | ACCESS))]),
    Row::new("set", 3, ()).flags(flags!(WRITE)).keys(&[KeySpec::at(1, access!(OW | UPDATE))]),
    Row::new("publish", 3, ()).flags(flags!(PUBSUB)).channels(Channels::First),
];

static COMMANDS: LazyLock<CommandTable> = LazyLock::new(|| {
    let mut commands = CommandTable::default();
    commands.add_family("all", ROWS, |_| true);
    commands
});

fn user_of(rules: &[impl AsRef<[u8]>]) -> Option<User> {
    let grammar = Grammar::new(&COMMANDS);
    User::new(b"ann", grammar)?.with_rules(rules, grammar).ok()
}

fn read_file(text: &[u8]) -> Result<Vec<User>, String> {
    let lines = text.split(|&byte| byte == b'\n');
    Ok(Declarations::from_lines(lines, "users.acl", Grammar::new(&COMMANDS))?
        .into_users()
        .collect())
}

fn selector() -> impl Strategy<Value = Vec<&'static str>> {
    let rules = "+get -get +set -set +publish -publish +@all -@all +@read -@write \
                 ~a* ~b %R~b* %W~a resetkeys &a* &b resetchannels";
    vec(select(Vec::from_iter(rules.split(' '))), 0..10)
}

fn selector_allows(rules: &[&str], command: &str, name: &str) -> bool {
    let matches = |pattern: &str| {
        pattern.strip_suffix('*').map_or(pattern == name, |it| name.starts_with(it))
    };
    let (category, prefixes, reset): (_, &[&str], _) = match command {
        "get" => ("@read", &["~", "%R~"], "resetkeys"),
        "set" => ("@write", &["~", "%W~"], "resetkeys"),
        _ => ("@pubsub", &["&"], "resetchannels"),
    };
    let last_word = rules.iter().rfind(|rule| [command, category, "@all"].contains(&&rule[1..]));
    let mut patterns = rules.iter().rev().take_while(|&&rule| rule != reset);
    last_word.is_some_and(|rule| rule.starts_with('+'))
        && patterns.any(|rule| {
            prefixes.iter().any(|prefix| rule.strip_prefix(prefix).is_some_and(matches))
        })
}

proptest! {
    #[test]
    fn a_user_does_what_its_rules_say(root in selector(), others in vec(selector(), 0..3)) {
        let mut rules: Vec<_> = root.iter().map(|rule| rule.to_string()).collect();
        rules.extend(others.iter().map(|rules| format!("({})", rules.join(" "))));
        let user = user_of(&rules).unwrap();
        let reread = read_file(&user.declaration().join(&b' ')).unwrap().remove(0);
        for (command, len) in [("get", 2), ("set", 3), ("publish", 3)] {
            for name in ["a", "ab", "b", "ba", "c"] {
                let args = &[command, name, "x"].map(|word| Arg::new(word.as_bytes()))[..len];
                let expected = others.iter().chain([&root]).any(|it| selector_allows(it, command, name));
                for user in [&user, &reread] {
                    let outcome = user.check(COMMANDS.resolve(args).unwrap(), args);
                    prop_assert_eq!(outcome.is_ok(), expected, "{} {}", command, name);
                }
            }
        }
    }

    #[test]
    fn a_user_survives_its_file(rules in vec("(on|nopass|reset|alldbs|resetdbs|db=[01,]{1,3}|[-+](get|set\\|a|@all)|[~&>(]|%[RW]~)[a*() \n]{0,2}", 0..4)) {
        if let Some(user) = user_of(&rules) {
            let reread = read_file(&user.declaration().join(&b' ')).unwrap();
            prop_assert_eq!(Vec::from_iter(reread.iter().map(User::declaration)), [user.declaration()]);
        }
        let outcome = read_file(format!("user ann {}", rules.join(" ")).as_bytes());
        prop_assert!(outcome.as_ref().err().is_none_or(|error| error.starts_with("users.acl:")));
    }
}

#[test]
fn only_the_password_of_a_user_that_is_on_logs_in() {
    let mut users = Users::new(Grammar::new(&COMMANDS));
    assert!(!users.requires_login() && !users.remove(b"default"));
    users.set(user_of(&["on", ">one", ">two", "<one"]).unwrap());
    let logs_in =
        |users: &Users, password: &str| users.log_in(b"ann", password.as_bytes()).is_some();
    assert_eq!(["one", "two", ""].map(|password| logs_in(&users, password)), [false, true, false]);
    users.set(user_of(&["off", ">two"]).unwrap());
    assert!(!logs_in(&users, "two"));
    users.set(User::clone(users.default_user()).with_only_password(Some(b"x")));
    assert!(users.requires_login() && users.default_has_password());
}

#[test]
fn a_wrong_line_is_named_without_its_password() {
    let error = read_file(b"# users\nuser ann on hunter2\nuser bob\nuser bob").unwrap_err();
    assert!(
        error.starts_with("users.acl:2: ") && error.contains("users.acl:4: Duplicate"),
        "{error}"
    );
    assert!(!error.contains("hunter2"), "{error}");
}

#[test]
fn the_log_counts_repeats() {
    let mut log = DenialLog::new(2);
    for (key, now_ms) in [("a", 0), ("b", 1), ("a", 60_000), ("b", 60_002)] {
        let denial = Denial { what: Denied::Key, object: key.into(), user: b"ann".into() };
        log.add(denial, Place::TopLevel, String::new(), now_ms);
    }
    let entries = log.iter().map(|entry| (entry.number, entry.count, entry.first_unix_ms));
    assert_eq!(Vec::from_iter(entries), [(2, 1, 60_002), (0, 2, 0)]);
}
