//! One set of commands, keys, channels and databases, and the rules that build it.

use std::collections::BTreeSet;
use std::num::IntErrorKind;

use command::{Access, Arg, Categories, CommandRef, is_foreign};
use indexmap::{IndexMap, IndexSet};
use object::glob;

use crate::{ChannelName, Grammar};

/// How many selectors a user may have besides its root. There is a limit because the two bytes `()`
/// make one, which has an entry for every command.
pub(crate) const SELECTORS_MAX: usize = 1000;

/// Why a rule was refused. It displays as Redis words it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
         have any effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does \
         not have any effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal \
         characters"
    )]
    BadHash,
    #[error("Allowing first-arg of a subcommand is not supported")]
    NestedFirstArgument,
    #[error("Unmatched parenthesis in acl selector")]
    UnclosedSelector,
    #[error("A user may have at most {SELECTORS_MAX} selectors")]
    TooManySelectors,
    #[error("The provided database ID is out of range")]
    DatabaseOutOfRange,
}

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub(crate) struct KeyRights: u8 {
        const READ = 1;
        const WRITE = 1 << 1;
    }
}

impl From<Access> for KeyRights {
    fn from(access: Access) -> Self {
        let mut rights = Self::empty();
        rights.set(Self::READ, access.contains(Access::ACCESS));
        rights
            .set(Self::WRITE, access.intersects(Access::INSERT | Access::UPDATE | Access::DELETE));
        rights
    }
}

#[derive(Debug, Clone)]
enum Permission {
    Denied,
    Allowed,
    /// Only with one of these first arguments, as in `+select|0`.
    WithFirst(Vec<Vec<u8>>),
}

/// One set of commands, keys, channels and databases that may be used together.
#[doc(alias("aclSelector", "ACLCheckAllPerm"))]
#[derive(Debug, Clone)]
pub struct Selector {
    /// By the index of the command.
    commands: Vec<Permission>,
    /// Whether `command_rules` start from `+@all` or from `-@all`.
    starts_from_all: bool,
    /// The rules as they were given, less those that a later one made void.
    command_rules: Vec<Vec<u8>>,
    /// `None` for all.
    keys: Option<IndexMap<Vec<u8>, KeyRights>>,
    channels: Option<IndexSet<Vec<u8>>>,
    databases: Option<BTreeSet<usize>>,
}

/// Rules are stored between spaces, so such a byte would change their meaning on the way back.
pub(crate) fn has_separator(text: &[u8]) -> bool {
    text.iter().any(|byte| matches!(byte, 0 | b' ' | b'\t'..=b'\r'))
}

/// One number of a `db=` rule. It need not be that of a database which this server has.
fn parse_database(text: &[u8]) -> Result<usize, RuleError> {
    match String::from_utf8_lossy(text).parse::<i32>().map_err(|error| *error.kind()) {
        Ok(number) => usize::try_from(number).or(Err(RuleError::DatabaseOutOfRange)),
        Err(IntErrorKind::PosOverflow | IntErrorKind::NegOverflow) => {
            Err(RuleError::DatabaseOutOfRange)
        }
        Err(_) => Err(RuleError::Syntax),
    }
}

impl Selector {
    /// One that allows no command and no key. It has all databases, since Redis's rules name none.
    pub(crate) fn new(grammar: Grammar<'_>) -> Self {
        Self {
            commands: vec![Permission::Denied; grammar.commands.all().len()],
            starts_from_all: false,
            command_rules: Vec::new(),
            keys: Some(IndexMap::new()),
            channels: (!grammar.all_channels).then(IndexSet::new),
            databases: None,
        }
    }

