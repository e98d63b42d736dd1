//! Moving many slots in one step, between two nodes that can.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use resp::Frame;

use super::moving::Transfer;
use super::topology::Cluster;
use crate::output::say;

const POLL_PERIOD: Duration = Duration::from_millis(10);

/// Parts of the errors that say that one node may not log in to the other, or not write there.
const ACCESS_DENIED: [&str; 4] = ["NOAUTH", "WRONGPASS", "NOPERM", "Failed to AUTH"];

/// A field of the first migration in a reply that `is_meant` picks.
fn field_of(reply: &Frame, is_meant: impl Fn(&Frame) -> bool, name: &str) -> Option<String> {
    field(reply.as_slice()?.iter().find(|migration| is_meant(migration))?, name)
}

fn field(migration: &Frame, name: &str) -> Option<String> {
    let pair = migration.as_slice()?.chunks(2).find(|it| it[0].as_bytes() == Some(name.as_bytes()));
    Some(String::from_utf8_lossy(pair?.get(1)?.as_bytes()?).into())
}

impl Cluster {
    /// Returns how many keys the slots had, or `None` if they have to move key by key.
    pub(super) fn move_atomically(&mut self, transfer: &Transfer) -> Result<Option<usize>> {
        let &Transfer { from, to, ref slots } = transfer;
        let mut answers = |line| [from, to].map(|node| self.nodes[node].cluster(line).is_ok());
        let as_valkey = answers("GETSLOTMIGRATIONS");
        // Kermes takes Redis's command too, but speaks Valkey's protocol to the other node.
        let as_redis = as_valkey == [false; 2] && answers("MIGRATION STATUS ALL") == [true; 2];
        if as_valkey != [true; 2] && !as_redis {
            return Ok(None);
        }
        let key_count = self.count_keys(from, slots)?;
        let runs = slots.chunk_by(|first, second| first + 1 == *second);
        let ends: Vec<_> = runs.map(|run| format!("{} {}", run[0], run[run.len() - 1])).collect();
        let failure = match as_redis {
            true => self.import(to, &ends.join(" "))?,
            false => self.export(from, to, &ends.join(" "))?,
        };
        match failure {
            None => Ok(Some(key_count)),
            Some(cause) if ACCESS_DENIED.iter().any(|part| cause.contains(part)) => {
                say!("The nodes have no access to each other, so slots move key by key: {cause}");
                Ok(None)
            }
            Some(cause) => bail!("[ERR] The slots have stayed where they were: {cause}"),
        }
    }

    fn count_keys(&mut self, node: usize, slots: &[u16]) -> Result<usize> {
        let (node, mut count) = (&mut self.nodes[node], 0);
        // Database 0 comes last, and so stays selected.
        for db in (0..node.databases).rev() {
            node.call(&["SELECT", &db.to_string()])?;
            for slots in slots.chunks(1000) {
                for slot in slots {
                    node.connection.send(&["CLUSTER", "COUNTKEYSINSLOT", &slot.to_string()])?;
                }
                for _ in slots {
                    count += node.connection.reply()?.as_integer().unwrap_or(0) as usize;
                }
            }
        }
        Ok(count)
    }

    /// Waits for the end of a migration in Valkey's way, and returns why if it has failed.
    fn export(&mut self, from: usize, to: usize, ends: &str) -> Result<Option<String>> {
        let target = self.nodes[to].me.id.clone();
        self.nodes[from].cluster(&format!("MIGRATESLOTS SLOTSRANGE {ends} NODE {target}"))?;
        let mut all = self.nodes[from].cluster("GETSLOTMIGRATIONS")?;
        let name = field_of(&all, |it| field(it, "target_node").as_ref() == Some(&target), "name");
        let is_ours = |migration: &Frame| field(migration, "name") == name;
        loop {
            match &*field_of(&all, is_ours, "state").context("[ERR] The migration is not listed")? {
                "success" => return Ok(None),
                "cancelled" => return Ok(Some("the migration was cancelled".into())),
                "failed" => break,
                _ => thread::sleep(POLL_PERIOD),
            }
            all = self.nodes[from].cluster("GETSLOTMIGRATIONS")?;
        }
        // The end that has given up knows why, and the other has only lost its link.
        let causes = [Some(all), self.nodes[to].cluster("GETSLOTMIGRATIONS").ok()];
        let causes = causes.iter().flatten().filter_map(|all| field_of(all, is_ours, "message"));
        Ok(Some(causes.collect::<Vec<_>>().join(" The target says: ")))
    }

    /// The same in Redis's way, which would go on trying after a failure.
    fn import(&mut self, to: usize, ends: &str) -> Result<Option<String>> {
        let target = &mut self.nodes[to];
        let id = target.cluster(&format!("MIGRATION IMPORT {ends}"))?;
        let id = String::from_utf8_lossy(id.as_bytes().unwrap_or_default()).into_owned();
        loop {
            let all = target.cluster(&format!("MIGRATION STATUS ID {id}"))?;
            let state =
                field_of(&all, |_| true, "state").context("[ERR] The task is not listed")?;
            let error = field_of(&all, |_| true, "last_error").unwrap_or_default();
            if state == "completed" {
                return Ok(None);
            } else if state == "canceled" || !error.is_empty() {
                target.cluster(&format!("MIGRATION CANCEL ID {id}"))?;
                return Ok(Some(error));
            }
            thread::sleep(POLL_PERIOD);
        }
    }
}
