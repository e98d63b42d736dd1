//! `nodes.conf`: a line for each node, as in `CLUSTER NODES`, and a line of epochs.
//!
//! Each node that has proved the password has a line `vars proved:ID KEY` between them. Real servers
//! skip a variable that they do not know, but some refuse an unknown field in a node's line.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use nom::branch::alt;
use nom::bytes::complete::{tag, take, take_till};
use nom::character::complete::{char, u16, u64};
use nom::combinator::{all_consuming, map, map_opt, opt, value, verify};
use nom::multi::{many0, separated_list1};
use nom::sequence::{delimited, preceded, separated_pair};
use nom::{IResult, Parser};

use crate::node::{Flags, one_word};
use crate::proof::PairKey;
use crate::topology::{Handle, ME, Transfer};
use crate::{Address, Cluster, Node, NodeId, SLOTS, Settings, SlotSet, Transport};

/// What is wrong with a `nodes.conf`.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {reason}")]
pub struct ConfError {
    line: usize,
    reason: String,
}

impl ConfError {
    /// Which line it is on, from 1.
    pub fn line(&self) -> usize {
        self.line
    }
}

const PROVED: &str = "proved:";

type Parsed<'a, T> = IResult<&'a str, T>;

/// One node's line.
struct Entry {
    node: Node,
    has_shard: bool,
    primary: Option<NodeId>,
    holdings: Vec<Holding>,
}

enum Holding {
    Slots(RangeInclusive<u16>),
    Transfer(u16, fn(Handle) -> Transfer, NodeId),
}

impl Cluster {
    /// Restores the node that wrote `text`. Redis or Valkey may have written it. Call
    /// [`resume`](Self::resume) next.
    ///
    /// # Errors
    /// If a line is damaged, the lines contradict one another, or the text is cut short.
    pub fn from_conf(text: &str, settings: Settings, seed: u64) -> Result<Self, ConfError> {
        let mut cluster = Self::new(Settings::default(), seed);
        let (mut entries, mut ids, mut has_epochs) = (Vec::new(), HashSet::new(), false);
        let mut keys = Vec::new();
        let at = |line| move |reason| ConfError { line, reason };
        for (text, line) in text.lines().zip(1..) {
            match &text.split_ascii_whitespace().collect::<Vec<_>>()[..] {
                [] => {}
                ["vars", name, key] if name.starts_with(PROVED) => {
                    keys.push(proved(name, key).map_err(at(line))?)
                }
                ["vars", words @ ..] => {
                    has_epochs = cluster.read_epochs(words).map_err(at(line))?
                }
                words => {
                    entries.push((line, entry(words, settings.bus_has_tls).map_err(at(line))?))
                }
            }
        }
        let at_end = at(text.lines().count().max(1));
        // A file that is cut short is refused, because the node would forget its vote.
        if !has_epochs || !text.ends_with('\n') {
            return Err(at_end("the file is cut short: a whole 'vars' line is missing".into()));
        }
        entries.sort_by_key(|(_, entry)| !entry.node.has(Flags::MYSELF));
        if !entries.first().is_some_and(|(_, entry)| entry.node.has(Flags::MYSELF)) {
            return Err(at_end("no node has the flag 'myself'".into()));
        }
        let mut relations = Vec::new();
        for (line, Entry { node, has_shard, primary, holdings }) in entries {
            if !ids.insert(node.id) || (node.has(Flags::MYSELF) && ids.len() > 1) {
                return Err(at(line)(format!(
                    "node {} repeats an id or the flag 'myself'",
                    node.id
                )));
            }
            relations.push((
                line,
                cluster.restore_node(node, has_shard).map_err(at(line))?,
                primary,
                holdings,
            ));
        }
        for (line, handle, primary, holdings) in relations {
            cluster.restore_relations(handle, primary, holdings).map_err(at(line))?;
        }
        // An operator may have deleted a node's line.
        for (id, key) in keys {
            if let Some(node) = cluster.nodes.find(id).filter(|&node| node != ME) {
                cluster.nodes[node].key = Some(key);
            }
        }
        cluster.address_at_start = cluster.nodes[ME].address.clone();
        cluster.current_epoch = cluster.greatest_epoch();
        cluster.configure(settings);
        Ok(cluster)
    }

