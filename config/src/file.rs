//! Reads configuration text: lines, includes, and errors that say where the fault is.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use super::choices::ProtectedMode;
use super::compound::WRONG_ARGUMENT_COUNT;
use super::directive::{Directive, Flags, Parsed};
use super::embedded::Embedding;
use super::foreign::{Foreign, is_foreign};
use super::sentinel_lines::HISTORY_STATEMENT;
use super::syntax::{Textual, system_message};
use super::table::{Config, DIRECTIVES};

/// Lines that do something other than set a value. A rewrite leaves them as they are.
pub(super) const STATEMENTS: [&str; 5] =
    ["include", "rename-command", "user", "sentinel", "loadmodule"];

/// Directives of old versions that Redis 7.2 reads and ignores.
pub(super) const RETIRED: [&str; 3] =
    ["list-max-ziplist-entries", "list-max-ziplist-value", "lua-replicate-commands"];

const FILE_LEN_MAX: u64 = 256 << 20;
const INCLUDE_DEPTH_MAX: usize = 100;
/// Files that each include the next one twice would otherwise take for ever.
const FILES_MAX: usize = 10_000;

/// Starts a line of a sentinel's state that only Kermes knows, so that Redis takes it for a comment.
pub(super) const KERMES_ONLY_PREFIX: &[u8] = b"#kermes ";

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
const BAD_DIRECTIVE: &str = "Bad directive or wrong number of arguments";
const UNBALANCED_QUOTES: &str = "Unbalanced quotes in configuration line";

/// Where the settings came from, and the lines that other parts of the server interpret.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Origin {
    /// The absolute path of the file that `CONFIG REWRITE` writes.
    pub file: Option<PathBuf>,
    /// The server runs as a sentinel.
    pub sentinel_mode: bool,
    /// What `protected-mode` is if nothing sets it.
    pub(super) default_protected_mode: ProtectedMode,
    /// Present if the server runs inside another program.
    pub embedding: Option<Embedding>,
    /// Each `rename-command`, with the old and the new name as its arguments.
    pub renamed_commands: Vec<SourceLine>,
    /// Each `user`, with the name and the rules as its arguments.
    pub users: Vec<SourceLine>,
    /// Each `sentinel` line, with the words after that one as its arguments.
    pub sentinel_lines: Vec<SourceLine>,
    /// The directives that an included file sets, which a rewrite has to override.
    pub(super) included: Vec<&'static str>,
    /// The users that included files declare, as a rewrite would spell them.
    pub included_users: Vec<Vec<Vec<u8>>>,
    /// What `dir` was at each `include` of the file, since relative paths start from there.
    pub(super) dirs_at_includes: Vec<PathBuf>,
    pub(super) foreign: Foreign,
    /// What the hosts in `bind` stood for when it was set, so that a change of port needs no look-up.
    pub bind_addresses: BTreeMap<String, Result<Vec<SocketAddr>, String>>,
}

/// Where a line comes from. A rewrite can change only the file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layer {
    /// A file that an `include` line names.
    Included,
    /// The configuration file itself.
    File,
    /// The flags, or standard input.
    Arguments,
}

/// A line of configuration, and where it stands.
#[derive(Debug, Clone)]
pub struct SourceLine {
    /// A file's path, `standard input` or `the command line`.
    source: String,
    number: usize,
    text: String,
    /// Whether a rewrite can change it.
    pub layer: Layer,
    /// The words after the directive's name.
    pub arguments: Vec<Vec<u8>>,
}

impl SourceLine {
    /// Where it stands, for the log.
    pub fn place(&self) -> String {
        format!("line {} of {}", self.number, self.source)
    }

    /// The error that stops the start because of this line.
    pub fn error(&self, reason: impl Into<String>) -> ConfigError {
        ConfigError { line: Some(Box::new(self.clone())), reason: reason.into() }
    }
}

/// Why the configuration cannot be used. It displays in the shape that Redis's users know.
#[derive(Debug)]
pub struct ConfigError {
    line: Option<Box<SourceLine>>,
    reason: String,
}

impl ConfigError {
    /// An error that no single line is to blame for.
    pub fn new(reason: impl Into<String>) -> Self {
        Self { line: None, reason: reason.into() }
    }

    /// On one line, for a program to show in its own way.
    pub fn briefly(&self) -> String {
        match &self.line {
            Some(line) => {
                format!("'{}' in {}: {}", without_secrets(&line.text), line.source, self.reason)
            }
            None => self.reason.clone(),
        }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "\n*** FATAL CONFIG FILE ERROR (Kermes {}) ***", env!("CARGO_PKG_VERSION"))?;
        if let Some(line) = &self.line {
            let SourceLine { source, number, text, .. } = &**line;
            writeln!(out, "Reading the configuration file, at line {number} of {source}")?;
            writeln!(out, ">>> '{}'", without_secrets(text))?;
        }
        out.write_str(&self.reason)
    }
}

impl std::error::Error for ConfigError {}

