//! What a handler must know of its caller's rights, for the keys that a request does not name.

use crate::{Arg, CommandRef};

/// The rights of a user. The keys that a request names are checked before it runs, so a handler asks
/// only about the others.
pub trait KeyPermissions {
    /// Whether it may be shown the name of every key in the database `db`.
    fn sees_all_keys(&self, db: usize) -> bool;

    /// Whether it may be shown this name, as by `SCAN`.
    fn sees_key(&self, db: usize, key: &[u8]) -> bool;

    /// Whether this request may also read keys that it does not name, as `SORT` does with patterns.
    fn may_read_any_key(&self, db: usize, command: CommandRef, args: &[Arg<'_>]) -> bool;
}

/// The key names that one client may be shown.
#[derive(Clone, Copy)]
pub enum VisibleKeys<'a> {
    /// Every name.
    All,
    /// The names that these rights allow in the database with this number.
    Of(&'a dyn KeyPermissions, usize),
}

impl<'a> VisibleKeys<'a> {
    /// A client without a user, as the primary is, sees all.
    pub fn to(permissions: Option<&'a dyn KeyPermissions>, db: usize) -> Self {
        match permissions {
            Some(permissions) if !permissions.sees_all_keys(db) => Self::Of(permissions, db),
            _ => Self::All,
        }
    }

    /// Whether the name `key` may be shown.
    #[inline]
    pub fn contains(self, key: &[u8]) -> bool {
        match self {
            Self::All => true,
            Self::Of(permissions, db) => permissions.sees_key(db, key),
        }
    }
}
