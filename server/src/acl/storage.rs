//! Users in the configuration, and in the ACL file.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use anyhow::anyhow;

use super::{Acl, DEFAULT_USER, Grammar, User};
use crate::server::Server;
use config::Layer;

type Declared = BTreeMap<Vec<u8>, User>;

/// Adds the user that the words after `user` declare.
fn declare(
    users: &mut Declared,
    words: &[impl AsRef<[u8]>],
    grammar: Grammar<'_>,
) -> Result<(), String> {
    let (name, rules) = words.split_first().ok_or("a user needs a name")?;
    let (shown, grammar) = (name.as_ref().escape_ascii(), Grammar { is_stored: true, ..grammar });
    let user = User::new(name.as_ref(), grammar)
        .ok_or_else(|| format!("username '{shown}' contains invalid characters"))?
        .with_rules(rules, grammar)
        .map_err(|bad| bad.without_secrets().message("user declaration"))?;
    match users.insert(user.name().to_vec(), user) {
        Some(_) => Err(format!("Duplicate user '{shown}' found. A user can only be defined once")),
        None => Ok(()),
    }
}

/// The users of an ACL file, or a message with every line that is wrong.
pub(crate) fn parse_file(
    text: &[u8],
    path: &Path,
    grammar: Grammar<'_>,
) -> Result<Declared, String> {
    let (mut users, mut errors) = (Declared::new(), String::new());
    for (number, line) in (1..).zip(config::lines_of(text)) {
        let mut words: Vec<_> = line.split(u8::is_ascii_whitespace).collect();
        words.retain(|word| !word.is_empty());
        let outcome = match &words[..] {
            [] | [[b'#', ..], ..] => Ok(()),
            _ if line.contains(&0) => {
                Err("holds a zero byte; if the file is UTF-16, save it as UTF-8".into())
            }
            [keyword, rest @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                declare(&mut users, rest, grammar)
            }
            _ => Err("should start with user keyword followed by the username".into()),
        };
        if let Err(error) = outcome {
            errors += &format!("{}:{number}: {}. ", path.display(), error.trim_end_matches('.'));
        }
    }
    if errors.is_empty() {
        return Ok(users);
    }
    Err(errors
        + "WARNING: ACL errors detected, no change to the previously active ACL rules was performed")
}

impl Acl {
    pub(crate) fn save(&self, path: &Path) -> io::Result<()> {
        let lines = self.users().map(|user| [user.declaration().join(&b' '), vec![b'\n']].concat());
        config::replace_file(
            path,
            &lines.flatten().collect::<Vec<_>>(),
            crate::sandbox::ownership(),
        )
    }
}

impl Server {
    pub(crate) fn load_users_at_start(&mut self) -> anyhow::Result<()> {
        self.apply_requirepass();
        let lines = &self.config.origin.users;
        if let Some(path) = self.config.aclfile.as_ref().map(|path| self.config.path(path)) {
            if let Some(line) = lines.first() {
                let reason =
                    "Users are declared both here and in an 'aclfile'. Keep them in one place";
                return Err(line.error(reason).into());
            }
            if self.config.requirepass.is_some() {
                self.log.warning("'requirepass' is ignored: with an 'aclfile', the default user's password comes from that file.");
            }
            return self.load_acl_file(&path).map_err(|errors| {
                anyhow!("Aborting Redis startup because of ACL errors: {errors}")
            });
        }
        // `CONFIG REWRITE` can change only the file itself, so that overrides what it includes.
        let mut users = Declared::new();
        for layer in [Layer::Included, Layer::File, Layer::Arguments] {
            let mut declared = Declared::new();
            for line in self.config.origin.users.iter().filter(|line| line.layer == layer) {
                declare(&mut declared, &line.arguments, self.acl_grammar())
                    .map_err(|reason| line.error(reason))?;
                if users.contains_key(&line.arguments[0]) {
                    let (place, name) = (line.place(), line.arguments[0].escape_ascii());
                    self.log.warning(format_args!(
                        "The user '{name}' is declared more than once. Using {place}."
                    ));
                }
            }
            if layer == Layer::Included {
                self.config.origin.included_users =
                    declared.values().map(User::declaration).collect();
            }
            users.extend(declared);
        }
        users.into_values().for_each(|user| self.set_user(user));
        Ok(())
    }

    /// The `user` lines of a rewritten configuration.
    pub(crate) fn user_statements(&self) -> Vec<Vec<Vec<u8>>> {
        if self.config.aclfile.is_some() {
            return Vec::new();
        }
        let mut statements: Vec<_> = self.acl.users().map(|user| user.declaration()).collect();
        // An included file would bring a deleted user back, with all its rights.
        for declaration in &self.config.origin.included_users {
            if self.acl.user(&declaration[1]).is_none() {
                statements.push(vec![b"user".into(), declaration[1].clone(), b"off".into()]);
            }
        }
        statements
    }

    /// Replaces all users, or if the file has a fault, none. As in Redis 7.2, the clients of all
    /// but the default user are closed.
    pub(crate) fn load_acl_file(&mut self, path: &Path) -> Result<(), String> {
        let text = config::read_file(path).map_err(|error| {
            format!("Error loading ACLs, opening file '{}': {error}", path.display())
        })?;
        let mut users = parse_file(&text, path, self.acl_grammar())?;
        users.entry(DEFAULT_USER.to_vec()).or_insert_with(|| {
            let path = path.display();
            self.log.warning(format_args!("{path} does not declare the default user, who may therefore do anything without a password."));
            User::open_default(self.acl_grammar())
        });
        let old: Vec<_> =
            self.acl.users.keys().filter(|&name| name != DEFAULT_USER).cloned().collect();
        old.iter().for_each(|name| _ = self.remove_user(name));
        users.into_values().for_each(|user| self.set_user(user));
        Ok(())
    }
}
