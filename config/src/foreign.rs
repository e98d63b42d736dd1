//! Lines that only Redis 8, Valkey or a module knows. They are read so that those servers' files
//! start, but they are not settings: `CONFIG` does not know them, and a rewrite leaves them alone.

use super::file::{ConfigError, SourceLine};
use super::syntax::size_in_bytes;
use super::table::Config;

/// Directives, with their defaults, that tune something that Kermes does not have.
#[rustfmt::skip]
pub(super) const HARMLESS: &[(&str, &str)] = &[
    // Redis 8
    ("cluster-compatibility-sample-ratio", "0"),
    ("cluster-slot-migration-handoff-max-lag-bytes", "1mb"),
    ("cluster-slot-migration-write-pause-timeout", "10000"),
    ("cluster-slot-migration-max-archived-tasks", "32"),
    ("cluster-slot-migration-sync-buffer-drain-timeout", "60000"),
    ("vset-force-single-threaded-execution", "no"),
    // Valkey
    ("availability-zone", ""),
    ("cluster-blacklist-ttl", "60"), ("cluster-config-save-behavior", "sync"),
    ("cluster-manual-failover-timeout", "5000"), ("cluster-slot-migration-log-max-len", "1000"),
    ("events-per-io-thread", "2"),
    ("cluster-message-gossip-perc", "10"),
    ("slot-migration-max-failover-repl-bytes", "0"),
];

/// Those that must be at their defaults: passing over them would change which data there is, who
/// may reach it, or where clients look for it.
#[rustfmt::skip]
pub(super) const ONLY_AT_DEFAULT: &[(&str, &str)] = &[
    ("cluster-announce-client-ipv4", ""), ("cluster-announce-client-ipv6", ""),
    ("cluster-announce-client-port", "0"), ("cluster-announce-client-tls-port", "0"),
];

/// How the settings of the modules that come with Redis 8 start. Other modules' have a dot.
const MODULE_PREFIXES: [&str; 4] = ["search-", "ts-", "bf-", "cf-"];

/// What such lines have left to be dealt with once all of the configuration is read.
#[derive(Debug, Clone, Default)]
pub(super) struct Foreign {
    /// The harmless directives that are not at their defaults.
    pub(super) turned_on: Vec<&'static str>,
    /// Each `loadmodule` and each setting of a module, with the line's first word.
    module_lines: Vec<(String, SourceLine)>,
    /// For the log: each value that was replaced by the nearest that Kermes has.
    replaced_values: Vec<String>,
}

fn find(
    table: &[(&'static str, &'static str)],
    name: &str,
) -> Option<(&'static str, &'static str)> {
    table.iter().copied().find(|row| row.0 == name)
}

fn is_for_modules(name: &str) -> bool {
    name == "loadmodule"
        || name.contains('.')
        || MODULE_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

pub(super) fn is_foreign(name: &str) -> bool {
    is_for_modules(name) || find(HARMLESS, name).or(find(ONLY_AT_DEFAULT, name)).is_some()
}

/// What takes the place of a word in the value of one of our directives, if Kermes lacks that word.
fn nearest_word(directive: &str, word: &[u8]) -> Option<Vec<u8>> {
    let nearest = match (directive, &word.to_ascii_lowercase()[..]) {
        // A `SELECT` is then refused, and so is a dump with keys in another database.
        ("cluster-databases", [b'1'..=b'9', ..]) if word.iter().all(u8::is_ascii_digit) => "1",
        _ => return None,
    };
    Some(nearest.into())
}

impl Foreign {
    /// The arguments of a line that sets our `directive`, in the values that Kermes has.
    pub(super) fn nearest_value(&mut self, directive: &str, line: &SourceLine) -> Vec<Vec<u8>> {
        let is_some_statistic =
            |word: &Vec<u8>| matches!(&word.to_ascii_lowercase()[..], b"cpu" | b"net" | b"mem");
        let nearest: Vec<_> = match directive {
            "cluster-slot-stats-enabled" if line.arguments.iter().any(is_some_statistic) => {
                vec![b"yes".to_vec()]
            }
            _ => {
                let nearest =
                    |word: &Vec<u8>| nearest_word(directive, word).unwrap_or(word.clone());
                line.arguments.iter().map(nearest).collect()
            }
        };
        if nearest != line.arguments {
            let [given, used] = [&line.arguments, &nearest].map(|words| words.join(&b' '));
            self.replaced_values.push(format!(
                "Kermes has no '{directive} {}', and uses '{}' instead ({}).",
                given.escape_ascii(),
                used.escape_ascii(),
                line.place()
            ));
        }
        nearest
    }

    /// Takes a line that starts with `name`, of which [`is_foreign`] holds.
    pub(super) fn read(&mut self, name: &str, line: SourceLine) -> Result<(), ConfigError> {
        let value = line.arguments.join(&b' ');
        let is_at = |default: &str| {
            let size = size_in_bytes(&value);
            value.eq_ignore_ascii_case(default.as_bytes())
                || (size.is_some() && size == size_in_bytes(default.as_bytes()))
        };
        if let Some((name, default)) = find(HARMLESS, name) {
            self.turned_on.retain(|&other| other != name);
            if !is_at(default) {
                self.turned_on.push(name);
            }
        } else if let Some((name, default)) = find(ONLY_AT_DEFAULT, name) {
            if !is_at(default) {
                let reason =
                    format!("Kermes has no '{name}', and accepts it only as \"{default}\"");
                return Err(line.error(reason));
            }
        } else {
            self.module_lines.push((name.to_owned(), line));
        }
        Ok(())
    }
}

impl Config {
    /// Refuses the lines for modules, unless `ignore-modules` was set before or after them.
    pub(super) fn checked_for_modules(self) -> Result<Self, ConfigError> {
        match self.origin.foreign.module_lines.first() {
            Some((_, line)) if !self.ignore_modules => Err(line.error(
                "Kermes cannot load modules. Remove this line, or set 'ignore-modules yes', if no \
                 client needs the module",
            )),
            _ => Ok(self),
        }
    }

    /// A warning for each value that was replaced by the nearest that Kermes has.
    pub fn replaced_values(&self) -> &[String] {
        &self.origin.foreign.replaced_values
    }

    /// The lines that `ignore-modules` has passed over, without what may be a module's secret.
    pub fn skipped_module_lines(&self) -> impl Iterator<Item = String> {
        self.origin.foreign.module_lines.iter().map(|(name, line)| match name.as_str() {
            "loadmodule" => format!("{name} {}", line.arguments[0].escape_ascii()),
            _ => name.escape_debug().to_string(),
        })
    }
}
