//! Which key names a user is shown, by commands and messages that it gives no key to.
//!
//! A user sees a name if any selector that has the key's database has a pattern that matches it, for
//! reading or writing.

use command::{Arg, CommandRef, KeyPermissions};

use crate::checks::objection_in_database;
use crate::selector::{KeyRights, Selector};
use crate::{ChannelName, User};

impl User {
    fn selectors_of(&self, db: usize) -> impl Iterator<Item = &Selector> {
        self.selectors().iter().filter(move |selector| selector.allows_database(db))
    }

    /// Whether it may be shown the name of any key, whichever database that is in.
    pub fn sees_all_keys_everywhere(&self) -> bool {
        self.selectors().iter().any(|it| it.covers_all_keys() && !it.limits_databases())
    }

    /// Whether it may be sent a keyspace notification from `db`, on a channel that it listens to.
    #[inline]
    pub fn hears_events(&self, db: usize, channel: &[u8]) -> bool {
        !self.has_database_rules()
            || self.selectors_of(db).any(|it| it.allows_channel(ChannelName::Exact(channel)))
    }
}

impl KeyPermissions for User {
    fn sees_all_keys(&self, db: usize) -> bool {
        self.is_unrestricted() || self.selectors_of(db).any(Selector::covers_all_keys)
    }

    fn sees_key(&self, db: usize, key: &[u8]) -> bool {
        self.selectors_of(db).any(|selector| selector.allows_key(key, KeyRights::empty()))
    }

    fn may_read_any_key(&self, db: usize, command: CommandRef, args: &[Arg<'_>]) -> bool {
        self.selectors_of(db).any(|selector| {
            selector.allows_reading_any_key()
                && objection_in_database(selector, command, args).is_none()
        })
    }
}
