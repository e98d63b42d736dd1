//! The filters by which `CLIENT LIST` and `CLIENT KILL` choose connections.

use std::collections::BTreeSet;
use std::mem::discriminant;
use std::net::IpAddr;

use super::prelude::*;
use crate::clients::{ClientClass, ClientFlags, ClientId};

/// The filters that `NOT-` can come before, and the others.
const REVERSIBLE: [&str; 12] = [
    "id", "type", "addr", "laddr", "user", "name", "flags", "lib-name", "lib-ver", "db", "capa",
    "ip",
];
const PLAIN: [&str; 3] = ["maxage", "idle", "skipme"];

/// The letters of `flags` in `CLIENT LIST`, with those that only Valkey's clients have.
const FLAG_LETTERS: &[u8] = b"OSMPxbtRBdcuAUreTIiEN";

/// One thing that a client must be, or must not.
enum Test {
    Numbers(BTreeSet<u64>),
    Class(ClientClass),
    Peer(String),
    Local(String),
    User(Vec<u8>),
    Name(Vec<u8>),
    /// It has all these letters.
    Flags(Vec<u8>),
    LibraryName(Vec<u8>),
    LibraryVersion(Vec<u8>),
    Database(usize),
    Capabilities {
        follows_redirects: bool,
    },
    /// No client has one that is no address.
    Ip(Option<IpAddr>),
    AgeMs(i64),
    IdleMs(i64),
}

impl Test {
    /// `name` is in lower case, and has no `NOT-`. `given` is how the client has spelled it.
    fn parse(server: &Server, name: &str, given: &Arg, values: &[Arg]) -> Outcome<Self> {
        let value = &values[0];
        let milliseconds = || match value.to_integer() {
            None => Err(err!("{name} is not an integer or out of range")),
            Some(..=0) => Err(err!("{name} should be greater than 0")),
            Some(seconds) => Ok(seconds.saturating_mul(1000)),
        };
        let letters_of = |known: &[u8]| match value.iter().all(|letter| known.contains(letter)) {
            true => Ok(value.to_vec()),
            false => Err(err!("Unknown {name} found in the provided filter: {value}")),
        };
        Ok(match name {
            "id" => {
                let number = |id: &Arg| id.at_least(1, "client-id should be greater than 0");
                Self::Numbers(
                    values.iter().map(|id| Ok(number(id)? as u64)).collect::<Outcome<_>>()?,
                )
            }
            "type" => Self::Class(parse_class(value)?),
            "addr" => Self::Peer(value.to_string()),
            "laddr" => Self::Local(value.to_string()),
            "user" if server.acl.users().get(value).is_some() => Self::User(value.to_vec()),
            "user" => return Err(err!("No such user '{value}'")),
            "name" => Self::Name(value.to_vec()),
            "flags" => Self::Flags(letters_of(FLAG_LETTERS)?),
            "lib-name" => Self::LibraryName(value.to_vec()),
            "lib-ver" => Self::LibraryVersion(value.to_vec()),
            "db" => Self::Database(parse_database(server, given, value)?),
            "capa" => Self::Capabilities { follows_redirects: !letters_of(b"r")?.is_empty() },
            "ip" => Self::Ip(value.to_string().parse().ok()),
            "maxage" => Self::AgeMs(milliseconds()?),
            "idle" => Self::IdleMs(milliseconds()?),
            _ => return Err(CommandError::SYNTAX),
        })
    }

    fn holds(&self, server: &Server, id: ClientId) -> bool {
        let (client, now_ms) = (&server.clients[id], server.clock.uptime_ms());
        let Some(connection) = &client.connection else { return false };
        // A name that has not been set matches nothing.
        let is_label = |label: &str, wanted: &[u8]| !label.is_empty() && label.as_bytes() == wanted;
        match self {
            Self::Numbers(numbers) => numbers.contains(&client.number),
            Self::Class(class) => client.class() == *class,
            Self::Peer(peer) => connection.peer.to_string() == *peer,
            Self::Local(local) => connection.local.to_string() == *local,
            Self::User(name) => client.user_name() == Some(name),
            Self::Name(name) => is_label(&client.name, name),
            Self::Flags(wanted) => {
                let letters = server.clients.flag_letters(id);
                wanted.iter().all(|letter| letters.as_bytes().contains(letter))
            }
            Self::LibraryName(name) => is_label(&client.library_name, name),
            Self::LibraryVersion(version) => is_label(&client.library_version, version),
            Self::Database(db) => client.db == *db,
            Self::Capabilities { follows_redirects } => {
                !follows_redirects || client.has(ClientFlags::FOLLOWS_REDIRECTS)
            }
            Self::Ip(ip) => connection.peer.socket().is_some_and(|peer| Some(peer.ip()) == *ip),
            Self::AgeMs(age_ms) => now_ms - client.created_ms >= *age_ms,
            Self::IdleMs(idle_ms) => now_ms - client.last_active_ms >= *idle_ms,
        }
    }
}