/// The line, cut off where a password could start, since a service's standard error is logged.
fn without_secrets(line: &str) -> String {
    let words: Vec<_> = line.split_whitespace().collect();
    let is = |at: usize, word: &str| words.get(at).is_some_and(|it| it.eq_ignore_ascii_case(word));
    let shown = match words.first() {
        Some(name) if Config::is_sensitive(name.as_bytes()) => 1,
        _ if is(0, "user") || is(1, "sentinel-pass") => 2,
        _ if is(1, "auth-pass") => 3,
        _ => words.len(),
    };
    if shown < words.len() { words[..shown].join(" ") + " (redacted)" } else { line.to_owned() }
}

/// Reads a configuration or ACL file. A wrong path may lead to a dump, or to a device without an end.
pub fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    super::replace::recover_file(path)?;
    let (file, mut text) = (fs::File::open(path)?, Vec::new());
    let is_too_long = |len| len > FILE_LEN_MAX;
    if is_too_long(file.metadata()?.len())
        || is_too_long(file.take(FILE_LEN_MAX + 1).read_to_end(&mut text)? as u64)
    {
        return Err(io::Error::other(format!("It is longer than {} MB", FILE_LEN_MAX >> 20)));
    }
    Ok(text)
}

/// The lines of `text`, each with its ending, whichever system wrote it.
pub fn lines_of(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
    let ending = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    text.split_inclusive(move |&byte| byte == ending)
}

/// Whether a line has to be written behind [`KERMES_ONLY_PREFIX`].
pub(super) fn is_kermes_only(words: &[Vec<u8>]) -> bool {
    matches!(words, [name, kind, ..] if name == b"sentinel" && kind == HISTORY_STATEMENT.as_bytes())
}

/// The words of a line of configuration, the first in lower case, or the reason why it cannot be
/// split. A comment has no words.
pub fn words_of_line(line: &[u8]) -> Result<Vec<Vec<u8>>, String> {
    let hidden = line.strip_prefix(KERMES_ONLY_PREFIX).and_then(|rest| resp::split_line(rest).ok());
    if let Some(words) = hidden.filter(|words| is_kermes_only(words)) {
        return Ok(words);
    }
    if line.trim_ascii_start().starts_with(b"#") {
        return Ok(Vec::new());
    }
    if line.contains(&0) {
        return Err("The line holds a zero byte. If the file is UTF-16, save it as UTF-8".into());
    }
    let mut words = resp::split_line(line).map_err(|_| UNBALANCED_QUOTES)?;
    if let Some(name) = words.first_mut() {
        name.make_ascii_lowercase();
    }
    Ok(words)
}

/// Builds a [`Config`] from one text after another; a later line overrides an earlier one.
#[derive(Default)]
pub(super) struct Loader {
    pub(super) config: Config,
    /// `save` lines add up, but the first one replaces the default.
    pub(super) has_seen_save: bool,
    pub(super) has_seen_dir: bool,
    /// The files being read, outermost first.
    open_files: Vec<PathBuf>,
    include_depth: usize,
    files_read: usize,
}

impl Loader {
    /// Reads the file at `path`, or each file that it matches if it holds wildcards.
    pub(super) fn read_files(
        &mut self,
        path: &Path,
        error: &dyn Fn(String) -> ConfigError,
    ) -> Result<(), ConfigError> {
        for path in expand_wildcards(&self.config.dir, path) {
            let shown = path.display().to_string();
            let text = read_file(&path).map_err(|cause| {
                let cause = system_message(&cause);
                error(format!("Fatal error, can't open config file '{shown}': {cause}"))
            })?;
            let identity = path.canonicalize().unwrap_or(path);
            if self.open_files.contains(&identity) {
                return Err(error(format!("The config file '{shown}' includes itself")));
            }
            self.files_read += 1;
            if self.open_files.len() >= INCLUDE_DEPTH_MAX || self.files_read > FILES_MAX {
                return Err(error(format!(
                    "Includes may nest {INCLUDE_DEPTH_MAX} files deep, and read {FILES_MAX} in all"
                )));
            }
            self.open_files.push(identity);
            self.read_text(&text, &shown)?;
            self.open_files.pop();
        }
        Ok(())
    }

    pub(super) fn read_text(&mut self, text: &[u8], source: &str) -> Result<(), ConfigError> {
        let layer = match (self.include_depth, self.open_files.len()) {
            (0, 0) => Layer::Arguments,
            (0, _) => Layer::File,
            _ => Layer::Included,
        };
        for (index, text) in lines_of(text).enumerate() {
            let mut line = SourceLine {
                source: source.to_owned(),
                number: index + 1,
                text: String::from_utf8_lossy(text.trim_ascii()).into_owned(),
                layer,
                arguments: Vec::new(),
            };
            line.arguments = words_of_line(text).map_err(|reason| line.error(reason))?;
            if !line.arguments.is_empty() {
                let name = line.arguments.remove(0);
                self.read_line(&String::from_utf8_lossy(&name), line)?;
            }
        }
        Ok(())
    }

