//! A user, from its rules and back.

use command::CommandTable;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::selector::{RuleError, SELECTORS_MAX, has_separator};
use crate::{DEFAULT_USER, Selector};

/// A password's SHA-256, in lower-case hexadecimal.
pub(crate) type PasswordHash = [u8; 64];

pub(crate) fn hash_password(password: &[u8]) -> PasswordHash {
    let digest = Sha256::digest(password);
    std::array::from_fn(|at| {
        b"0123456789abcdef"[usize::from(digest[at / 2] >> (4 - at % 2 * 4) & 15)]
    })
}

/// What the meaning of a rule depends on.
#[derive(Debug, Clone, Copy)]
pub struct Grammar<'a> {
    pub(crate) commands: &'a CommandTable,
    /// A new selector starts with all channels.
    pub(crate) all_channels: bool,
    /// The rules come from a file, which a server may have written.
    pub(crate) is_stored: bool,
}

impl<'a> Grammar<'a> {
    /// For rules that name the commands of this table. A user is checked only against requests for
    /// that same table.
    pub fn new(commands: &'a CommandTable) -> Self {
        Self { commands, all_channels: false, is_stored: false }
    }

    /// Says whether a new selector starts with all channels (`acl-pubsub-default`).
    pub fn with_all_channels(self, all_channels: bool) -> Self {
        Self { all_channels, ..self }
    }
}

/// A rule that was refused, and why.
#[derive(Debug)]
pub struct BadRule {
    rule: String,
    pub(crate) error: RuleError,
}

impl BadRule {
    /// The message, in which `place` says what the rule was a part of.
    pub fn message(&self, place: &str) -> String {
        match (&self.rule, self.error) {
            (rule, error @ RuleError::UnclosedSelector) => format!("{error} starting at '{rule}'."),
            (rule, error) => format!("Error in {place} '{rule}': {error}"),
        }
    }

    /// Keeps what may be a mistyped password out of a message that goes to the log.
    pub(crate) fn without_secrets(mut self) -> Self {
        if !matches!(self.error, RuleError::UnknownName | RuleError::UnclosedSelector) {
            self.rule = self.rule.chars().take(1).chain("...".chars()).collect();
        }
        self
    }
}

/// A name, its passwords, and what it may do.
#[derive(Debug, Clone)]
pub struct User {
    name: Vec<u8>,
    is_enabled: bool,
    takes_any_password: bool,
    /// Kept only to be shown: every payload is checked in depth.
    skips_sanitizing: bool,
    passwords: Vec<PasswordHash>,
    /// The first is the root, which rules outside parentheses change.
    selectors: Vec<Selector>,
    is_unrestricted: bool,
    has_database_rules: bool,
}

/// Joins the words of each `( ... )` into one rule.
fn joined_selectors(words: &[impl AsRef<[u8]>]) -> Result<Vec<Vec<u8>>, BadRule> {
    let (mut rules, mut words) = (Vec::new(), words.iter().map(AsRef::as_ref));
    while let Some(first) = words.next() {
        let mut rule = first.to_vec();
        while rule.starts_with(b"(") && !rule.ends_with(b")") {
            let Some(next) = words.next() else {
                let rule = String::from_utf8_lossy(first).into_owned();
                return Err(BadRule { rule, error: RuleError::UnclosedSelector });
            };
            rule.extend([b" ", next].concat());
        }
        rules.push(rule);
    }
    Ok(rules)
}

impl User {
    /// One that is off and may do nothing, or `None` if the name could not be stored.
    pub fn new(name: &[u8], grammar: Grammar<'_>) -> Option<Self> {
        (!name.is_empty() && !has_separator(name)).then(|| Self::powerless(name, grammar))
    }

    fn powerless(name: &[u8], grammar: Grammar<'_>) -> Self {
        Self {
            name: name.to_vec(),
            is_enabled: false,
            takes_any_password: false,
            skips_sanitizing: false,
            passwords: Vec::new(),
            selectors: vec![Selector::new(grammar)],
            is_unrestricted: false,
            has_database_rules: false,
        }
    }

    /// The default user as it is until somebody says otherwise.
    pub fn open_default(grammar: Grammar<'_>) -> Self {
        let user = Self::powerless(DEFAULT_USER, grammar);
        user.with_rules(&["on", "nopass", "~*", "&*", "+@all"], grammar)
            .expect("the rules are valid")
    }

