//! What a blocking command asks for when it finds nothing.

use std::collections::HashSet;

use command::{Arg, OwnedArgs};
use object::{Kind, ValueRef};

/// What a blocking command waits for.
#[derive(Debug)]
#[non_exhaustive]
pub struct KeyWait {
    /// The keys, each once.
    pub keys: Vec<Vec<u8>>,
    /// The type that one of them must have for the command to run again.
    pub kind: Kind,
    /// `None` is for ever.
    pub timeout_ms: Option<i64>,
    /// The request to run then, if it is not the one that blocked.
    pub args: Option<OwnedArgs>,
    /// The command also runs again when a key is deleted or changes its type.
    pub also_on_deletion: bool,
    /// It also runs again after this long, even if no key has changed.
    pub also_after_ms: Option<i64>,
    /// It reads through this consumer group, so entries that others have taken do not wake it.
    group: Option<Vec<u8>>,
}

impl KeyWait {
    /// Waits until one of `keys` changes and holds a value of `kind`.
    pub fn new(keys: &[Arg<'_>], kind: Kind, timeout_ms: Option<i64>) -> Self {
        let mut seen = HashSet::new();
        let keys =
            keys.iter().filter(|key| seen.insert(key.bytes)).map(|key| key.to_vec()).collect();
        Self {
            keys,
            kind,
            timeout_ms,
            args: None,
            also_on_deletion: false,
            also_after_ms: None,
            group: None,
        }
    }

    /// Runs the command again with these arguments instead of its own, as `XREAD` must for `$`.
    pub fn retry_with(self, args: &[Arg<'_>]) -> Self {
        Self { args: Some(OwnedArgs::new(args)), ..self }
    }

    /// Also runs it again when a key is deleted or changes its type, as `XREADGROUP` must.
    pub fn also_on_deletion(self) -> Self {
        Self { also_on_deletion: true, ..self }
    }

    /// Also runs it again after a time, as `XREADGROUP CLAIM` must when an entry has become idle.
    pub fn also_after_ms(self, wait_ms: Option<i64>) -> Self {
        Self { also_after_ms: wait_ms, ..self }
    }

    /// Waits for entries that `group` has not read, if one is given.
    pub(crate) fn through_group(self, group: Option<&[u8]>) -> Self {
        Self { group: group.map(<[u8]>::to_vec), ..self }
    }

    /// Whether the command is to run again, now that one of its keys has changed to `value`.
    pub fn is_woken_by(&self, value: Option<ValueRef<'_>>) -> bool {
        match (value, &self.group) {
            (Some(ValueRef::Stream(stream)), Some(name)) => {
                stream.group(name).is_none_or(|group| group.last_id() < stream.last_id())
            }
            _ => value.is_some_and(|value| value.kind() == self.kind) || self.also_on_deletion,
        }
    }

    /// The bytes that it holds. `of_allocation` says what the allocator takes for a given length.
    pub fn memory_usage(&self, of_allocation: fn(usize) -> usize) -> usize {
        let keys: usize = self.keys.iter().map(|key| of_allocation(key.len())).sum();
        let args = self.args.as_ref().map_or(0, |args| args.memory_usage(of_allocation));
        of_allocation(self.keys.capacity() * size_of::<Vec<u8>>())
            + keys
            + args
            + self.group.as_ref().map_or(0, |group| of_allocation(group.len()))
    }
}
