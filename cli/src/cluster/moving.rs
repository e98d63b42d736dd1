//! Carrying out a plan of moves, and moving a slot key by key while it is served.

use std::time::Duration;

use anyhow::{Context, Result};
use resp::Frame;

use super::node::NODE_TIMEOUT;
use super::progress_bar;
use super::topology::Cluster;
use crate::options::Options;
use crate::output::say;
use crate::target::Address;

/// Slots that go from one node to another. Nodes are indexes into the cluster's.
#[derive(Debug)]
pub(super) struct Transfer {
    pub(super) from: usize,
    pub(super) to: usize,
    pub(super) slots: Vec<u16>,
}

/// A `MIGRATE` that only lacks its keys.
pub(super) fn migrate_words(
    to: &Address,
    credentials: &[Vec<u8>],
    db: usize,
    options: &Options,
) -> Vec<Vec<u8>> {
    let (port, timeout) =
        (to.port.to_string(), options.number("cluster-timeout").unwrap_or(60_000));
    let mut words = ["MIGRATE", &to.host, &port, "", &db.to_string(), &timeout.to_string()]
        .map(Vec::from)
        .to_vec();
    for (flag, word) in [("cluster-copy", "COPY"), ("cluster-replace", "REPLACE")] {
        if options.has(flag) {
            words.push(word.into());
        }
    }
    if !credentials.is_empty() {
        words.push(if credentials.len() == 1 { "AUTH" } else { "AUTH2" }.into());
        words.extend(credentials.iter().cloned());
    }
    words.push("KEYS".into());
    words
}

impl Cluster {
    pub(super) fn announce(&self, plan: &[Transfer]) {
        for Transfer { from, to, slots } in plan {
            let [from, to] = [from, to].map(|&index| &self.nodes[index].me.address);
            say!(
                "Moving {} slots from {from} to {to}: {}",
                slots.len(),
                super::node::ranges(slots)
            );
        }
    }

    pub(super) fn carry_out(&mut self, plan: &[Transfer], options: &Options) -> Result<()> {
        let slot_count = plan.iter().map(|transfer| transfer.slots.len()).sum();
        let (bar, mut keys) = (progress_bar(slot_count, "slots"), 0);
        for transfer @ &Transfer { from, to, ref slots } in plan {
            if let Some(key_count) = self.move_atomically(transfer)? {
                keys += key_count;
                bar.set_message(format!("({keys} keys)"));
                bar.inc(slots.len() as u64);
                continue;
            }
            for &slot in slots {
                keys += self.move_slot(slot, from, to, options).with_context(|| {
                    format!(
                        "[ERR] Slot {slot} is half moved and still served; --cluster fix goes on"
                    )
                })?;
                bar.set_message(format!("({keys} keys)"));
                bar.inc(1);
            }
        }
        bar.finish();
        self.wait_for_agreement()?;
        say!("[OK] Moved {slot_count} slots and {keys} keys.");
        Ok(())
    }

    /// Returns how many keys went.
    pub(super) fn move_slot(
        &mut self,
        slot: u16,
        from: usize,
        to: usize,
        options: &Options,
    ) -> Result<usize> {
        let [source, destination] = [from, to].map(|index| self.nodes[index].me.id.clone());
        // The destination is told first and last, so that it never turns away a client sent to it.
        self.nodes[to].cluster(&format!("SETSLOT {slot} IMPORTING {source}"))?;
        self.nodes[from].cluster(&format!("SETSLOT {slot} MIGRATING {destination}"))?;
        let keys = self.move_keys(slot, from, to, options)?;
        let handover = format!("SETSLOT {slot} NODE {destination}");
        self.nodes[to].cluster(&handover)?;
        // A source that hears of its last slot's loss by gossip first has become a replica.
        if let Err(error) = self.nodes[from].cluster(&handover) {
            self.nodes[from].refresh()?;
            if self.nodes[from].me.is_primary() {
                return Err(error);
            }
        }
        // Each syncs a file before it answers, so the others are told all at once. They would
        // learn by gossip too, so a refusal does no harm.
        let mut others = self.primaries();
        others.retain(|other| ![from, to].contains(other));
        let request = Vec::from_iter(["CLUSTER"].into_iter().chain(handover.split(' ')));
        others.retain(|&other| self.nodes[other].connection.send(&request).is_ok());
        for other in others {
            let _ = self.nodes[other].connection.reply();
        }
        Ok(keys)
    }

    /// The slot must be open on `from`. Returns how many keys went.
    pub(super) fn move_keys(
        &mut self,
        slot: u16,
        from: usize,
        to: usize,
        options: &Options,
    ) -> Result<usize> {
        let mut moved = self.move_keys_of(0, slot, [from, to], options)?;
        for db in 1..self.nodes[from].databases {
            self.nodes[from].call(&["SELECT", &db.to_string()])?;
            let outcome = self.move_keys_of(db, slot, [from, to], options);
            self.nodes[from].call(&["SELECT", "0"])?;
            moved += outcome?;
        }
        Ok(moved)
    }

    fn move_keys_of(
        &mut self,
        db: usize,
        slot: u16,
        [from, to]: [usize; 2],
        options: &Options,
    ) -> Result<usize> {
        let timeout_ms = options.number("cluster-timeout").unwrap_or(60_000);
        let batch = options.number("cluster-pipeline").unwrap_or(10);
        let (destination, credentials) = (&self.nodes[to].me, &self.nodes[to].target.credentials);
        // We may reach the destination by another address than the source does.
        let known = self.nodes[from].others.iter().find(|member| member.id == destination.id);
        let address = &known.unwrap_or(destination).address;
        let start = migrate_words(address, credentials, db, options);

        let (source, mut moved) = (&mut self.nodes[from], 0);
        source
            .connection
            .set_reply_timeout(Some(NODE_TIMEOUT + Duration::from_millis(timeout_ms as u64)));
        while let Some(keys @ [_, ..]) =
            source.cluster(&format!("GETKEYSINSLOT {slot} {batch}"))?.as_slice()
        {
            let words =
                start.iter().map(Vec::as_slice).chain(keys.iter().filter_map(Frame::as_bytes));
            source.call(&words.collect::<Vec<_>>()).map_err(|error| {
                match error.root_cause().to_string().contains("BUSYKEY") {
                    true => {
                        error.context("Both nodes have a key; --cluster-replace keeps the giver's")
                    }
                    false => error,
                }
            })?;
            moved += keys.len();
        }
        Ok(moved)
    }
}