    pub(crate) fn apply(&mut self, rule: &[u8], grammar: Grammar<'_>) -> Result<(), RuleError> {
        match rule.to_ascii_lowercase().as_slice() {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(IndexMap::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(IndexSet::new()),
            b"allcommands" | b"+@all" => self.start_commands_from(true),
            b"nocommands" | b"-@all" => self.start_commands_from(false),
            b"alldbs" => self.databases = None,
            b"resetdbs" => self.databases = Some(BTreeSet::new()),
            // Unlike a pattern, a list takes the place of the one before.
            [b'd', b'b', b'=', list @ ..] => {
                let numbers = list.split(|&byte| byte == b',').map(parse_database);
                self.databases = Some(numbers.collect::<Result<_, _>>()?);
            }
            // Redis and Valkey store `%R~* %W~* ~a` as `~* ~a`.
            [b'~' | b'%', ..] if self.keys.is_none() && grammar.is_stored => {}
            [b'~' | b'%', ..] => self.add_keys(rule)?,
            [b'&', ..] => self.add_channels(&rule[1..])?,
            lowered @ [b'+' | b'-', ..] => self.change_commands(lowered, grammar)?,
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn start_commands_from(&mut self, all: bool) {
        self.commands.fill(if all { Permission::Allowed } else { Permission::Denied });
        (self.starts_from_all, self.command_rules) = (all, Vec::new());
    }

    /// `~pattern`, or `%R~pattern` and the like.
    fn add_keys(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        let patterns = self.keys.as_mut().ok_or(RuleError::AfterAllKeys)?;
        let tilde = rule.iter().position(|&byte| byte == b'~').unwrap_or(rule.len());
        let (prefix, pattern) = (&rule[..tilde], rule.get(tilde + 1..).unwrap_or_default());
        let mut rights = if prefix.is_empty() { KeyRights::all() } else { KeyRights::empty() };
        for letter in prefix.iter().skip(1) {
            rights |= match letter {
                b'R' | b'r' => KeyRights::READ,
                b'W' | b'w' => KeyRights::WRITE,
                _ => return Err(RuleError::Syntax),
            };
        }
        if rights.is_empty() || has_separator(pattern) {
            return Err(RuleError::Syntax);
        }
        *patterns.entry(pattern.to_vec()).or_insert(rights) |= rights;
        Ok(())
    }

    fn add_channels(&mut self, pattern: &[u8]) -> Result<(), RuleError> {
        let patterns = self.channels.as_mut().ok_or(RuleError::AfterAllChannels)?;
        if has_separator(pattern) {
            return Err(RuleError::Syntax);
        }
        patterns.insert(pattern.to_vec());
        Ok(())
    }

    /// `rule` is a sign and a category, a command, a subcommand or a command's first argument.
    fn change_commands(&mut self, rule: &[u8], grammar: Grammar<'_>) -> Result<(), RuleError> {
        let (allows, name, table) = (rule[0] == b'+', &rule[1..], grammar.commands);
        let permission = if allows { Permission::Allowed } else { Permission::Denied };
        if let Some(category) = name.strip_prefix(b"@").and_then(Categories::named) {
            for command in table.all().iter().filter(|it| it.all_categories().contains(category)) {
                self.commands[command.index()] = permission.clone();
            }
        } else if let Some(command) = table.get_by_own_name(name) {
            self.commands[command.indexes()].fill(permission);
        } else if !is_foreign(name) {
            let bar = name.iter().rposition(|&byte| byte == b'|').filter(|_| allows);
            let (command, first) = name.split_at(bar.ok_or(RuleError::UnknownName)?);
            let command = table.get_by_own_name(command).ok_or(RuleError::UnknownName)?;
            self.allow_first_argument(command, &first[1..])?;
        }
        let is_void = |old: &Vec<u8>| matches!(old[1..].strip_prefix(name), Some([] | [b'|', ..]));
        self.command_rules.retain(|old| !is_void(old));
        self.command_rules.push(rule.to_vec());
        Ok(())
    }

    fn allow_first_argument(&mut self, command: CommandRef, first: &[u8]) -> Result<(), RuleError> {
        if command.is_subcommand() {
            return Err(RuleError::NestedFirstArgument);
        } else if first.is_empty() || has_separator(first) {
            return Err(RuleError::Syntax);
        } else if command.has_subcommands() {
            return Err(RuleError::UnknownName);
        }
        match &mut self.commands[command.index()] {
            Permission::Allowed => {}
            Permission::WithFirst(allowed) => allowed.push(first.to_vec()),
            denied => *denied = Permission::WithFirst(vec![first.to_vec()]),
        }
        Ok(())
    }

    pub(crate) fn allows_everything(&self) -> bool {
        self.starts_from_all
            && self.command_rules.is_empty()
            && self.keys.is_none()
            && self.channels.is_none()
            && self.databases.is_none()
    }

    pub(crate) fn allows_command(&self, command: CommandRef, args: &[Arg<'_>]) -> bool {
        match &self.commands[command.index()] {
            Permission::Denied => false,
            Permission::Allowed => true,
            Permission::WithFirst(allowed) => args
                .get(1)
                .is_some_and(|first| allowed.iter().any(|word| word.eq_ignore_ascii_case(first))),
        }
    }

    pub(crate) fn limits_databases(&self) -> bool {
        self.databases.is_some()
    }

    pub(crate) fn allows_database(&self, db: usize) -> bool {
        self.databases.as_ref().is_none_or(|numbers| numbers.contains(&db))
    }

    pub(crate) fn limits_keys(&self) -> bool {
        self.keys.is_some()
    }

    pub(crate) fn allows_key(&self, key: &[u8], needed: KeyRights) -> bool {
        let grants = |(pattern, rights): (&Vec<u8>, &KeyRights)| {
            rights.contains(needed) && glob::matches(pattern, key)
        };
        self.keys.as_ref().is_none_or(|patterns| patterns.iter().any(grants))
    }

    pub(crate) fn covers_all_keys(&self) -> bool {
        self.keys
            .as_ref()
            .is_none_or(|patterns| patterns.iter().any(|(pattern, _)| pattern == b"*"))
    }

    pub(crate) fn allows_reading_any_key(&self) -> bool {
        let grants = |(pattern, rights): (&Vec<u8>, &KeyRights)| {
            rights.contains(KeyRights::READ) && pattern == b"*"
        };
        self.keys.as_ref().is_none_or(|patterns| patterns.iter().any(grants))
    }

    /// A client's pattern must be one of ours to the letter: it could match more than ours does.
    pub(crate) fn allows_channel(&self, name: ChannelName<'_>) -> bool {
        let grants = |pattern: &Vec<u8>| match name {
            ChannelName::Pattern(name) => pattern == name,
            ChannelName::Exact(name) => glob::matches(pattern, name),
        };
        self.channels.as_ref().is_none_or(|patterns| patterns.iter().any(grants))
    }

    /// The rules that give its commands.
    pub fn command_rules(&self) -> Vec<Vec<u8>> {
        let start = if self.starts_from_all { b"+@all" } else { b"-@all" };
        [start.to_vec()].into_iter().chain(self.command_rules.iter().cloned()).collect()
    }

    /// The rules that give its keys.
    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let Some(patterns) = &self.keys else { return vec![b"~*".to_vec()] };
        let rule = |(pattern, rights): (&Vec<u8>, &KeyRights)| {
            let prefix = match *rights {
                KeyRights::READ => "%R~",
                KeyRights::WRITE => "%W~",
                // `~*` means `allkeys`, after which no pattern is read.
                _ if pattern == b"*" && patterns.len() > 1 => "%RW~",
                _ => "~",
            };
            [prefix.as_bytes(), &pattern[..]].concat()
        };
        patterns.iter().map(rule).collect()
    }

    /// The rules that give its channels.
    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        let Some(patterns) = &self.channels else { return vec![b"&*".to_vec()] };
        patterns.iter().map(|pattern| [b"&", &pattern[..]].concat()).collect()
    }

    /// The rule that gives its databases, unless it has none.
    pub fn database_rule(&self) -> Option<Vec<u8>> {
        let Some(numbers) = &self.databases else { return Some(b"alldbs".to_vec()) };
        let numbers: Vec<_> = numbers.iter().map(usize::to_string).collect();
        (!numbers.is_empty()).then(|| format!("db={}", numbers.join(",")).into())
    }

    /// Rules that build this selector, whatever `acl-pubsub-default` says. `alldbs` is left out, since
    /// Redis would refuse it.
    pub(crate) fn rules(&self) -> Vec<Vec<u8>> {
        let reset = self.channels.iter().map(|_| b"resetchannels".to_vec()).collect();
        let limit = |_| self.database_rule().unwrap_or(b"resetdbs".to_vec());
        let databases = self.databases.iter().map(limit).collect();
        [self.key_rules(), reset, self.channel_rules(), databases, self.command_rules()].concat()
    }
}
