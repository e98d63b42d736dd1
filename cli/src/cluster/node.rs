//! One node: a connection to it, and what it says of the cluster.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use db::SLOTS;
use resp::Frame;

use crate::connection::Connection;
use crate::target::{Address, Target};

/// How long a node may take to accept a connection, unless `-t` says, and to answer.
pub(super) const NODE_TIMEOUT: Duration = Duration::from_secs(30);

/// A line of `CLUSTER NODES`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Member {
    pub(crate) id: String,
    pub(crate) address: Address,
    pub(super) bus_port: String,
    flags: String,
    /// The id of the node that it is a replica of.
    pub(crate) primary: Option<String>,
    /// In ascending order.
    pub(crate) slots: Vec<u16>,
    /// Slots on their way out and in, with the other node's id. A node only knows its own.
    pub(super) migrating: BTreeMap<u16, String>,
    pub(super) importing: BTreeMap<u16, String>,
}

/// What all nodes of a settled cluster say alike of one of them.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Role<'a> {
    /// The id of the node that it is a replica of.
    primary: Option<&'a str>,
    pub(super) slots: &'a [u16],
}

impl Member {
    fn parse(line: &str) -> Option<Self> {
        let fields: Vec<_> = line.split(' ').collect();
        let [id, place, flags, primary, _, _, _, _, ref ranges @ ..] = fields[..] else {
            return None;
        };
        let (address, bus_port) = place.split(',').next()?.split_once('@')?;
        let mut member = Self {
            id: id.into(),
            address: Address::parse(address)?,
            bus_port: bus_port.into(),
            flags: flags.into(),
            primary: (primary != "-").then(|| primary.into()),
            slots: Vec::new(),
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
        };
        let slot = |text: &str| text.parse::<u16>().ok().filter(|&it| usize::from(it) < SLOTS);
        for range in ranges.iter().map(|range| range.trim_matches(['[', ']'])) {
            if let Some((number, other)) = range.split_once("->-") {
                member.migrating.insert(slot(number)?, other.into());
            } else if let Some((number, other)) = range.split_once("-<-") {
                member.importing.insert(slot(number)?, other.into());
            } else {
                let (first, last) = range.split_once('-').unwrap_or((range, range));
                member.slots.extend(slot(first)?..=slot(last)?);
            }
        }
        member.slots.sort_unstable();
        Some(member)
    }

    pub(super) fn role(&self) -> Role<'_> {
        Role { primary: self.primary.as_deref(), slots: &self.slots }
    }

    pub(crate) fn has_flag(&self, flag: &str) -> bool {
        self.flags.split(',').any(|own| own == flag)
    }

    pub(crate) fn is_primary(&self) -> bool {
        self.has_flag("master")
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.has_flag("fail") || self.has_flag("noaddr")
    }

    pub(super) fn open_slots(&self) -> impl Iterator<Item = u16> {
        self.migrating.keys().chain(self.importing.keys()).copied()
    }
}

pub(super) struct Node {
    pub(super) target: Target,
    pub(super) connection: Connection,
    /// Its own line, with the address at which we reached it.
    pub(super) me: Member,
    /// The other lines, without those of nodes that it is only now meeting.
    pub(super) others: Vec<Member>,
    pub(super) databases: usize,
}

/// A node's own line, and those of the others.
pub(crate) fn view(
    connection: &mut Connection,
    address: &Address,
) -> Result<(Member, Vec<Member>)> {
    let reply = connection.call(&["CLUSTER", "NODES"]).context(format!("[ERR] Node {address}"))?;
    let text = String::from_utf8_lossy(reply.as_bytes().unwrap_or_default());
    let parse = |line| {
        Member::parse(line)
            .with_context(|| format!("[ERR] Node {address} sent a strange line: {line}"))
    };
    let mut members = text.lines().map(parse).collect::<Result<Vec<_>>>()?;
    members.retain(|member| !member.has_flag("handshake"));
    let own = members.iter().position(|member| member.has_flag("myself"));
    let me = members.remove(own.with_context(|| format!("[ERR] Node {address} omits itself"))?);
    Ok((Member { address: address.clone(), ..me }, members))
}

