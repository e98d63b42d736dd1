//! The manifest: the small text file that says which files make up the AOF, and in what order.

use std::fmt;

const LINE_LEN_MAX: usize = 1024;
const TOO_LONG: &str = "The AOF manifest file contains too long line";
const INVALID: &str = "Invalid AOF manifest file format";

/// One file that the manifest names.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Part {
    pub(crate) name: String,
    pub(crate) sequence: u64,
}

/// The files of an AOF: at most one base, and the increments to replay on top of it.
#[doc(alias = "aofManifest")]
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Manifest {
    pub(crate) base: Option<Part>,
    /// Files that a rewrite has replaced and that wait to be deleted, newest first.
    pub(crate) history: Vec<Part>,
    pub(crate) increments: Vec<Part>,
}

/// A manifest that cannot be understood.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {reason}")]
pub struct ManifestError {
    line: usize,
    reason: &'static str,
}

impl ManifestError {
    /// The number of the faulty line, counted from 1.
    pub fn line(&self) -> usize {
        self.line
    }
}

impl Manifest {
    /// Reads lines such as `file appendonly.aof.1.base.rdb seq 1 type b`.
    ///
    /// # Errors
    /// If a line is malformed or contradicts an earlier one, or no line names a file.
    pub fn parse(text: &[u8]) -> Result<Self, ManifestError> {
        let mut manifest = Self::default();
        for (index, line) in text.split_inclusive(|&byte| byte == b'\n').enumerate() {
            if !line.starts_with(b"#") {
                let added = manifest.add_line(line);
                added.map_err(|reason| ManifestError { line: index + 1, reason })?;
            }
        }
        if manifest == Self::default() {
            return Err(ManifestError { line: 1, reason: "Found an empty AOF manifest" });
        }
        Ok(manifest)
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        if line.len() > LINE_LEN_MAX {
            return Err(TOO_LONG);
        }
        let words = resp::split_line(line).map_err(|_| INVALID)?;
        let (pairs, []) = words.as_chunks() else { return Err(INVALID) };
        // Keys that we do not know are for later versions, and are passed over.
        let value = |key: &str| {
            let pair = pairs.iter().find(|[name, _]| name.eq_ignore_ascii_case(key.as_bytes()));
            pair.and_then(|[_, value]| std::str::from_utf8(value).ok()).ok_or(INVALID)
        };
        let name = value("file")?.to_owned();
        if name.contains(['/', '\\']) {
            return Err("File can't be a path, just a filename");
        }
        let sequence = value("seq")?.parse::<i64>().ok().filter(|&sequence| sequence > 0);
        let part = Part { name, sequence: sequence.ok_or(INVALID)? as u64 };
        // Quoting makes a name longer, and what is accepted is going to be written and read again.
        if part.line('i').len() > LINE_LEN_MAX {
            return Err(TOO_LONG);
        }
        match value("type")? {
            "b" if self.base.is_some() => return Err("Found duplicate base file information"),
            "b" => self.base = Some(part),
            "h" => self.history.push(part),
            "i" if self.increments.last().is_some_and(|last| last.sequence >= part.sequence) => {
                return Err("Found a non-monotonic sequence number");
            }
            "i" => self.increments.push(part),
            _ => return Err("Unknown AOF file type"),
        }
        Ok(())
    }

    /// The name of the base file.
    pub fn base(&self) -> Option<&str> {
        self.base.as_ref().map(|part| &part.name[..])
    }

    /// The names of the increments, oldest first.
    pub fn increments(&self) -> impl Iterator<Item = &str> {
        self.increments.iter().map(|part| &part.name[..])
    }

    /// The names of all the files to load, in order.
    pub fn files(&self) -> impl Iterator<Item = &str> {
        self.base().into_iter().chain(self.increments())
    }

    /// Whether the files of an AOF called `name` could be listed and read back, however many
    /// follow.
    pub(crate) fn can_list_files_of(name: &str) -> bool {
        let sequence = i64::MAX as u64;
        let last = Part { name: format!("{name}.{sequence}.base.rdb"), sequence };
        Self::parse(last.line('b').as_bytes()).is_ok()
    }

    pub(crate) fn next_increment(&self, prefix: &str) -> Part {
        self.next_part(self.increments.last(), prefix, "incr.aof")
    }

    /// The next file after `latest`, under a name that no file of this manifest has.
    pub(crate) fn next_part(&self, latest: Option<&Part>, prefix: &str, suffix: &str) -> Part {
        let mut sequence = latest.map_or(0, |part| part.sequence);
        loop {
            sequence += 1;
            let name = format!("{prefix}.{sequence}.{suffix}");
            let in_history = self.history.iter().any(|part| part.name == name);
            if !in_history && self.files().all(|other| other != name) {
                return Part { name, sequence };
            }
        }
    }
}

impl Part {
    fn line(&self, kind: char) -> String {
        let mut word = Vec::new();
        resp::push_word(&mut word, self.name.as_bytes());
        format!("file {} seq {} type {kind}\n", String::from_utf8_lossy(&word), self.sequence)
    }
}

impl fmt::Display for Manifest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kinds = [(self.base.as_slice(), 'b'), (&self.history, 'h'), (&self.increments, 'i')];
        for (parts, kind) in kinds {
            parts.iter().try_for_each(|part| out.write_str(&part.line(kind)))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn faults_are_named_with_their_line() {
        for (text, error) in [
            ("", "line 1: Found an empty AOF manifest"),
            ("file a seq 1 type i\n\n", "line 2: Invalid AOF manifest file format"),
            ("file a seq 1 type i x\n", "line 1: Invalid AOF manifest file format"),
            ("file ../a seq 1 type i\n", "line 1: File can't be a path, just a filename"),
            ("# note\nfile a seq 1 type x\n", "line 2: Unknown AOF file type"),
            (
                "file a seq 2 type i\nfile b seq 2 type i",
                "line 2: Found a non-monotonic sequence number",
            ),
        ] {
            assert_eq!(Manifest::parse(text.as_bytes()).unwrap_err().to_string(), error);
        }
    }

    #[test]
    fn a_name_that_could_not_be_written_back_is_refused() {
        let parse =
            |len| Manifest::parse(format!("file {} seq 1 type i", "\x01".repeat(len)).as_bytes());
        assert_eq!(Manifest::parse(parse(250).unwrap().to_string().as_bytes()), parse(250));
        assert_eq!(parse(255).unwrap_err().reason, TOO_LONG);
    }

    #[test]
    fn unknown_keys_are_passed_over() {
        let manifest = Manifest::parse(b"file a seq 3 type i startoffset 7\r\n").unwrap();
        assert_eq!(manifest.to_string(), "file a seq 3 type i\n");
    }

    proptest! {
        #[test]
        fn any_name_round_trips(name in "[^/\\\\]{1,20}") {
            let manifest = Manifest { base: Some(Part { name, sequence: 1 }), ..Manifest::default() };
            prop_assert_eq!(Manifest::parse(manifest.to_string().as_bytes()), Ok(manifest));
        }
    }
}
