//! Whether a user may make a request.

use super::{Selector, User};
use crate::clients::{ClientId, Topic};
use crate::server::Server;
use command::{Access, Arg, Channels, CommandRef, Flags, KeyPermissions};

/// In the order in which a request is checked.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Denied {
    Login,
    Command,
    Key,
    Channel,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Denial {
    pub(crate) what: Denied,
    /// The name of the command, key or channel.
    pub(crate) object: Vec<u8>,
    pub(crate) user: Vec<u8>,
}

impl Denied {
    pub(crate) fn name(self) -> &'static str {
        ["auth", "command", "key", "channel"][self as usize]
    }
}

impl Denial {
    /// What the denied client is told. It does not name the key, which a script may have chosen.
    pub(crate) fn message(&self) -> String {
        match self.what {
            Denied::Key | Denied::Channel => {
                format!("No permissions to access a {}", self.what.name())
            }
            _ => self.full_message(),
        }
    }

    pub(crate) fn full_message(&self) -> String {
        let [user, object] = [&self.user, &self.object].map(|text| String::from_utf8_lossy(text));
        let verb = if self.what == Denied::Command { "run" } else { "access" };
        format!("User {user} has no permissions to {verb} the '{object}' {}", self.what.name())
    }
}

/// The channels that a request would publish or listen to.
fn channels<'a, 'b>(command: CommandRef, args: &'a [Arg<'b>]) -> (Topic, &'a [Arg<'b>]) {
    match command.channels {
        Channels::First => (Topic::Channel, &args[1..2]),
        Channels::All => (Topic::Channel, &args[1..]),
        Channels::AllPatterns => (Topic::Pattern, &args[1..]),
        _ => (Topic::Channel, &[]),
    }
}

/// What a selector does not allow of a request, and at which argument.
pub(super) fn objection(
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
    let (topic, names) = channels(command, args);
    let denied = names.iter().position(|name| !selector.allows_channel(topic, name));
    denied.map(|at| (Denied::Channel, at + 1))
}

impl User {
    /// `args` has the command's arity. A denial is that of the selector which got furthest.
    pub(crate) fn check(&self, command: CommandRef, args: &[Arg<'_>]) -> Result<(), Denial> {
        let mut furthest = (Denied::Command, 0);
        for selector in self.selectors() {
            let Some(objection) = objection(selector, command, args) else {
                return self.check_listing(command);
            };
            furthest = furthest.max(objection);
        }
        let (what, at) = furthest;
        let object = if what == Denied::Command { command.name.as_bytes() } else { args[at].bytes };
        Err(Denial { what, object: object.to_vec(), user: self.name().to_vec() })
    }

    fn check_listing(&self, command: CommandRef) -> Result<(), Denial> {
        if command.has(Flags::LISTS_ALL_KEYS) && !self.sees_all_keys() {
            return Err(Denial {
                what: Denied::Key,
                object: b"*".into(),
                user: self.name().into(),
            });
        }
        Ok(())
    }

    /// Like `check`, for any arguments: with the wrong number of them, only the command is judged.
    pub(crate) fn allows(&self, command: CommandRef, args: &[Arg<'_>]) -> bool {
        match command.accepts_count(args.len()) {
            true => self.check(command, args).is_ok(),
            false => self.selectors().iter().any(|it| it.allows_command(command, args)),
        }
    }

    pub(super) fn may_listen(&self, topic: Topic, name: &[u8]) -> bool {
        self.selectors().iter().any(|selector| selector.allows_channel(topic, name))
    }
}

impl Server {
    /// Checks a request of a client or of its script, and logs a denial. A client without a user,
    /// as the primary is, may do anything.
    #[inline]
    pub(crate) fn check_acl(
        &mut self,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
    ) -> Result<(), Denial> {
        match &self.clients[self.origin_of(id)].user {
            Some(user) if !user.is_unrestricted() => {
                user.check(command, args).inspect_err(|denial| self.log_denial(id, denial))
            }
            _ => Ok(()),
        }
    }
}
