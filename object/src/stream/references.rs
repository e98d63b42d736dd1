//! Deleting entries with regard for the groups that refer to them.
//!
//! A group refers to an entry that is pending in it, and to one that it has not been given yet.

use std::collections::BTreeMap;

use super::{Group, Stream, StreamId, Trim};

/// What a deletion does about the groups that refer to an entry.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum References {
    /// The entry goes, and stays pending where it is (`KEEPREF`).
    #[default]
    Keep,
    /// The entry goes, also from all pending lists (`DELREF`).
    Delete,
    /// The entry stays while a group refers to it (`ACKED`).
    Respect,
}

/// The ids that have been taken off each group's pending list, by the group's name.
pub type Acknowledged = BTreeMap<Box<[u8]>, Vec<StreamId>>;

/// What [`Stream::trim_with`] has done.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trimmed {
    /// How many entries it has removed.
    pub count: usize,
    /// Those of them that came after an entry that had to stay.
    pub gaps: Vec<StreamId>,
    /// Those of them that were pending.
    pub acknowledged: Acknowledged,
}

type Groups = BTreeMap<Box<[u8]>, Group>;

fn is_referred_to(groups: &Groups, id: StreamId) -> bool {
    groups.values().any(|group| group.last_id < id || group.pending.contains_key(&id))
}

fn acknowledge_everywhere(groups: &mut Groups, id: StreamId, acknowledged: &mut Acknowledged) {
    for (name, group) in groups {
        if group.take_pending(id).is_some() {
            acknowledged.entry(name.clone()).or_default().push(id);
        }
    }
}

impl Stream {
    /// Whether any group has this id pending, or has not read that far.
    pub fn is_referred_to(&self, id: StreamId) -> bool {
        is_referred_to(&self.0.groups, id)
    }

    /// Takes an id off every pending list, and adds it to `acknowledged` for each that had it.
    pub fn acknowledge_everywhere(&mut self, id: StreamId, acknowledged: &mut Acknowledged) {
        acknowledge_everywhere(&mut self.0.groups, id, acknowledged);
    }

    /// Like [`trim`](Self::trim), with regard for the groups. Unless their references are kept,
    /// an approximate trim takes single entries too, and only its limit sets it apart.
    pub fn trim_with(&mut self, trim: Trim, references: References) -> Trimmed {
        let (entries, groups) = (&mut self.0.entries, &mut self.0.groups);
        let mut trimmed = Trimmed::default();
        trimmed.count = match references {
            References::Keep => entries.trim(trim),
            References::Delete => entries.trim_each(trim, StreamId::MAX, |id| {
                acknowledge_everywhere(groups, id, &mut trimmed.acknowledged);
                true
            }),
            References::Respect => {
                let read_by_all = groups.values().map(Group::last_id).min();
                let mut has_kept_any = false;
                entries.trim_each(trim, read_by_all.unwrap_or(StreamId::MAX), |id| {
                    let stays = is_referred_to(groups, id);
                    if has_kept_any && !stays {
                        trimmed.gaps.push(id);
                    }
                    has_kept_any |= stays;
                    !stays
                })
            }
        };
        trimmed
    }
}
