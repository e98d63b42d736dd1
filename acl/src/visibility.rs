//! Which key names a user is shown, by commands and messages that it gives no key to.
//!
//! A user sees a name if any pattern of any of its selectors matches it, for reading or writing.

use command::{Arg, CommandRef, KeyPermissions};

use crate::User;
use crate::checks::objection;
use crate::selector::{KeyRights, Selector};

impl KeyPermissions for User {
    fn sees_all_keys(&self) -> bool {
        self.is_unrestricted() || self.selectors().iter().any(Selector::covers_all_keys)
    }

    fn sees_key(&self, key: &[u8]) -> bool {
        self.selectors().iter().any(|selector| selector.allows_key(key, KeyRights::empty()))
    }

    fn may_read_any_key(&self, command: CommandRef, args: &[Arg<'_>]) -> bool {
        let mut selectors = self.selectors().iter();
        selectors.any(|it| it.allows_reading_any_key() && objection(it, command, args).is_none())
    }
}
