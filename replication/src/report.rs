//! What a replica and its former primary tell each other about their data before `PSYNC`.
//!
//! ```text
//! REPLCONF history <sender>:<id>:<offset of its last write>:<is watched>:<has followed>:<is empty>  ->
//!                          <-  +role:master master_replid:<id> master_repl_offset:<offset> ...
//! ```
//!
//! Redis and Valkey refuse that, and are asked for `INFO`, from which the same fields are taken.

use crate::{ReplicationId, number};

/// What a replica reports about its data.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ReplicaReport {
    /// It tells one replica from another.
    pub(crate) sender: ReplicationId,
    /// Its history, and the end of its last write there.
    pub(crate) written: Option<(ReplicationId, u64)>,
    pub(crate) is_watched: bool,
    /// Its data came from this primary, and not from an earlier one of the group.
    pub(crate) has_followed: bool,
    pub(crate) is_empty: bool,
}

impl ReplicaReport {
    pub(crate) fn to_text(self) -> String {
        let (id, offset) = self.written.unwrap_or_default();
        let [is_watched, has_followed, is_empty] =
            [self.is_watched, self.has_followed, self.is_empty].map(u8::from);
        format!("{}:{id}:{offset}:{is_watched}:{has_followed}:{is_empty}", self.sender)
    }

    /// A later release may add fields at the end.
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let mut fields = text.split(|&byte| byte == b':');
        let sender = ReplicationId::parse(fields.next()?)?;
        let (id, offset) = (ReplicationId::parse(fields.next()?)?, number(fields.next()?)?);
        let written = (id != ReplicationId::default()).then_some((id, offset));
        let (is_watched, has_followed) = (fields.next()? == b"1", fields.next()? == b"1");
        Some(Self { sender, written, is_watched, has_followed, is_empty: fields.next()? == b"1" })
    }
}

/// What a primary says of its history.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct PrimaryReport {
    pub(crate) is_loading: bool,
    pub(crate) is_replica: bool,
    /// It is itself a replica whose link is down, so its history may be about to change.
    pub(crate) is_cut_off: bool,
    pub(crate) uptime_ms: u64,
    pub(crate) id: ReplicationId,
    pub(crate) offset: u64,
    pub(crate) former: Option<(ReplicationId, u64)>,
    /// A history that it has all of, and no longer counts offsets in.
    pub(crate) forgotten: Option<ReplicationId>,
    /// Only Kermes reports this field and the next two.
    pub(crate) is_behind: Option<bool>,
    pub(crate) has_restored_history: Option<bool>,
    /// Its present history began with a promotion, and not with a restart.
    pub(crate) was_promoted: Option<bool>,
    pub(crate) has_aof: bool,
    pub(crate) has_keys: bool,
}

impl PrimaryReport {
    pub(crate) fn to_line(self) -> String {
        let role = if self.is_replica { "slave" } else { "master" };
        let mut line = format!(
            "+role:{role} uptime_in_seconds:{} master_replid:{} master_repl_offset:{} behind:{} \
             restored_history:{} promoted:{} master_link_status:{}",
            self.uptime_ms / 1000,
            self.id,
            self.offset,
            u8::from(self.is_behind == Some(true)),
            u8::from(self.has_restored_history == Some(true)),
            u8::from(self.was_promoted == Some(true)),
            if self.is_cut_off { "down" } else { "up" }
        );
        if let Some((id, offset)) = self.former {
            line += &format!(" master_replid2:{id} second_repl_offset:{}", offset + 1);
        }
        line.extend(self.forgotten.map(|id| format!(" forgotten_replid:{id}")));
        line + "\r\n"
    }

    /// Takes one `name:value`, and passes over anything else.
    pub(crate) fn take_field(&mut self, field: &[u8]) {
        let Some(colon) = field.iter().position(|&byte| byte == b':') else { return };
        let (name, value) = (&field[..colon], &field[colon + 1..]);
        let id = || ReplicationId::parse(value).filter(|&id| id != ReplicationId::default());
        let (count, is_set) = (|| number::<u64>(value).unwrap_or(0), value == b"1");
        match name {
            b"loading" => self.is_loading = is_set,
            b"role" => self.is_replica = value != b"master",
            b"uptime_in_seconds" => self.uptime_ms = count().saturating_mul(1000),
            b"master_replid" => self.id = id().unwrap_or_default(),
            b"master_repl_offset" => self.offset = count(),
            b"master_replid2" => self.former = id().map(|id| (id, 0)),
            b"second_repl_offset" => {
                self.former = self.former.map(|(id, _)| (id, count().saturating_sub(1)));
            }
            b"forgotten_replid" => self.forgotten = id(),
            b"behind" => self.is_behind = Some(is_set),
            b"restored_history" => self.has_restored_history = Some(is_set),
            b"promoted" => self.was_promoted = Some(is_set),
            b"master_link_status" => self.is_cut_off = value != b"up",
            b"aof_enabled" => self.has_aof = is_set,
            [b'd', b'b', b'0'..=b'9', ..] => self.has_keys = true,
            _ => {}
        }
    }

    /// Redis and Valkey keep no replication position in their AOF, so a primary that has loaded
    /// keys from one is trusted.
    pub(crate) fn has_loaded_aof(&self) -> bool {
        self.has_aof && self.has_keys
    }
}
