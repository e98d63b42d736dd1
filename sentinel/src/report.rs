//! What a server says of itself in `INFO`.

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

#[derive(Clone)]
pub(crate) struct Report {
    pub(crate) run_id: Option<String>,
    pub(crate) role: Role,
    pub(crate) replicas: Vec<Address>,
    /// Whom it follows, or last followed.
    pub(crate) upstream: Option<Address>,
    pub(crate) is_link_up: bool,
    /// Negative if the link has never been up.
    pub(crate) link_down_ms: i64,
    pub(crate) priority: u64,
    pub(crate) offset: u64,
    pub(crate) is_announced: bool,
}

impl Report {
    /// What is assumed of a server that has not spoken yet.
    pub(crate) fn assumed(role: Role) -> Self {
        Self {
            run_id: None,
            role,
            replicas: Vec::new(),
            upstream: None,
            is_link_up: false,
            link_down_ms: 0,
            priority: 100,
            offset: 0,
            is_announced: true,
        }
    }

    /// This report with what `info` says, unless that names no role. A primary does not mention its
    /// priority and offset as a replica, so those stay.
    pub(crate) fn updated(&self, info: &str) -> Option<Self> {
        let mut new = Self { replicas: Vec::new(), link_down_ms: 0, ..self.clone() };
        let (mut role, mut host, mut port) = (None, "", "");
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
                _ if name.strip_prefix("slave").and_then(number::<u32>).is_some() => {
                    new.replicas.extend(replica_address(value));
                }
                _ => {}
            }
        }
        new.upstream = Address::parse(host, port).or(new.upstream);
        Some(Self { role: role?, ..new })
    }
}

/// From `ip=127.0.0.1,port=6380,state=online,...`. A backup tool that listens nowhere has port 0.
fn replica_address(fields: &str) -> Option<Address> {
    let field = |start| fields.split(',').find_map(|field| field.strip_prefix(start));
    Address::parse(field("ip=")?, field("port=")?).filter(|address| address.port != 0)
}