    /// Reads a `vars` line, and returns whether it had the epoch of the last vote.
    fn read_epochs(&mut self, words: &[&str]) -> Result<bool, String> {
        for pair in words.chunks(2) {
            let number = || field(pair.get(1).unwrap_or(&""), "an epoch", u64);
            match pair[0] {
                "currentEpoch" => self.current_epoch = number()?,
                "lastVoteEpoch" => self.last_vote_epoch = number()?,
                name => self.read_variable(name, pair.get(1).unwrap_or(&""))?,
            }
        }
        Ok(words.contains(&"lastVoteEpoch"))
    }

    /// Reads one of Kermes's own variables. Redis and Valkey skip ours, and we skip theirs.
    fn read_variable(&mut self, name: &str, text: &str) -> Result<(), String> {
        match name {
            "dataShard" => self.lineage.shard = Some(field(text, "a shard id", id)?),
            "dataHistories" => {
                let list = separated_list1(char(','), separated_pair(u64, char(':'), u64));
                self.lineage.histories = field(text, "a list of histories", list)?;
            }
            "arrivedSlots" => {
                let list = separated_list1(char(','), separated_pair(slot, char(':'), id));
                self.moves.arrivals = field(text, "a list of slots", list)?.into_iter().collect();
            }
            "departedSlots" => self.moves.departed = field(text, "ranges of slots", slot_runs)?,
            "exports" => {
                let export = (id, char(':'), id, char(':'), slot_runs);
                let list = separated_list1(char(','), export);
                for (name, _, target, _, slots) in field(text, "a list of migrations", list)? {
                    self.restore_export(name, target, slots);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn variables(&self) -> String {
        let histories = self.lineage.histories.iter().map(|(id, reign)| format!("{id}:{reign}"));
        let arrivals = self.moves.arrivals.iter().map(|(slot, shard)| format!("{slot}:{shard}"));
        let runs = |slots: &SlotSet| slots.to_string().replace(' ', "+");
        let exports =
            self.exports().map(|(name, target, slots)| format!("{name}:{target}:{}", runs(slots)));
        let variables = [
            ("dataShard", self.lineage.shard.map(|shard| shard.to_string()).unwrap_or_default()),
            ("dataHistories", histories.collect::<Vec<_>>().join(",")),
            ("arrivedSlots", arrivals.collect::<Vec<_>>().join(",")),
            ("departedSlots", runs(&self.moves.departed.without(&self.nodes[ME].slots))),
            ("exports", exports.collect::<Vec<_>>().join(",")),
        ];
        let set = variables.iter().filter(|(_, text)| !text.is_empty());
        set.flat_map(|(name, text)| [" ", name, " ", text]).collect()
    }

    fn restore_node(&mut self, mut node: Node, has_shard: bool) -> Result<Handle, String> {
        if !has_shard {
            node.shard = NodeId::random(&mut self.rng);
        }
        if !node.has(Flags::MYSELF) {
            return self.nodes.add(node).ok_or_else(|| "there are too many nodes".into());
        }
        self.nodes.rename(ME, node.id);
        self.nodes[ME] = node;
        Ok(ME)
    }

    fn restore_relations(
        &mut self,
        handle: Handle,
        primary: Option<NodeId>,
        holdings: Vec<Holding>,
    ) -> Result<(), String> {
        if let Some(primary) = primary {
            let primary = self.other_listed(handle, primary)?;
            // The epoch on a replica's line is its primary's.
            self.nodes[handle].config_epoch = 0;
            self.nodes.make_replica(handle, Some(primary));
        }
        for holding in holdings {
            match holding {
                Holding::Slots(mut slots) => slots.try_for_each(|slot| {
                    if self.nodes.owner(slot).is_some() {
                        return Err(format!("slot {slot} has two owners"));
                    }
                    self.nodes.assign(slot, Some(handle));
                    Ok(())
                })?,
                Holding::Transfer(slot, way, peer) => {
                    let peer =
                        self.nodes.find(peer).ok_or_else(|| format!("node {peer} has no line"))?;
                    self.nodes.transfers.insert(slot, way(peer));
                }
            }
        }
        Ok(())
    }

    fn other_listed(&self, handle: Handle, id: NodeId) -> Result<Handle, String> {
        let other = self.nodes.find(id).filter(|&other| other != handle);
        other.ok_or_else(|| format!("its master {id} has no line of its own"))
    }

    /// The text of `nodes.conf`.
    pub fn to_conf(&self) -> String {
        let lines = self.nodes().map(|node| self.describe(node, None) + "\n");
        let keys = self.nodes().filter_map(|node| Some((node.id, node.key?.to_hex())));
        let lines = lines.chain(keys.map(|(id, key)| format!("vars {PROVED}{id} {key}\n")));
        let (current, last_vote) = (self.current_epoch, self.last_vote_epoch);
        let epochs = format!("vars currentEpoch {current} lastVoteEpoch {last_vote}");
        lines.chain([epochs, self.variables(), "\n".into()]).collect()
    }

    /// A node's line, for a client or else for the file. There it has more fields after the address.
    pub(crate) fn describe(&self, node: &Node, client: Option<Transport>) -> String {
        let (Address { tls_port, bus_port, .. }, is_for_file) = (&node.address, client.is_none());
        let (ip, port) = match client {
            Some(transport) => (node.ip_for(transport), node.port_for(transport.has_tls())),
            None => (node.address.ip.clone(), node.address.port),
        };
        let mut line = format!("{} {ip}:{port}@{bus_port}", node.id);
        if is_for_file || !node.hostname.is_empty() {
            line += &format!(",{}", node.hostname);
        }
        if is_for_file {
            line += &format!(",tls-port={tls_port}");
            if !node.human_name.is_empty() {
                line += &format!(",nodename={}", node.human_name);
            }
            line += &format!(",shard-id={}", node.shard);
        }
        let flags: Vec<_> =
            Flags::NAMES.iter().filter(|it| node.has(it.0)).map(|it| it.1).collect();
        let primary = node.primary.map(|primary| &self.nodes[primary]);
        let is_connected = node.has(Flags::MYSELF) || self.links.is_connected(node);
        line += &format!(
            " {} {} {} {} {} {}",
            if flags.is_empty() { "noflags".into() } else { flags.join(",") },
            primary.map_or("-".into(), |primary| primary.id.to_string()),
            self.unix_ms(node.pinged_ms),
            self.unix_ms(node.ponged_ms),
            primary.unwrap_or(node).config_epoch,
            if is_connected { "connected" } else { "disconnected" },
        );
        line.extend(node.slots.ranges().map(|range| match range.into_inner() {
            (first, last) if first == last => format!(" {first}"),
            (first, last) => format!(" {first}-{last}"),
        }));
        let transfers = self.nodes.transfers.iter().take_while(|_| node.has(Flags::MYSELF));
        line.extend(transfers.map(|(slot, transfer)| match *transfer {
            Transfer::To(peer) => format!(" [{slot}->-{}]", self.nodes[peer].id),
            Transfer::From(peer) => format!(" [{slot}-<-{}]", self.nodes[peer].id),
        }));
        line
    }
}

/// The key stays out of the error, and so out of the log.
fn proved(name: &str, key: &str) -> Result<(NodeId, PairKey), String> {
    let id = field(name, "'proved:' and a node id", preceded(tag(PROVED), id))?;
    let key = PairKey::from_hex(key);
    Ok((id, key.ok_or_else(|| format!("the key of node {id} is not 64 hexadecimal digits"))?))
}

fn entry(words: &[&str], bus_has_tls: bool) -> Result<Entry, String> {
    let [name, place, flag_names, primary, _pinged, _ponged, epoch, _link, holdings @ ..] = words
    else {
        return Err(format!("a node needs 8 fields, and there are {}", words.len()));
    };
    let name = field(name, "a node id", id)?;
    // PFAIL is forgotten at a restart. FAIL is kept, because a majority agreed on it.
    let flags = field(flag_names, "a list of flags", flags)? - Flags::SUSPECTED;
    let mut node = Node::new(name, name, flags, 0);
    let extras;
    (node.address, node.hostname, extras) =
        field(place, "an address", (address, hostname, many0(extra)))?;
    for &(key, text) in &extras {
        match key {
            "shard-id" => node.shard = field(text, "a shard id", id)?,
            "nodename" => node.human_name = one_word(text.as_bytes()),
            "tls-port" => node.address.tls_port = field(text, "a port", u16)?,
            // With TLS on the bus, the port in the address is the TLS one.
            "tcp-port" => {
                node.address.tls_port = node.address.port;
                node.address.port = field(text, "a port", u16)?;
            }
            _ => {}
        }
    }
    // A file from before Redis 7.2 has one port, of the bus's kind.
    if !extras.iter().any(|(key, _)| matches!(*key, "tls-port" | "tcp-port")) {
        node.address = node.address.reordered(bus_has_tls);
    }
    node.config_epoch = field(epoch, "an epoch", u64)?;
    let holdings = holdings.iter().map(|word| field(word, "a slot or a range", holding));
    Ok(Entry {
        node,
        has_shard: extras.iter().any(|extra| extra.0 == "shard-id"),
        primary: field(primary, "a node id or '-'", alt((value(None, char('-')), map(id, Some))))?,
        holdings: holdings.collect::<Result<_, _>>()?,
    })
}

fn field<'a, T>(
    word: &'a str,
    what: &str,
    parser: impl Parser<&'a str, Output = T, Error = nom::error::Error<&'a str>>,
) -> Result<T, String> {
    let parsed = all_consuming(parser).parse(word).map(|(_, parsed)| parsed);
    parsed.map_err(|_| format!("'{:.200}' is not {what}", word.escape_debug().to_string()))
}

fn id(input: &str) -> Parsed<'_, NodeId> {
    map_opt(take(NodeId::LEN), |text: &str| NodeId::parse(text.as_bytes())).parse(input)
}

/// `ip:port@bus_port`. An IPv6 address has colons of its own, and an old file has no bus port.
fn address(input: &str) -> Parsed<'_, Address> {
    let ip_and_port = map_opt(take_till(|c| c == '@' || c == ','), |text: &str| {
        text.rsplit_once(':').and_then(|(ip, port)| Some((ip, port.parse::<u16>().ok()?)))
    });
    map_opt((ip_and_port, opt(preceded(char('@'), u16))), |((ip, port), bus_port)| {
        let bus_port = bus_port.or(port.checked_add(10000))?;
        Some(Address { ip: one_word(ip.as_bytes()), port, tls_port: 0, bus_port })
    })
    .parse(input)
}

fn until_comma(input: &str) -> Parsed<'_, &str> {
    take_till(|c| c == ',').parse(input)
}

