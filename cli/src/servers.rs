//! The servers that a tool covers: the one that it was given, or with `-c` those of its cluster.

use std::time::Duration;

use anyhow::{Context, Result};
use db::SLOTS;

use crate::cluster::{self, Member};
use crate::connection::Connection;
use crate::info::Info;
use crate::options::Options;
use crate::output::complain;
use crate::target::Target;

/// How long a node that another has named may take to accept a connection, unless `-t` says.
const CONNECT_TIME_MAX: Duration = Duration::from_secs(10);

pub(crate) struct Server {
    pub(crate) target: Target,
    pub(crate) connection: Connection,
}

impl Server {
    pub(crate) fn open(target: Target) -> Result<Self> {
        Ok(Self { connection: target.connect()?, target })
    }

    pub(crate) fn info(&mut self, section: &str) -> Result<Info> {
        Info::read(&mut self.connection, section).with_context(|| self.target.to_string())
    }
}

/// A cluster's nodes as one of them knows them, in the order of their slots.
pub(crate) struct Layout {
    entry: Target,
    pub(crate) members: Vec<Member>,
}

impl Layout {
    /// There is none if the server is not a cluster node.
    pub(crate) fn read(server: &mut Server) -> Result<Option<Self>> {
        let (me, mut members) = match cluster::view(&mut server.connection, &server.target.address)
        {
            Err(error) if format!("{error:#}").contains("cluster support disabled") => {
                return Ok(None);
            }
            outcome => outcome?,
        };
        members.push(me);
        members.sort_by_key(|it| (it.slots.first().copied().unwrap_or(u16::MAX), it.id.clone()));
        Ok(Some(Self { entry: server.target.clone(), members }))
    }

    /// The same, if `-c` asks for it.
    pub(crate) fn if_wanted(server: &mut Server, options: &Options) -> Result<Option<Self>> {
        if options.has("c") { Self::read(server) } else { Ok(None) }
    }

    pub(crate) fn target_of(&self, member: &Member) -> Target {
        if member.has_flag("myself") {
            return self.entry.clone();
        }
        let timeout = self.entry.timeout.or(Some(CONNECT_TIME_MAX));
        Target { timeout, ..self.entry.at(member.address.clone()) }
    }

    /// The primaries that have slots.
    pub(crate) fn owners(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| !member.slots.is_empty())
    }

    pub(crate) fn unserved_count(&self) -> usize {
        SLOTS.saturating_sub(self.owners().map(|member| member.slots.len()).sum())
    }

    pub(crate) fn open_owners(&self) -> Result<Vec<Server>> {
        self.owners().map(|member| Server::open(self.target_of(member))).collect()
    }

    /// Whether a node would now name other owners for the slots.
    pub(crate) fn has_changed(&self) -> Result<bool> {
        let later = Self::read(&mut Server::open(self.entry.clone())?)?;
        let claims = |layout: &Self| -> Vec<_> {
            layout.owners().map(|member| (member.id.clone(), member.slots.clone())).collect()
        };
        Ok(later.is_none_or(|later| claims(&later) != claims(self)))
    }
}

/// Says so if a server is only a part of what the user may have meant.
pub(crate) fn note_if_node(server: &mut Server, remedy: &str) {
    // A user need not be allowed to ask.
    if server.info("cluster").is_ok_and(|info| info.is_cluster_node()) {
        complain!("Note: {} is one node of a cluster. {remedy}", server.target);
    }
}

/// Runs a tool on the servers that hold the keys. It fails if one of them cannot be reached.
pub(crate) fn with_primaries(
    target: Target,
    options: &Options,
    tool: impl FnOnce(&mut [Server]) -> Result<()>,
) -> Result<()> {
    let mut entry = Server::open(target)?;
    let Some(layout) = Layout::if_wanted(&mut entry, options)? else {
        note_if_node(&mut entry, "-c covers all of them.");
        return tool(&mut [entry]);
    };
    if let count @ 1.. = layout.unserved_count() {
        complain!("Warning: No node serves {count} of the slots.");
    }
    drop(entry);
    tool(&mut layout.open_owners()?)?;
    if layout.has_changed()? {
        complain!("Warning: Slots have moved meanwhile, so keys may be missed or counted twice.");
    }
    Ok(())
}
