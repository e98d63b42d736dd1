//! Who may log in, and what each may then do.
//!
//! A [`User`] has passwords and one or more selectors, each a set of commands, keys and channels;
//! a request must fit into one selector as a whole. In reading order: `selector.rs`, `user.rs`,
//! `checks.rs`, `visibility.rs`, `denials.rs`, `storage.rs`.

mod checks;
mod denials;
mod selector;
mod storage;
mod user;
mod visibility;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use checks::{Denial, Denied};
pub(crate) use denials::Denials;
pub(crate) use selector::Selector;
#[cfg(feature = "fuzzing")]
pub(crate) use storage::parse_file;
pub(crate) use user::{Grammar, User};

use crate::clients::{ClientFlags, ClientId, Topic};
use crate::server::Server;
use command::{Arg, CommandError, Outcome};
use config::AclPubsubDefault;

pub(crate) const DEFAULT_USER: &[u8] = b"default";

type Users = BTreeMap<Vec<u8>, Arc<User>>;

/// A user never changes: a new one takes its place, here and in each of its clients.
#[derive(Default)]
pub(crate) struct Acl {
    users: Users,
    /// The default user is off or has a password, so a new connection must log in.
    requires_login: bool,
    pub(crate) denials: Denials,
}

impl Acl {
    pub(crate) fn user(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.users.get(name)
    }

    /// In the order of their names.
    pub(crate) fn users(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.users.values()
    }

    #[inline]
    pub(crate) fn requires_login(&self) -> bool {
        self.requires_login
    }

    pub(crate) fn default_has_password(&self) -> bool {
        self.user(DEFAULT_USER).is_some_and(|user| !user.takes_any_password())
    }
}

impl Server {
    pub(crate) fn acl_grammar(&self) -> Grammar<'_> {
        let all_channels = self.config.acl_pubsub_default == AclPubsubDefault::AllChannels;
        Grammar { commands: &self.commands, all_channels, is_stored: false }
    }

    /// Adds a user or replaces one. Its clients that listen to what it may no longer are closed.
    pub(crate) fn set_user(&mut self, user: User) {
        let user = Arc::new(user);
        if user.name() == DEFAULT_USER {
            self.acl.requires_login = !(user.is_enabled() && user.takes_any_password());
        }
        for id in self.clients.matching(|client| client.user_name() == Some(user.name())) {
            let client = &mut self.clients[id];
            client.user = Some(user.clone());
            let may_listen = |topic| client.subscribed(topic).all(|it| user.may_listen(topic, it));
            if !Topic::ALL.into_iter().all(may_listen) {
                self.clients.dismiss(id, self.caller);
            }
        }
        self.acl.users.insert(user.name().to_vec(), user);
    }

    /// Removes a user and closes its clients. Returns whether there was one.
    pub(crate) fn remove_user(&mut self, name: &[u8]) -> bool {
        for id in self.clients.matching(|client| client.user_name() == Some(name)) {
            self.clients.dismiss(id, self.caller);
        }
        self.acl.users.remove(name).is_some()
    }

    /// Gives the default user the password of `requirepass`, or none.
    pub(crate) fn apply_requirepass(&mut self) {
        let existing = self.acl.user(DEFAULT_USER).map(|user| User::clone(user));
        let mut user = existing.unwrap_or_else(|| User::open_default(self.acl_grammar()));
        user.set_only_password(self.config.requirepass.as_deref());
        self.set_user(user);
    }

    /// Makes a client the default user's, logged in if that takes no password.
    pub(crate) fn log_out(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        client.user = self.acl.user(DEFAULT_USER).cloned();
        client.flags.set(ClientFlags::AUTHENTICATED, !self.acl.requires_login);
    }

    /// `command` is the name under which a failure is logged.
    pub(crate) fn log_in(
        &mut self,
        id: ClientId,
        command: &Arg<'_>,
        name: &[u8],
        password: &[u8],
    ) -> Outcome {
        // Hashed first, so that the time does not tell whether the user exists.
        let hash = user::hash_password(password);
        let Some(user) = self.acl.user(name).filter(|user| user.admits(&hash)).cloned() else {
            let denial =
                Denial { what: Denied::Login, object: command.to_vec(), user: name.to_vec() };
            self.log_denial(id, &denial);
            return Err(CommandError::new(
                "WRONGPASS invalid username-password pair or user is disabled.",
            ));
        };
        self.clients[id].user = Some(user);
        self.clients[id].flags.insert(ClientFlags::AUTHENTICATED);
        Ok(())
    }
}
