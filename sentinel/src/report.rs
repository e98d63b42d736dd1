//! What a server says of itself in `INFO`.

use crate::history::{Position, is_history_id};
use crate::names::Address;
use crate::number;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Primary,
    Replica,
}

impl Role {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Primary => "master",
            Self::Replica => "slave",
        }
    }
}

/// A Kermes primary's own view of whether it has its replicas' data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    Settled,
    AwaitingReplicas,
    Behind,
}

#[derive(Clone)]
pub(crate) struct Report {
    pub(crate) run_id: Option<String>,
    pub(crate) role: Role,
    pub(crate) uptime_ms: u64,
    pub(crate) is_loading: bool,
    pub(crate) has_aof_and_keys: bool,
    pub(crate) position: Option<Position>,

    pub(crate) replicas: Vec<Address>,
    /// Those of them that have had their snapshot.
    pub(crate) online_replicas: Vec<Address>,
    pub(crate) standing: Option<Standing>,
    /// It has been told to stop, and waits to be replaced.
    pub(crate) is_stopping: bool,
    /// It is in the middle of `FAILOVER`.
    pub(crate) is_failing_over: bool,

    /// Whom it follows, or last followed.
    pub(crate) upstream: Option<Address>,
    pub(crate) is_link_up: bool,
    /// Negative if the link has never been up.
    pub(crate) link_down_ms: i64,
    pub(crate) priority: u64,
    pub(crate) offset: u64,
    pub(crate) is_announced: bool,
    /// This Kermes replica is keeping its data, because its primary has restarted without it.
    pub(crate) is_ahead: bool,
}

impl Report {
    /// What is assumed of a server that has not spoken yet.
    pub(crate) fn assumed(role: Role) -> Self {
        Self {
            run_id: None,
            role,
            uptime_ms: 0,
            is_loading: false,
            has_aof_and_keys: false,
            position: None,
            replicas: Vec::new(),
            online_replicas: Vec::new(),
            standing: None,
            is_stopping: false,
            is_failing_over: false,
            upstream: None,
            is_link_up: false,
            link_down_ms: 0,
            priority: 100,
            offset: 0,
            is_announced: true,
            is_ahead: false,
        }
    }

    /// This report updated from `info`, or `None` if that names no role. A primary's `INFO` has no
    /// replica priority or replica offset, so the old values are kept.
    pub(crate) fn updated(&self, info: &str) -> Option<Self> {
        let Self { is_link_up, priority, offset, is_announced, .. } = *self;
        let mut new =
            Self { is_link_up, priority, offset, is_announced, ..Self::assumed(self.role) };
        let (mut role, mut host, mut port) = (None, "", "");
        let (mut id, mut own_offset, mut former_id, mut former_end) = ("", 0, "", None);
        let (mut has_aof, mut has_keys) = (false, false);
        for (name, value) in info.lines().filter_map(|line| line.split_once(':')) {
            match (name, value) {
                ("run_id", _) => new.run_id = Some(value.into()),
                ("role", "master") => role = Some(Role::Primary),
                ("role", "slave") => role = Some(Role::Replica),
                ("master_host", _) => host = value,
                ("master_port", _) => port = value,
                ("master_link_status", _) => new.is_link_up = value == "up",
                ("master_link_down_since_seconds", _) => {
                    new.link_down_ms = number::<i64>(value)?.saturating_mul(1000);
                }
                ("slave_priority", _) => new.priority = number(value)?,
                ("slave_repl_offset", _) => new.offset = number(value).unwrap_or(0),
                ("replica_announced", _) => new.is_announced = value != "0",
                ("slave_ahead_of_master", _) => new.is_ahead = value == "1",
                ("uptime_in_seconds", _) => {
                    new.uptime_ms = u64::from(number::<u32>(value).unwrap_or(u32::MAX)) * 1000;
                }
                ("loading", _) => new.is_loading = value == "1",
                ("aof_enabled", _) => has_aof = value == "1",
                ("master_replid", _) => id = value,
                ("master_repl_offset", _) => own_offset = number(value).unwrap_or(0),
                ("master_replid2", _) => former_id = value,
                // It is the first offset that the two histories do not share, or -1.
                ("second_repl_offset", _) => {
                    former_end = number::<u64>(value).and_then(|next| next.checked_sub(1));
                }
                ("master_standing", "settled") => new.standing = Some(Standing::Settled),
                ("master_standing", "behind") => new.standing = Some(Standing::Behind),
                ("master_standing", _) => new.standing = Some(Standing::AwaitingReplicas),
                ("master_stopping", _) => new.is_stopping = value == "1",
                ("master_failover_state", _) => new.is_failing_over = value != "no-failover",
                _ if is_numbered(name, "db") => has_keys = true,
                _ if is_numbered(name, "slave") => {
                    new.replicas.extend(replica_address(value));
                    if value.split(',').any(|field| field == "state=online") {
                        new.online_replicas.extend(replica_address(value));
                    }
                }
                _ => {}
            }
        }
        new.role = role?;
        new.run_id = new.run_id.or_else(|| self.run_id.clone());
        new.upstream = Address::parse(host, port).or_else(|| self.upstream.clone());
        new.has_aof_and_keys = has_aof && has_keys;
        new.position = is_history_id(id).then(|| Position {
            id: id.into(),
            // A Redis replica that drops its data for a snapshot resets only the first of these
            // offsets.
            offset: if new.role == Role::Replica { new.offset } else { own_offset },
            former: former_end.map(|end| (former_id.into(), end)),
        });
        Some(new)
    }

    /// The id of its history.
    pub(crate) fn id(&self) -> Option<&String> {
        self.position.as_ref().map(|position| &position.id)
    }

    pub(crate) fn is_linked(&self) -> bool {
        self.role == Role::Replica && self.is_link_up
    }

    /// Whether it is a replica whose link has been up since it started.
    pub(crate) fn has_been_linked(&self) -> bool {
        self.role == Role::Replica && self.link_down_ms >= 0
    }

    /// A Redis replica that has never synced shows the offset 0 or 1.
    pub(crate) fn has_data_of_a_primary(&self) -> bool {
        self.role == Role::Primary || self.is_link_up || self.offset > 1
    }

    pub(crate) fn is_unsettled(&self) -> bool {
        self.standing.is_some_and(|standing| standing != Standing::Settled)
    }
}

/// Such as `db0`.
fn is_numbered(name: &str, start: &str) -> bool {
    name.strip_prefix(start).and_then(number::<u32>).is_some()
}

/// From `ip=127.0.0.1,port=6380,state=online,...`. A backup tool that listens nowhere has port 0.
fn replica_address(fields: &str) -> Option<Address> {
    let field = |start| fields.split(',').find_map(|field| field.strip_prefix(start));
    Address::parse(field("ip=")?, field("port=")?).filter(|address| address.port != 0)
}
