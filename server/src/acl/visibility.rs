//! Which key names a user is shown, by commands and messages that it gives no key to.
//!
//! A user sees a name if any pattern of any of its selectors matches it, for reading or writing.

use super::User;
use super::selector::{KeyRights, Selector};

impl User {
    pub(crate) fn sees_all_keys(&self) -> bool {
        self.is_unrestricted() || self.selectors().iter().any(Selector::covers_all_keys)
    }

    pub(crate) fn sees_key(&self, key: &[u8]) -> bool {
        self.selectors().iter().any(|selector| selector.allows_key(key, KeyRights::empty()))
    }
}

/// The key names that one client may be shown.
#[derive(Clone, Copy)]
pub(crate) enum VisibleKeys<'a> {
    All,
    Of(&'a User),
}

impl<'a> VisibleKeys<'a> {
    /// A client without a user, as the primary is, sees all.
    pub(crate) fn to(user: Option<&'a User>) -> Self {
        match user {
            Some(user) if !user.sees_all_keys() => Self::Of(user),
            _ => Self::All,
        }
    }

    #[inline]
    pub(crate) fn contains(self, key: &[u8]) -> bool {
        match self {
            Self::All => true,
            Self::Of(user) => user.sees_key(key),
        }
    }
}