fn parse_class(name: &Arg) -> Outcome<ClientClass> {
    let classes = [
        ("normal", ClientClass::Normal),
        ("replica", ClientClass::Replica),
        ("slave", ClientClass::Replica),
        ("pubsub", ClientClass::PubSub),
        ("master", ClientClass::Primary),
        ("primary", ClientClass::Primary),
    ];
    name.one_of(&classes).ok_or_else(|| err!("Unknown client type '{name}'"))
}

fn parse_database(server: &Server, filter: &Arg, number: &Arg) -> Outcome<usize> {
    let (filter, count) = (filter.to_string().to_uppercase(), server.config.databases);
    let db =
        number.to_integer().ok_or_else(|| err!("{filter} is not an integer or out of range"))?;
    let db = usize::try_from(db).ok().filter(|&db| db < count);
    db.ok_or_else(|| err!("{filter} number should be between 0 and {}", count - 1))
}

/// The name of the filter that `word` is, and the outcome that it asks of its test.
fn parse_name(word: &Arg) -> Option<(&'static str, bool)> {
    let word = word.to_ascii_lowercase();
    match word.strip_prefix(b"not-") {
        Some(rest) => Some((REVERSIBLE.into_iter().find(|name| name.as_bytes() == rest)?, false)),
        None => {
            Some((REVERSIBLE.into_iter().chain(PLAIN).find(|name| name.as_bytes() == word)?, true))
        }
    }
}

/// By default it chooses every connection.
#[derive(Default)]
pub(super) struct Filter {
    /// Each with the outcome that it must have.
    tests: Vec<(Test, bool)>,
    spares_caller: bool,
}

impl Filter {
    pub(super) fn of_peer(peer: &Arg) -> Self {
        Self { tests: vec![(Test::Peer(peer.to_string()), true)], spares_caller: false }
    }

    pub(super) fn sparing_caller() -> Self {
        Self { tests: Vec::new(), spares_caller: true }
    }

    /// Whether none of `words` is the name of a filter.
    pub(super) fn has_no_name(words: &[Arg]) -> bool {
        words.iter().all(|word| parse_name(word).is_none())
    }

    /// Adds the filters that `words` give. Of one that is given twice, the last counts.
    pub(super) fn with(mut self, server: &Server, mut words: &[Arg]) -> Outcome<Self> {
        while let Some(word) = words.split_off_first() {
            let (name, outcome) = parse_name(word).ok_or(CommandError::SYNTAX)?;
            let more_ids =
                || words.iter().skip(1).take_while(|it| it.to_integer().is_some()).count();
            let count = if name == "id" { 1 + more_ids() } else { 1 };
            let values = words.split_off(..count).ok_or(CommandError::SYNTAX)?;
            if name == "skipme" {
                self.spares_caller = values[0].yes_or_no()?;
                continue;
            }
            let test = Test::parse(server, name, word, values)?;
            self.tests
                .retain(|old| (discriminant(&old.0), old.1) != (discriminant(&test), outcome));
            self.tests.push((test, outcome));
        }
        Ok(self)
    }

    pub(super) fn clients(&self, server: &Server, caller: ClientId) -> Vec<ClientId> {
        let mut clients = server.clients.matching(|client| client.connection.is_some());
        clients.retain(|&id| {
            (id != caller || !self.spares_caller)
                && self.tests.iter().all(|(test, outcome)| test.holds(server, id) == *outcome)
        });
        clients
    }
}