fn hostname(input: &str) -> Parsed<'_, String> {
    map(opt(preceded(char(','), until_comma)), |text| one_word(text.unwrap_or("").as_bytes()))
        .parse(input)
}

fn extra(input: &str) -> Parsed<'_, (&str, &str)> {
    let key = take_till(|c| c == '=' || c == ',');
    preceded(char(','), separated_pair(key, char('='), until_comma)).parse(input)
}

fn flags(input: &str) -> Parsed<'_, Flags> {
    let names = || Flags::NAMES.into_iter().chain([(Flags::empty(), "noflags")]);
    let flag = map_opt(until_comma, |name| Some(names().find(|known| known.1 == name)?.0));
    let all = map(separated_list1(char(','), flag), Flags::from_iter);
    verify(all, |flags| !flags.contains(Flags::HANDSHAKE)).parse(input)
}

/// A text such as `0-9+12-12`.
fn slot_runs(input: &str) -> Parsed<'_, SlotSet> {
    let run = map(separated_pair(slot, char('-'), slot), |(first, last)| first..=last);
    map(separated_list1(char('+'), run), |runs| runs.into_iter().flatten().collect()).parse(input)
}

fn slot(input: &str) -> Parsed<'_, u16> {
    verify(u16, |&slot| usize::from(slot) < SLOTS).parse(input)
}

fn holding(input: &str) -> Parsed<'_, Holding> {
    let range = map_opt((slot, opt(preceded(char('-'), slot))), |(first, last)| {
        Some(first..=last.unwrap_or(first)).filter(|range| !range.is_empty()).map(Holding::Slots)
    });
    let way = alt((
        value(Transfer::To as fn(Handle) -> Transfer, tag("->-")),
        value(Transfer::From as fn(Handle) -> Transfer, tag("-<-")),
    ));
    let transfer = map((slot, way, id), |(slot, way, peer)| Holding::Transfer(slot, way, peer));
    alt((range, delimited(char('['), transfer, char(']')))).parse(input)
}
