//! Subscriptions and the tables of client-side caching, against plain models.

use std::collections::{BTreeMap, BTreeSet};

use kermes_pubsub::resp::{Protocol, Reply};
use kermes_pubsub::{Broadcasts, Readers, Subscriptions, Topic, write_invalidation};
use proptest::collection::vec;
use proptest::prelude::*;

fn written(protocol: Protocol, write: impl FnOnce(&mut Reply)) -> String {
    let mut reply = Reply::with_protocol(protocol);
    write(&mut reply);
    String::from_utf8(reply.contiguous().to_vec()).unwrap()
}

/// The only wildcard in these tests is a `*` at the end.
fn matches(pattern: &str, channel: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == channel, |start| channel.starts_with(start))
}

proptest! {
    #[test]
    fn subscriptions_agree_with_a_set(steps in vec((0..8u8, 0..3u8, 0..3usize, "[ab]{1,2}\\*?"), 0..80)) {
        let (mut table, mut model) = (Subscriptions::default(), BTreeSet::new());
        for (kind, id, index, name) in steps {
            let topic = Topic::ALL[index];
            let (confirmation, word) = match kind {
                0..4 => {
                    model.insert((id, index, name.clone()));
                    (table.subscribe(id, topic, name.as_bytes()), "subscribe")
                }
                4..7 => {
                    model.remove(&(id, index, name.clone()));
                    (table.unsubscribe(id, topic, Some(name.as_bytes())), "unsubscribe")
                }
                _ => {
                    model.retain(|it| it.0 != id);
                    table.unsubscribe_all(id);
                    (table.unsubscribe(id, topic, None), "unsubscribe")
                }
            };
            let count = model.iter().filter(|it| it.0 == id && (it.1 == 2) == (index == 2)).count();
            let text = written(Protocol::Resp2, |reply| confirmation.write(reply));
            let (word, end) = (format!("\n{}{word}\r", ["", "p", "s"][index]), format!(":{count}\r\n"));
            prop_assert!(text.contains(&word) && text.ends_with(&end), "{}", text);
            prop_assert_eq!(table.bytes_of(id) > 0, model.iter().any(|it| it.0 == id));
            prop_assert_eq!(table.has_audience(), model.iter().any(|it| it.1 < 2));

            for index in [0, 2] {
                let mut received = Vec::new();
                table.publish(Topic::ALL[index], name.as_bytes(), b"text", |id, message| {
                    let name = message.pattern.unwrap_or(message.channel);
                    received.push((id, message.topic as usize, String::from_utf8(name.to_vec()).unwrap()));
                });
                received.sort();
                let is_for = |it: &&(u8, usize, String)| match it.1 {
                    1 => index == 0 && matches(&it.2, &name),
                    other => other == index && it.2 == name,
                };
                prop_assert_eq!(received, Vec::from_iter(model.iter().filter(is_for).cloned()));
            }
        }
    }

    #[test]
    fn a_cache_that_obeys_is_never_stale(steps in vec((0..4u8, 0..3u64, 0..30u8), 0..300)) {
        let (mut readers, mut values, mut cached) = (Readers::default(), [0; 30], BTreeMap::new());
        for (kind, id, key) in steps {
            let dropped = match kind {
                0 | 1 => {
                    let is_new = cached.insert((id, key), values[usize::from(key)]).is_none();
                    prop_assert_eq!(readers.add(&[key], id), is_new);
                    None
                }
                2 => {
                    values[usize::from(key)] += 1;
                    Some(key)
                }
                _ => readers.random_key(|n| usize::from(key) % n).map(|key| key[0]),
            };
            if let Some(key) = dropped {
                for id in readers.of(&[key]) {
                    prop_assert!(cached.remove(&(id, key)).is_some());
                }
                readers.forget(&[key]);
            }
            prop_assert!(cached.iter().all(|(&(_, key), &value)| values[usize::from(key)] == value));
            prop_assert_eq!(readers.reader_count(), cached.len());
        }
    }

    #[test]
    fn a_batch_has_the_changes_under_its_prefix(
        prefixes in vec("[ab]{0,2}", 3),
        changes in vec(("[ab]{1,3}", prop::option::of(0..3usize)), 0..12),
        no_loop: bool,
    ) {
        let mut broadcasts = Broadcasts::default();
        for (id, prefix) in prefixes.iter().enumerate() {
            broadcasts.listen(id, prefix.as_bytes());
        }
        broadcasts.stop_listening(2, prefixes[2].as_bytes());
        for (key, author) in &changes {
            broadcasts.key_changed(author.map_or(0, |id| id % 2), key.as_bytes(), *author);
        }
        for (id, prefix) in prefixes.iter().enumerate() {
            let own = broadcasts.batches().filter(|batch| batch.listener == id);
            let told: Vec<_> = own.flat_map(|batch| batch.keys(no_loop, |_, _| true)).collect();
            let wanted = changes.iter().filter(|it| id < 2 && it.0.starts_with(prefix) && !(no_loop && it.1 == Some(id)));
            prop_assert_eq!(told, Vec::from_iter(BTreeSet::from_iter(wanted.map(|it| it.0.as_bytes()))));
        }
        broadcasts.clear();
        prop_assert_eq!(broadcasts.batches().count(), 0);
    }
}

#[test]
fn an_invalidation_is_never_taken_for_a_reply() {
    let text = |protocol, is_subscribed| {
        written(protocol, |reply| write_invalidation(reply, Some(&[b"k"]), is_subscribed))
    };
    assert_eq!(text(Protocol::Resp3, false), ">2\r\n$10\r\ninvalidate\r\n*1\r\n$1\r\nk\r\n");
    assert_eq!(text(Protocol::Resp2, false), "");
    assert_eq!(
        text(Protocol::Resp2, true),
        "*3\r\n$7\r\nmessage\r\n$20\r\n__redis__:invalidate\r\n*1\r\n$1\r\nk\r\n"
    );
}
