//! Writes the table of directives as Markdown for the manual, and as a configuration file.

use super::directive::{Directive, Flags};
use super::table::DIRECTIVES;

const NOTES: [(Flags, &str); 4] = [
    (Flags::IMMUTABLE, "Set at start only."),
    (Flags::PROTECTED, "`CONFIG SET` needs `enable-protected-configs`."),
    (Flags::HIDDEN, "For tests."),
    (Flags::NO_EFFECT, "Accepted, but has no effect in Kermes."),
];

/// A Markdown table with a row for every directive.
pub fn markdown_reference() -> String {
    let head = "| Directive | Default | Values | Meaning |\n| --- | --- | --- | --- |\n";
    DIRECTIVES.iter().fold(head.to_owned(), |table, directive| table + &row(directive))
}

fn default(directive: &Directive) -> &'static str {
    if directive.default.is_empty() { "\"\"" } else { directive.default }
}

fn meaning(directive: &Directive) -> String {
    let notes = NOTES.iter().filter(|(flag, _)| directive.has(*flag));
    notes.fold(directive.summary.to_owned(), |text, (_, note)| text + " " + note)
}

fn row(directive: &Directive) -> String {
    let names = directive.names.join("`, `");
    let (default, meaning) = (default(directive), meaning(directive));
    format!("| `{names}` | `{default}` | {} | {meaning} |\n", (directive.describe)())
}

/// The first directive of each part of the table, and that part's title.
const PARTS: [(&str, &str); 11] = [
    ("bind", "Network"),
    ("daemonize", "Process and log"),
    ("requirepass", "Security"),
    ("dir", "Dumps"),
    ("appendonly", "Append-only file (AOF)"),
    ("maxmemory", "Memory"),
    ("hash-max-listpack-entries", "Encodings"),
    ("busy-reply-threshold", "Scripts, notifications and observation"),
    ("replicaof", "Replication"),
    ("cluster-enabled", "Cluster"),
    ("tls-port", "TLS"),
];

const SAMPLE_HEAD: &str = "\
# Settings of Kermes. Start it with: redis-server /path/to/kermes.conf
#
# Each directive is shown with its default. To change one, remove the # before its name.
# A size may have a unit: 1k is 1000 bytes and 1kb is 1024, and likewise m, mb, g and gb.
# A comment needs a line of its own. Besides directives, a file may have lines like these:
#
#     include /etc/kermes/local/*.conf
#     user app on >password ~app:* +@all -@dangerous
#     rename-command flushall \"\"
#
# `cargo xtask docs` writes this file from the server's own table.
";

/// The one setting of the sample that is not a default.
const LOCAL_ONLY: &str =
    "# This file admits only this machine. Set a password before you admit others.
bind 127.0.0.1 -::1
";

/// A configuration file that explains each directive which has an effect.
pub fn sample_file() -> String {
    let mut file = SAMPLE_HEAD.to_owned();
    let is_useful = |it: &&Directive| !it.flags.intersects(Flags::HIDDEN | Flags::NO_EFFECT);
    for directive in DIRECTIVES.iter().filter(is_useful) {
        let name = directive.name();
        if let Some((_, title)) = PARTS.iter().find(|(first, _)| *first == name) {
            file += &format!("\n{:#<80}\n", format!("#### {title} "));
        }
        let texts = [meaning(directive), format!("Values: {}", (directive.describe)())];
        let comments = texts.map(|text| comment(&text)).concat();
        file += &format!("\n{comments}#{name} {}\n", default(directive));
        if name == "bind" {
            file += LOCAL_ONLY;
        }
    }
    file
}

fn comment(text: &str) -> String {
    let mut lines = vec![String::from("#")];
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < 80 => *line += &format!(" {word}"),
            _ => lines.push(format!("# {word}")),
        }
    }
    lines.join("\n") + "\n"
}

#[test]
fn the_sample_shows_each_part_and_the_true_defaults() {
    let sample = sample_file();
    assert!(PARTS.iter().all(|(_, title)| sample.contains(&format!("#### {title} #"))));
    let settings = sample.lines().filter_map(|line| line.strip_prefix('#'));
    let settings: Vec<_> = settings.filter(|line| line.starts_with(char::is_lowercase)).collect();
    assert!(settings.contains(&"maxmemory 0"));
    let loaded = super::CommandLine::parse(["-"]).load(settings.join("\n").as_bytes()).unwrap();
    assert_eq!(loaded.get([&b"*"[..]]), super::Config::default().get([&b"*"[..]]));
}