impl Node {
    pub(super) fn open(target: &Target) -> Result<Self> {
        let target = Target { timeout: target.timeout.or(Some(NODE_TIMEOUT)), ..target.clone() };
        let mut connection = target.connect()?;
        connection.set_reply_timeout(Some(NODE_TIMEOUT));
        let (me, others) = view(&mut connection, &target.address)?;
        // Redis has no such setting, and a user need not be allowed to ask.
        let setting = connection.call(&["CONFIG", "GET", "cluster-databases"]).ok();
        let count = || str::from_utf8(setting.as_ref()?.as_slice()?.get(1)?.as_bytes()?).ok();
        let databases = count().and_then(|count| count.parse().ok()).unwrap_or(1);
        Ok(Self { target, connection, me, others, databases })
    }

    pub(super) fn refresh(&mut self) -> Result<()> {
        (self.me, self.others) = view(&mut self.connection, &self.target.address)?;
        Ok(())
    }

    pub(super) fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Frame> {
        self.connection.call(words).with_context(|| {
            // Not all the words, which may end in a password.
            let name = words.iter().take(2).map(|word| String::from_utf8_lossy(word.as_ref()));
            format!("[ERR] Node {} failed {}", self.me.address, Vec::from_iter(name).join(" "))
        })
    }

    /// Runs `CLUSTER` with the words of `line`.
    pub(super) fn cluster(&mut self, line: &str) -> Result<Frame> {
        self.call(&["CLUSTER"].into_iter().chain(line.split(' ')).collect::<Vec<_>>())
    }

    pub(super) fn number(&mut self, words: &[&str]) -> Result<i64> {
        let Frame::Integer(number) = self.call(words)? else {
            bail!("[ERR] Node {} did not answer {} with a number", self.me.address, words[0]);
        };
        Ok(number)
    }

    /// The sum of what a command answers in each database.
    pub(super) fn total(&mut self, words: &[&str]) -> Result<i64> {
        let mut total = self.number(words)?;
        for db in 1..self.databases {
            self.call(&["SELECT", &db.to_string()])?;
            total += self.number(words)?;
            self.call(&["SELECT", "0"])?;
        }
        Ok(total)
    }

    pub(super) fn ensure_empty(&mut self) -> Result<()> {
        ensure!(
            self.others.is_empty() && self.me.slots.is_empty() && self.total(&["DBSIZE"])? == 0,
            "[ERR] Node {} is not empty. It knows other nodes, or has slots or keys.",
            self.me.address
        );
        Ok(())
    }

    /// Each is told of the other, since a node that guards its bus admits only those that it was
    /// told to meet.
    pub(super) fn meet(&mut self, other: &mut Self) -> Result<()> {
        self.send_meet(other)?;
        other.send_meet(self)
    }

    /// `CLUSTER MEET` takes no host name.
    fn send_meet(&mut self, other: &Self) -> Result<()> {
        let (ip, Member { address, bus_port, .. }) = (other.connection.peer_ip()?, &other.me);
        self.cluster(&format!("MEET {ip} {} {bus_port}", address.port)).map(drop)
    }

    /// The role that it knows each node to have, by the node's id.
    pub(super) fn known_roles(&self) -> BTreeMap<&str, Role<'_>> {
        self.others.iter().chain([&self.me]).map(|member| (&*member.id, member.role())).collect()
    }
}

/// Ascending slots as `[0-5],[9]`.
pub(super) fn ranges(slots: &[u16]) -> String {
    let runs = slots.chunk_by(|slot, next| slot + 1 == *next).map(|run| match run {
        [first, .., last] => format!("[{first}-{last}]"),
        _ => format!("[{}]", run[0]),
    });
    runs.collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_gives_slots_and_moves() {
        let line = "a ::1:7@17,host myself,master - 0 0 1 connected 9 0-2 [1->-b] [5-<-c]";
        let member = Member::parse(line).unwrap();
        assert_eq!(
            (&*member.address.host, member.address.port, &*member.bus_port),
            ("::1", 7, "17")
        );
        assert_eq!(ranges(&member.slots), "[0-2],[9]");
        assert_eq!((&*member.migrating[&1], &*member.importing[&5]), ("b", "c"));
        assert_eq!(Member::parse("a :7@17 master - 0 0 1 connected 16384"), None);
    }
}