    /// This user after these rules, as `ACL SETUSER` takes them.
    pub fn with_rules(
        mut self,
        words: &[impl AsRef<[u8]>],
        grammar: Grammar<'_>,
    ) -> Result<Self, BadRule> {
        for rule in joined_selectors(words)? {
            self.apply(&rule, grammar)
                .map_err(|error| BadRule { rule: String::from_utf8_lossy(&rule).into(), error })?;
        }
        self.is_unrestricted = self.selectors.iter().any(Selector::allows_everything);
        self.has_database_rules = self.selectors.iter().any(Selector::limits_databases);
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8], grammar: Grammar<'_>) -> Result<(), RuleError> {
        match rule.to_ascii_lowercase().as_slice() {
            b"" => {}
            b"on" => self.is_enabled = true,
            b"off" => self.is_enabled = false,
            b"sanitize-payload" => self.skips_sanitizing = false,
            b"skip-sanitize-payload" => self.skips_sanitizing = true,
            b"nopass" => (self.takes_any_password, self.passwords) = (true, Vec::new()),
            b"resetpass" => (self.takes_any_password, self.passwords) = (false, Vec::new()),
            b"clearselectors" => self.selectors.truncate(1),
            b"reset" => *self = Self::powerless(&self.name, grammar),
            [b'>', ..] => self.add_password(hash_password(&rule[1..])),
            [b'#', ..] => self.add_password(parse_hash(&rule[1..])?),
            [b'<', ..] => self.remove_password(hash_password(&rule[1..]))?,
            [b'!', ..] => self.remove_password(parse_hash(&rule[1..])?)?,
            [b'(', .., b')'] if self.selectors.len() > SELECTORS_MAX => {
                return Err(RuleError::TooManySelectors);
            }
            [b'(', .., b')'] => {
                let mut selector = Selector::new(grammar);
                for inner in rule[1..rule.len() - 1].split(|&byte| byte == b' ') {
                    match inner {
                        [] => {}
                        // Read back from a file, it would end the selector there.
                        [.., b')'] => return Err(RuleError::Syntax),
                        _ => selector.apply(inner, grammar)?,
                    }
                }
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(rule, grammar)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: PasswordHash) {
        self.takes_any_password = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: PasswordHash) -> Result<(), RuleError> {
        let position = self.passwords.iter().position(|other| *other == hash);
        self.passwords.remove(position.ok_or(RuleError::NoSuchPassword)?);
        Ok(())
    }

    /// This user with one password in place of all that it had, or with `nopass` (`requirepass`).
    pub fn with_only_password(mut self, password: Option<&[u8]>) -> Self {
        self.takes_any_password = password.is_none();
        self.passwords = password.map(hash_password).into_iter().collect();
        self
    }

    /// Takes the same time whichever password matches, and however nearly.
    pub(crate) fn admits(&self, hash: &PasswordHash) -> bool {
        let matches =
            self.passwords.iter().fold(0.into(), |any: subtle::Choice, own| any | own.ct_eq(hash));
        self.is_enabled && (self.takes_any_password || matches.into())
    }

    /// Its name.
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub(crate) fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    pub(crate) fn takes_any_password(&self) -> bool {
        self.takes_any_password
    }

    /// Whether it may do anything, so that no request needs a check.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.is_unrestricted
    }

    /// Whether any of its selectors is limited to some databases.
    #[inline]
    pub fn has_database_rules(&self) -> bool {
        self.has_database_rules
    }

    /// The SHA-256 of each password, in hexadecimal.
    pub fn passwords(&self) -> &[PasswordHash] {
        &self.passwords
    }

    /// The root, then the others.
    pub fn selectors(&self) -> &[Selector] {
        &self.selectors
    }

    /// The flags that `ACL GETUSER` shows.
    pub fn flags(&self) -> Vec<&'static str> {
        let state = if self.is_enabled { "on" } else { "off" };
        let sanitizing =
            if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" };
        if self.takes_any_password {
            vec![state, "nopass", sanitizing]
        } else {
            vec![state, sanitizing]
        }
    }

    /// The words of the line that declares this user.
    pub fn declaration(&self) -> Vec<Vec<u8>> {
        let mut words = vec![b"user".to_vec(), self.name.clone()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.passwords.iter().map(|hash| [b"#", &hash[..]].concat()));
        words.extend(self.selectors[0].rules());
        for selector in &self.selectors[1..] {
            let (first, rules) = (words.len(), selector.rules());
            let last = first + rules.len() - 1;
            words.extend(rules);
            words[first].insert(0, b'(');
            words[last].push(b')');
        }
        words
    }
}

fn parse_hash(text: &[u8]) -> Result<PasswordHash, RuleError> {
    let is_hex = text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    text.try_into().ok().filter(|_| is_hex).ok_or(RuleError::BadHash)
}
