//! A server's command table, and the syntax of its rows as templates.

use std::collections::BTreeMap;

use resp::Frame;

use super::template::{Part, Pools};
use crate::Connection;

/// What `COMMAND` and `COMMAND DOCS` say of a command or a subcommand.
#[derive(Debug, Clone)]
pub struct Row {
    /// Such as `get` or `client|list`.
    pub name: String,
    /// Such as `sorted-set`.
    pub group: String,
    flags: Vec<String>,
    arguments: Vec<Frame>,
}

fn text(frame: &Frame) -> String {
    String::from_utf8_lossy(frame.as_bytes().expect("text")).into_owned()
}

fn items(frame: Option<&Frame>) -> &[Frame] {
    frame.and_then(Frame::as_slice).unwrap_or_default()
}

/// A value of a map that came in RESP2.
fn field<'a>(map: &'a Frame, name: &str) -> Option<&'a Frame> {
    let mut pairs = items(Some(map)).chunks(2);
    pairs.find(|pair| pair[0].as_bytes() == Some(name.as_bytes())).map(|pair| &pair[1])
}

impl Connection {
    /// The server's commands and subcommands, by name.
    pub fn command_table(&mut self) -> BTreeMap<String, Row> {
        let mut pending = items(Some(&self.call_args(&["COMMAND", "DOCS"]))).to_vec();
        let mut rows = BTreeMap::new();
        while let (Some(docs), Some(name)) = (pending.pop(), pending.pop()) {
            pending.extend_from_slice(items(field(&docs, "subcommands")));
            let (name, group) = (text(&name), text(field(&docs, "group").unwrap()));
            let arguments = items(field(&docs, "arguments")).to_vec();
            rows.insert(name.clone(), Row { name, group, flags: Vec::new(), arguments });
        }
        let names = ["COMMAND", "INFO"].into_iter().chain(rows.keys().map(String::as_str));
        let infos = self.call_args(&names.collect::<Vec<_>>());
        for (row, info) in rows.values_mut().zip(items(Some(&infos))) {
            row.flags = items(items(Some(info)).get(2)).iter().map(text).collect();
        }
        rows
    }
}

impl Row {
    /// Whether it has a flag, such as `write`.
    pub fn has(&self, flag: &str) -> bool {
        self.flags.iter().any(|own| own == flag)
    }

    /// Whether an argument is an address or a path. Those are never made up.
    pub fn reaches_outside(&self) -> bool {
        fn any(arguments: &[Frame]) -> bool {
            arguments.iter().any(|argument| {
                let name = text(field(argument, "name").unwrap());
                matches!(&name[..], "host" | "ip" | "ip:port" | "path")
                    || any(items(field(argument, "arguments")))
            })
        }
        any(&self.arguments) || self.name == "config|set"
    }

    /// Its name and its syntax, with the pools of `arguments.txt` for the values.
    pub(super) fn template(&self, pools: &Pools) -> Part {
        assert!(!self.reaches_outside(), "{} takes an address or a path", self.name);
        let before = self.pool(pools, "before");
        let name = self.name.split('|').map(|word| Part::Word(word.to_uppercase().into()));
        let arguments = self.arguments.iter().map(|argument| self.part(argument, pools));
        Part::sequence(before.into_iter().chain(name).chain(arguments).collect())
    }

    fn pool(&self, pools: &Pools, name: &str) -> Option<Part> {
        let mut names =
            [&self.name[..], &self.group, ""].into_iter().map(|scope| format!("${scope}.{name}"));
        names.find(|name| pools.contains_key(name)).map(Part::Pool)
    }

    fn part(&self, argument: &Frame, pools: &Pools) -> Part {
        let [name, kind] = ["name", "type"].map(|name| text(field(argument, name).unwrap()));
        let token = field(argument, "token").map(text);
        let has = |flag| items(field(argument, "flags")).iter().any(|own| text(own) == flag);
        let children = items(field(argument, "arguments")).iter().map(|it| self.part(it, pools));
        let pool = token.iter().chain([&name, &kind]).find_map(|name| self.pool(pools, name));

        let mut part = match (&kind[..], pool) {
            ("pure-token", _) => Part::sequence(Vec::new()),
            _ if ["numkeys", "numfields", "numids"].contains(&&name[..]) => Part::Count,
            (_, Some(pool)) => pool,
            ("oneof", _) => Part::Choice(children.map(|child| vec![child]).collect()),
            ("block", _) => Part::sequence(children.collect()),
            _ => panic!("arguments.txt has no pool for the type {kind}"),
        };
        let repeat_if =
            |repeats, part: Part| if repeats { Part::Counted(part.into()) } else { part };
        part = repeat_if(has("multiple") && !has("multiple_token"), part);
        if let Some(token) = token {
            part = Part::sequence(vec![Part::Word(token.into()), part]);
        }
        part = repeat_if(has("multiple_token"), part);
        if has("optional") { Part::Optional(part.into()) } else { part }
    }
}