    fn read_line(&mut self, name: &str, line: SourceLine) -> Result<(), ConfigError> {
        if let Some(directive) = Directive::find(name.as_bytes()) {
            return self.set(directive, &line.arguments).map_err(|reason| line.error(reason));
        }
        let origin = &mut self.config.origin;
        match (name, &line.arguments[..]) {
            ("include", [path]) => {
                let path = PathBuf::from_word(path).map_err(|reason| line.error(reason))?;
                if line.layer != Layer::Included {
                    origin.dirs_at_includes.push(self.config.dir.clone());
                }
                self.include_depth += 1;
                self.read_files(&path, &|reason| line.error(reason))?;
                self.include_depth -= 1;
            }
            ("rename-command", [_, _]) => origin.renamed_commands.push(line),
            ("user", [_, ..]) => origin.users.push(line),
            // This is what the flag `--sentinel` becomes.
            ("sentinel", []) => {}
            ("sentinel", _) if origin.sentinel_mode => origin.sentinel_lines.push(line),
            ("sentinel", _) => {
                return Err(line.error("sentinel directive while not in sentinel mode"));
            }
            (_, [_, ..]) if is_foreign(name) => origin.foreign.read(name, line),
            (_, [_]) if RETIRED.contains(&name) => {}
            _ => {
                return Err(line.error(match nearest_name(name) {
                    Some(nearest) => format!("{BAD_DIRECTIVE}. Did you mean '{nearest}'?"),
                    None => BAD_DIRECTIVE.to_owned(),
                }));
            }
        }
        Ok(())
    }

    fn set(&mut self, directive: &Directive, arguments: &[Vec<u8>]) -> Parsed {
        let words = match (directive.has(Flags::WORDS), arguments) {
            // A list may come as one quoted word, as in `--save "60 1"`.
            (true, [list]) if !list.is_empty() => {
                resp::split_line(list).map_err(|_| UNBALANCED_QUOTES)?
            }
            (true, _) | (false, [_]) => arguments.to_vec(),
            (false, [_, second, ..]) if second.starts_with(b"#") => {
                return Err(format!("{WRONG_ARGUMENT_COUNT}: a comment needs a line of its own"));
            }
            (false, _) => return Err(WRONG_ARGUMENT_COUNT.into()),
        };
        let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
        let earlier_points = self.config.save.clone();
        (directive.parse)(&mut self.config, &words)?;
        if directive.name() == "save" {
            if self.has_seen_save && !matches!(words[..], [b""]) {
                self.config.save.splice(0..0, earlier_points);
            }
            self.has_seen_save = true;
        }
        self.has_seen_dir |= directive.name() == "dir";
        if self.include_depth > 0 {
            self.config.origin.included.push(directive.name());
        }
        Ok(())
    }
}

/// The paths that `pattern` names from `start`, in order. Like a shell, it skips hidden files.
fn expand_wildcards(start: &Path, pattern: &Path) -> Vec<PathBuf> {
    let has_wildcard = |text: &[u8]| text.iter().any(|byte| b"*?[".contains(byte));
    let literal = start.join(pattern);
    if !has_wildcard(pattern.as_os_str().as_bytes()) || literal.exists() {
        return vec![literal];
    }
    let mut paths = vec![start.to_owned()];
    for part in pattern {
        let wanted = part.as_bytes();
        if !has_wildcard(wanted) {
            for path in &mut paths {
                path.push(part);
            }
            continue;
        }
        let entries = paths.iter().filter_map(|folder| folder.read_dir().ok()).flatten().flatten();
        let matching = entries.filter(|entry| {
            let name = entry.file_name();
            (wanted.starts_with(b".") || !name.as_bytes().starts_with(b"."))
                && object::glob::matches(wanted, name.as_bytes())
        });
        paths = matching.map(|entry| entry.path()).collect();
    }
    paths.retain(|path| path.is_file());
    paths.sort();
    paths
}

/// The valid name closest to a wrong one, unless none is close.
fn nearest_name(wrong: &str) -> Option<&'static str> {
    let names = DIRECTIVES.iter().flat_map(|directive| directive.names).chain(&STATEMENTS);
    let names = names.filter(|name| wrong.len() <= 2 * name.len() + 1);
    let by_distance = names.map(|name| (edit_distance(wrong.as_bytes(), name.as_bytes()), *name));
    let (distance, name) = by_distance.min_by_key(|(distance, _)| *distance)?;
    (1..=wrong.len().div_ceil(2)).contains(&distance).then_some(name)
}

/// How many bytes must be added, removed or replaced to turn `from` into `to`.
fn edit_distance(from: &[u8], to: &[u8]) -> usize {
    let mut row: Vec<usize> = (0..=to.len()).collect();
    for old in from {
        let mut diagonal = row[0];
        row[0] += 1;
        for (column, new) in to.iter().enumerate() {
            let replaced = diagonal + usize::from(old != new);
            diagonal = row[column + 1];
            row[column + 1] = replaced.min(diagonal + 1).min(row[column] + 1);
        }
    }
    row[to.len()]
}
