//! The fields of `INFO`, and replies that are lists of names and values.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use resp::Frame;

use crate::connection::Connection;

#[derive(Debug, Clone, Default)]
pub(crate) struct Info(BTreeMap<String, String>);

/// The value of `name` in a list such as `keys=1,expires=0`, or in a line of `CLIENT LIST`.
pub(crate) fn part<'a>(list: &'a str, name: &str) -> Option<&'a str> {
    list.split([',', ' ']).find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

/// The same as a number, which is 0 if it is missing.
pub(crate) fn number_part(list: &str, name: &str) -> u64 {
    part(list, name).and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// The names and values of a flat list, which is what RESP2 makes of a map.
pub(crate) fn pairs(reply: &Frame) -> impl Iterator<Item = (&[u8], &Frame)> {
    let items = reply.as_slice().unwrap_or_default().chunks_exact(2);
    items.filter_map(|pair| Some((pair[0].as_bytes()?, &pair[1])))
}

pub(crate) fn field<'a>(reply: &'a Frame, name: &str) -> Option<&'a Frame> {
    pairs(reply).find(|pair| pair.0 == name.as_bytes()).map(|pair| pair.1)
}

impl Info {
    pub(crate) fn read(connection: &mut Connection, section: &str) -> Result<Self> {
        let reply = connection.call(&["INFO", section]).context("INFO failed")?;
        Ok(Self::parse(reply.as_bytes().unwrap_or_default()))
    }

    pub(crate) fn parse(text: &[u8]) -> Self {
        let text = String::from_utf8_lossy(text);
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Self(fields.map(|(name, value)| (name.into(), value.into())).collect())
    }

    /// Empty if the field is missing.
    pub(crate) fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    /// 0 if the field is missing.
    pub(crate) fn number(&self, name: &str) -> u64 {
        self.text(name).parse().unwrap_or(0)
    }

    /// The fields whose names start so, by the rest of their names.
    pub(crate) fn with_prefix(&self, prefix: &str) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().filter_map(move |(name, value)| Some((name.strip_prefix(prefix)?, &**value)))
    }

    /// The fields such as `db0` or `slave1`, by their numbers.
    pub(crate) fn numbered(&self, prefix: &str) -> impl Iterator<Item = (usize, &str)> {
        self.with_prefix(prefix).filter_map(|(rest, value)| Some((rest.parse().ok()?, value)))
    }

    /// In all databases.
    pub(crate) fn keys(&self) -> u64 {
        self.numbered("db").map(|(_, line)| number_part(line, "keys")).sum()
    }

    pub(crate) fn is_replica(&self) -> bool {
        self.text("role") == "slave"
    }

    pub(crate) fn is_cluster_node(&self) -> bool {
        self.number("cluster_enabled") == 1
    }

    pub(crate) fn is_kermes(&self) -> bool {
        !self.text("kermes_version").is_empty()
    }

    /// The server's make and its version.
    pub(crate) fn product(&self) -> (&'static str, &str) {
        let makes = [("Kermes", "kermes_version"), ("Valkey", "valkey_version")];
        let known = makes.into_iter().find(|make| !self.text(make.1).is_empty());
        let (name, field) = known.unwrap_or(("Redis", "redis_version"));
        (name, self.text(field))
    }

    /// What keeps it busy in the background, in a word.
    pub(crate) fn activity(&self) -> &'static str {
        let signs = [
            ("loading", "LOAD"),
            ("rdb_bgsave_in_progress", "SAVE"),
            ("aof_rewrite_in_progress", "AOF"),
        ];
        signs.into_iter().find(|sign| self.number(sign.0) == 1).map_or("", |sign| sign.1)
    }
}
