//! All the users of one server, and logging in.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::user::hash_password;
use crate::{Grammar, User};

/// The user that a new connection has.
pub const DEFAULT_USER: &[u8] = b"default";

/// The users, by name. A user never changes: [`set`](Self::set) puts a new one in its place, which
/// the caller must hand to the clients of the old one.
#[derive(Debug)]
pub struct Users {
    by_name: BTreeMap<Vec<u8>, Arc<User>>,
    /// This follows from the default user. It is kept here because every request asks.
    requires_login: bool,
}

impl Users {
    /// Only the default user, who may do anything without a password.
    pub fn new(grammar: Grammar<'_>) -> Self {
        let mut users = Self { by_name: BTreeMap::new(), requires_login: false };
        users.set(User::open_default(grammar));
        users
    }

    /// The user with this name.
    pub fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.by_name.get(name)
    }

    /// The default user, who cannot be removed.
    pub fn default_user(&self) -> &Arc<User> {
        &self.by_name[DEFAULT_USER]
    }

    /// All of them, in the order of their names.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.by_name.values()
    }

    /// Adds a user, or replaces the one with its name.
    pub fn set(&mut self, user: User) -> Arc<User> {
        if user.name() == DEFAULT_USER {
            self.requires_login = !(user.is_enabled() && user.takes_any_password());
        }
        let user = Arc::new(user);
        self.by_name.insert(user.name().to_vec(), user.clone());
        user
    }

    /// Removes a user other than the default one. Returns whether it did.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        name != DEFAULT_USER && self.by_name.remove(name).is_some()
    }

    /// Whether a new connection must log in, because the default user is off or has a password.
    #[inline]
    pub fn requires_login(&self) -> bool {
        self.requires_login
    }

    /// Whether the default user is without `nopass`.
    pub fn default_has_password(&self) -> bool {
        !self.default_user().takes_any_password()
    }

    /// The user with this name, if it is on. This is for a client whose name something other than a
    /// password has proved, such as a certificate.
    pub fn log_in_without_password(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.get(name).filter(|user| user.is_enabled())
    }

    /// The user with this name, if it is on and takes this password.
    pub fn log_in(&self, name: &[u8], password: &[u8]) -> Option<&Arc<User>> {
        // The password is hashed first, so that the time does not tell whether the user exists.
        let hash = hash_password(password);
        self.get(name).filter(|user| user.admits(&hash))
    }
}
