//! What `DEBUG DIGEST` leaves out: exact expiry times, an array's cursor, and all of a stream but its entries.

use crate::{Connection, Frame, Server, show};

/// The fields of `XINFO STREAM` in which a faithful copy may differ. Each server notes by its own
/// clock when it saw a consumer, as it does when a key was used.
const OWN_FIELDS: [&[u8]; 4] =
    [b"radix-tree-keys", b"radix-tree-nodes", b"seen-time", b"active-time"];

impl Server {
    /// The digest, and then a line for each expiry time of a key or a field and for each stream,
    /// with its groups, consumers and pending entries.
    pub fn state(&self) -> Vec<String> {
        let mut client = self.connect();
        let mut lines = Vec::new();
        for db in 0..16 {
            client.call_args(&["SELECT", &db.to_string()]);
            for key in items(client.call_args(&["KEYS", "*"])) {
                let facts = describe(&mut client, key.as_bytes().unwrap());
                lines.extend(facts.iter().map(|fact| format!("DB {db}, {}: {fact}", show(&key))));
            }
        }
        lines.sort();
        lines.insert(0, client.call("DEBUG DIGEST"));
        lines
    }
}

fn items(frame: Frame) -> Vec<Frame> {
    frame.as_slice().unwrap_or_else(|| panic!("{} is no array", show(&frame))).to_vec()
}

fn describe(client: &mut Connection, key: &[u8]) -> Vec<String> {
    let mut facts = vec![format!("expires at {}", show(&client.call_args(&[b"PEXPIRETIME", key])))];
    match show(&client.call_args(&[b"TYPE", key])).as_str() {
        "hash" => {
            for field in items(client.call_args(&[b"HKEYS", key])) {
                let name = field.as_bytes().unwrap();
                // Redis 7.2 lacks the command.
                if let Frame::Array(times) =
                    client.call_args(&[b"HPEXPIRETIME", key, b"FIELDS", b"1", name])
                    && times != [Frame::Integer(-1)]
                {
                    facts.push(format!("{} expires at {}", show(&field), show(&times[0])));
                }
            }
        }
        "array" => facts.push(format!("inserts at {}", show(&client.call_args(&[b"ARNEXT", key])))),
        "stream" => {
            let info = client.call_args(&[b"XINFO", &b"STREAM"[..], key, b"FULL", b"COUNT", b"0"]);
            facts.push(show(&without_own_fields(info)));
        }
        _ => {}
    }
    facts
}

fn without_own_fields(frame: Frame) -> Frame {
    let Frame::Array(items) = frame else { return frame };
    let (mut kept, mut items) = (Vec::new(), items.into_iter());
    while let Some(item) = items.next() {
        if item.as_bytes().is_some_and(|name| OWN_FIELDS.contains(&name)) {
            items.next();
        } else {
            kept.push(without_own_fields(item));
        }
    }
    Frame::Array(kept)
}
