//! Users as the lines of a configuration or of an ACL file.

use std::collections::BTreeMap;

use crate::{Grammar, User, Users};

/// The users that one file declares, each at most once.
#[derive(Debug, Default)]
pub struct Declarations(BTreeMap<Vec<u8>, User>);

impl Declarations {
    /// Reads the lines of an ACL file. An error names every line that is wrong, after `file_name`, and
    /// quotes nothing that could be a password.
    pub fn from_lines<'a>(
        lines: impl IntoIterator<Item = &'a [u8]>,
        file_name: &str,
        grammar: Grammar<'_>,
    ) -> Result<Self, String> {
        let (mut users, mut errors) = (Self::default(), String::new());
        for (number, line) in (1..).zip(lines) {
            if let Err(error) = users.read_line(line, grammar) {
                errors += &format!("{file_name}:{number}: {}. ", error.trim_end_matches('.'));
            }
        }
        if errors.is_empty() {
            return Ok(users);
        }
        Err(errors
            + "WARNING: ACL errors detected, no change to the previously active ACL rules was performed")
    }

    fn read_line(&mut self, line: &[u8], grammar: Grammar<'_>) -> Result<(), String> {
        let mut words: Vec<_> = line.split(u8::is_ascii_whitespace).collect();
        words.retain(|word| !word.is_empty());
        match &words[..] {
            [] | [[b'#', ..], ..] => Ok(()),
            _ if line.contains(&0) => {
                Err("holds a zero byte; if the file is UTF-16, save it as UTF-8".into())
            }
            [keyword, rest @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                self.declare(rest, grammar)
            }
            _ => Err("should start with user keyword followed by the username".into()),
        }
    }

    /// Adds the user that the words after `user` declare: its name, and its rules.
    pub fn declare(
        &mut self,
        words: &[impl AsRef<[u8]>],
        grammar: Grammar<'_>,
    ) -> Result<(), String> {
        let (name, rules) = words.split_first().ok_or("a user needs a name")?;
        let (shown, grammar) =
            (name.as_ref().escape_ascii(), Grammar { is_stored: true, ..grammar });
        let user = User::new(name.as_ref(), grammar)
            .ok_or_else(|| format!("username '{shown}' contains invalid characters"))?
            .with_rules(rules, grammar)
            .map_err(|bad| bad.without_secrets().message("user declaration"))?;
        match self.0.insert(user.name().to_vec(), user) {
            Some(_) => {
                Err(format!("Duplicate user '{shown}' found. A user can only be defined once"))
            }
            None => Ok(()),
        }
    }

    /// Whether it has a user with this name.
    pub fn contains(&self, name: &[u8]) -> bool {
        self.0.contains_key(name)
    }

    /// The users, in the order of their names.
    pub fn into_users(self) -> impl Iterator<Item = User> {
        self.0.into_values()
    }
}

impl Users {
    /// The text of an ACL file that declares them all.
    pub fn to_file(&self) -> Vec<u8> {
        let mut text = Vec::new();
        for user in self.iter() {
            text.extend(user.declaration().join(&b' '));
            text.push(b'\n');
        }
        text
    }
}
