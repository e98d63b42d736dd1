//! Whether a user may make a request.

use command::{Access, Arg, Channels, CommandRef, Flags, KeyPermissions};

use crate::{Selector, User};

/// What a user was denied, in the order in which a request is checked.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denied {
    /// To log in.
    Login,
    /// To log in by the name in its TLS certificate.
    Certificate,
    /// To use a database.
    Database,
    /// To run a command.
    Command,
    /// To use a key.
    Key,
    /// To use a channel.
    Channel,
}

/// A refusal.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Denial {
    /// What kind of thing was refused.
    pub what: Denied,
    /// The name of the command, key or channel. For a database it is the number that the request
    /// gives, or else the name of the command.
    pub object: Vec<u8>,
    /// The name of the user.
    pub user: Vec<u8>,
}

/// The database in which a request is made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Selected {
    /// Its number.
    pub db: usize,
    /// How many databases the server has.
    pub count: usize,
}

/// How a client names channels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ChannelName<'a> {
    /// One channel.
    Exact(&'a [u8]),
    /// All that match a pattern.
    Pattern(&'a [u8]),
}

impl Denied {
    /// The reason that `ACL LOG` gives.
    pub fn name(self) -> &'static str {
        ["auth", "tls-cert", "database", "command", "key", "channel"][self as usize]
    }
}

impl Denial {
    /// What the denied client is told. It does not name the key, which a script may have chosen.
    pub fn message(&self) -> String {
        match self.what {
            Denied::Key | Denied::Channel => {
                format!("No permissions to access a {}", self.what.name())
            }
            Denied::Database => "No permissions to access database".into(),
            _ => self.full_message(),
        }
    }

    /// The message that names the object, for `ACL DRYRUN`.
    pub fn full_message(&self) -> String {
        let [user, object] = [&self.user, &self.object].map(|text| String::from_utf8_lossy(text));
        if self.what == Denied::Database {
            return format!("User {user} has no permissions to access database {object}");
        }
        let verb = if self.what == Denied::Command { "run" } else { "access" };
        format!("User {user} has no permissions to {verb} the '{object}' {}", self.what.name())
    }
}

/// The channels that a request would publish or subscribe to, from its second argument on.
fn channels<'a>(command: CommandRef, args: &[Arg<'a>]) -> impl Iterator<Item = ChannelName<'a>> {
    let names = match command.channels {
        Channels::First => &args[1..2],
        Channels::All | Channels::AllPatterns => &args[1..],
        _ => &[],
    };
    names.iter().map(move |name| match command.channels {
        Channels::AllPatterns => ChannelName::Pattern(name.bytes),
        _ => ChannelName::Exact(name.bytes),
    })
}

/// The argument that names a database which a selector does not allow, or 0 for one that none names.
fn denied_database(
    selector: &Selector,
    selected: Selected,
    command: CommandRef,
    args: &[Arg<'_>],
) -> Option<usize> {
    let is_denied = |db: usize| !selector.allows_database(db);
    // A number that is no database's is left for the command to refuse.
    let named = command.database_positions(args).find(|&at| {
        let db = args[at].to_integer().and_then(|number| usize::try_from(number).ok());
        db.is_some_and(|db| db < selected.count && is_denied(db))
    });
    let needs_another = match command.has(Flags::ALL_DATABASES) {
        true => (0..selected.count).any(is_denied),
        false => is_denied(selected.db) && command.uses_selected_database(),
    };
    named.or(needs_another.then_some(0))
}

/// What a selector does not allow of a request, and at which argument.
fn objection(
    selector: &Selector,
    selected: Selected,
    command: CommandRef,
    args: &[Arg<'_>],
) -> Option<(Denied, usize)> {
    if selector.limits_databases()
        && let Some(at) = denied_database(selector, selected, command, args)
    {
        return Some((Denied::Database, at));
    }
    objection_in_database(selector, command, args)
}

/// The same, for a selector that allows the databases.
pub(crate) fn objection_in_database(
    selector: &Selector,
    command: CommandRef,
    args: &[Arg<'_>],
) -> Option<(Denied, usize)> {
    if !selector.allows_command(command, args) && !command.has(Flags::NO_AUTH) {
        return Some((Denied::Command, 0));
    }
    if selector.limits_keys() {
        let mut keys = command.key_positions(args).into_iter();
        let is_denied = |&(at, access): &(usize, Access)| {
            !access.contains(Access::NOT_KEY) && !selector.allows_key(&args[at], access.into())
        };
        if let Some((at, _)) = keys.find(is_denied) {
            return Some((Denied::Key, at));
        }
    }
    let denied = channels(command, args).position(|name| !selector.allows_channel(name));
    denied.map(|at| (Denied::Channel, at + 1))
}

impl User {
    /// [`check_in`](Self::check_in), for a server that has only one database.
    pub fn check(&self, command: CommandRef, args: &[Arg<'_>]) -> Result<(), Denial> {
        self.check_in(Selected { db: 0, count: 1 }, command, args)
    }

    /// Checks a request, which has the command's arity. One selector must allow all of it. If none
    /// does, the denial is that of the selector which got furthest.
    pub fn check_in(
        &self,
        selected: Selected,
        command: CommandRef,
        args: &[Arg<'_>],
    ) -> Result<(), Denial> {
        let mut furthest = (Denied::Database, 0);
        for selector in self.selectors() {
            let Some(objection) = objection(selector, selected, command, args) else {
                return self.check_listing(selected.db, command);
            };
            furthest = furthest.max(objection);
        }
        let (what, at) = furthest;
        let object = if at == 0 { command.name.as_bytes() } else { args[at].bytes };
        Err(Denial { what, object: object.to_vec(), user: self.name().to_vec() })
    }

    fn check_listing(&self, db: usize, command: CommandRef) -> Result<(), Denial> {
        if command.has(Flags::LISTS_ALL_KEYS) && !self.sees_all_keys(db) {
            return Err(Denial {
                what: Denied::Key,
                object: b"*".into(),
                user: self.name().into(),
            });
        }
        Ok(())
    }

    /// Like [`check_in`](Self::check_in), for any arguments: with the wrong number of them, only the
    /// command is judged.
    pub fn allows(&self, selected: Selected, command: CommandRef, args: &[Arg<'_>]) -> bool {
        match command.accepts_count(args.len()) {
            true => self.check_in(selected, command, args).is_ok(),
            false => self.selectors().iter().any(|it| it.allows_command(command, args)),
        }
    }

    /// Whether it may keep a subscription.
    pub fn may_subscribe(&self, name: ChannelName<'_>) -> bool {
        self.selectors().iter().any(|selector| selector.allows_channel(name))
    }
}
