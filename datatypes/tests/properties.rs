//! Commands against the standard collections, and against a replica that gets only their effects.

mod common;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use common::{Store, text_of};
use kermes_datatypes::Executor;
use kermes_datatypes::command::Flags;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

/// A store whose values leave their compact encodings at four elements.
fn store_with_small_limits(seed: u64) -> Store {
    let mut store = Store::new(seed);
    let limits = &mut store.executor.limits;
    (limits.hash_max_listpack_entries, limits.zset_max_listpack_entries) = (3, 3);
    (limits.set_max_intset_entries, limits.set_max_listpack_entries) = (3, 3);
    limits.list_max_listpack_size = 3;
    store
}

/// An operation, an element and a number.
fn steps() -> impl Strategy<Value = Vec<(u8, String, i64)>> {
    vec((0..5u8, "[a-c1-4]", -4..5i64), 0..60)
}

fn array(items: impl IntoIterator<Item: ToString>) -> String {
    format!("[{}]", Vec::from_iter(items.into_iter().map(|it| it.to_string())).join(" "))
}

fn or_nil(item: Option<impl ToString>) -> String {
    item.map_or("nil".into(), |it| it.to_string())
}

fn flag(is_set: bool) -> String {
    u8::from(is_set).to_string()
}

/// The elements of a reply whose order has no meaning, in groups of `width`.
fn sorted(store: &mut Store, request: &str, width: usize) -> String {
    let items = Vec::from_iter(store.call(request).as_slice().unwrap().iter().map(text_of));
    array(BTreeSet::from_iter(items.chunks(width).map(|group| group.join("="))))
}

/// All that a client can read of `key`.
fn contents(store: &mut Store, key: &str) -> String {
    let value = match store.run(&format!("TYPE {key}")).as_str() {
        "list" => store.run(&format!("LRANGE {key} 0 -1")),
        "set" => sorted(store, &format!("SMEMBERS {key}"), 1),
        "hash" => {
            sorted(store, &format!("HGETALL {key}"), 2)
                + &store.run(&format!("HPTTL {key} FIELDS 3 a b 1"))
        }
        "zset" => store.run(&format!("ZRANGE {key} 0 -1 WITHSCORES")),
        "stream" => {
            store.run(&format!("XRANGE {key} - +"))
                + &store.run(&format!("XPENDING {key} g - + 99"))
        }
        _ => store.run(&format!("GET {key}")),
    };
    format!("{value} until {}", store.run(&format!("PEXPIRETIME {key}")))
}

/// `K` stands for a key, `E` for an element and `N` for a number. Most of these are rewritten before they
/// are propagated.
#[rustfmt::skip]
const WRITES: &[&str] = &[
    "SET K N EX N", "SET K E GET", "GETEX K PX N", "GETDEL K", "INCRBYFLOAT K 0.1", "EXPIRE K N",
    "PERSIST K", "RENAME K K", "DEL K", "RPUSH K E E", "BLMOVE K K LEFT RIGHT 0", "BLPOP K K 0",
    "LMPOP 2 K K RIGHT COUNT N", "SADD K E E E E", "SPOP K", "SPOP K N", "SORT K ALPHA STORE K",
    "HSET K E N", "HINCRBYFLOAT K E 0.5", "HEXPIRE K N FIELDS 1 E", "HGETDEL K FIELDS 1 E",
    "HSETEX K EX N FIELDS 1 E N", "ZADD K N E N E", "BZPOPMAX K K 0", "ZUNIONSTORE K 2 K K",
    "GEOADD K N N E", "XADD K * E N", "XADD K MAXLEN ~ N * E N", "XGROUP CREATE K g 0 MKSTREAM",
    "XREADGROUP GROUP g E COUNT 1 STREAMS K >", "XAUTOCLAIM K g E 0 0",
    "XREADGROUP GROUP g E CLAIM 0 COUNT 2 STREAMS K >", "XTRIM K MAXLEN N ACKED",
    "XADD K DELREF MAXLEN N * E N", "XADD K IDMP E E * E N",
];

fn write() -> impl Strategy<Value = String> {
    (select(WRITES), vec(0..3usize, 8)).prop_map(|(template, choices)| {
        let words = template.split(' ').zip(choices).map(|(word, choice)| match word {
            "K" => ["x", "y", "z"][choice],
            "E" => ["a", "b", "1"][choice],
            "N" => ["0", "1", "2"][choice],
            _ => word,
        });
        Vec::from_iter(words).join(" ")
    })
}

/// Any command, with words of its own syntax, keys of each type, and awkward numbers.
fn any_request() -> impl Strategy<Value = String> {
    const WORDS: &str = "string list set hash zset stream new 0 1 2 -1 1.5 inf - + * $ > g \"\" \
                         9223372036854775807 -9223372036854775808";
    let mut commands = Executor::new(0).commands().all().to_vec();
    // It takes no arguments, and seconds.
    commands.retain(|command| command.name != "pfselftest");
    select(commands).prop_flat_map(|command| {
        let tokens = command.syntax.split(|letter: char| !letter.is_ascii_uppercase());
        let words = Vec::from_iter(tokens.filter(|it| !it.is_empty()).chain(WORDS.split(' ')));
        let fewest = command.arity.unsigned_abs() as usize - command.name.split('|').count();
        let most = if command.arity < 0 { fewest + 4 } else { fewest };
        vec(select(words), fewest..=most).prop_map(move |words| {
            format!("{} {}", command.name.replace('|', " "), words.join(" "))
        })
    })
}

proptest! {
    #[test]
    fn a_list_agrees_with_a_deque(steps in steps()) {
        let (mut store, mut model) = (store_with_small_limits(1), VecDeque::new());
        for (operation, item, index) in steps {
            let (request, expected) = match operation {
                0 => {
                    model.push_front(item.clone());
                    (format!("LPUSH k {item}"), model.len().to_string())
                }
                1 => {
                    model.push_back(item.clone());
                    (format!("RPUSH k {item}"), model.len().to_string())
                }
                2 => ("RPOP k".into(), or_nil(model.pop_back())),
                3 => (format!("LPOS k {item}"), or_nil(model.iter().position(|it| *it == item))),
                _ => {
                    let position = if index < 0 { model.len() as i64 + index } else { index };
                    (format!("LINDEX k {index}"), or_nil(model.get(position as usize)))
                }
            };
            prop_assert_eq!(store.run(&request), expected, "{}", request);
        }
        prop_assert_eq!(store.run("LRANGE k 0 -1"), array(&model));
        prop_assert_eq!(store.run("EXISTS k"), flag(!model.is_empty()));
    }

    #[test]
    fn sets_agree_with_btree_sets(steps in steps()) {
        let (mut store, mut models) = (store_with_small_limits(1), [BTreeSet::new(), BTreeSet::new()]);
        for (operation, member, number) in steps {
            let key = usize::from(number < 0);
            let (command, expected) = match operation {
                0..3 => ("SADD", models[key].insert(member.clone())),
                3 => ("SREM", models[key].remove(&member)),
                _ => ("SISMEMBER", models[key].contains(&member)),
            };
            prop_assert_eq!(store.run(&format!("{command} {key} {member}")), flag(expected));
        }
        prop_assert_eq!(sorted(&mut store, "SUNION 0 1", 1), array(&models[0] | &models[1]));
        prop_assert_eq!(sorted(&mut store, "SINTER 0 1", 1), array(&models[0] & &models[1]));
        prop_assert_eq!(sorted(&mut store, "SDIFF 0 1", 1), array(&models[0] - &models[1]));
    }

    #[test]
    fn hashes_and_sorted_sets_agree_with_a_map(steps in steps()) {
        let (mut store, mut model) = (store_with_small_limits(1), BTreeMap::new());
        for (operation, name, number) in steps {
            let (to_hash, to_zset, expected) = match operation {
                0 | 1 => {
                    let is_new = model.insert(name.clone(), number).is_none();
                    (format!("HSET h {name} {number}"), format!("ZADD z {number} {name}"), flag(is_new))
                }
                2 => {
                    let sum = model.entry(name.clone()).or_insert(0);
                    *sum += number;
                    let sum = sum.to_string();
                    (format!("HINCRBY h {name} {number}"), format!("ZINCRBY z {number} {name}"), sum)
                }
                3 => {
                    let was_there = model.remove(&name).is_some();
                    (format!("HDEL h {name}"), format!("ZREM z {name}"), flag(was_there))
                }
                _ => (format!("HGET h {name}"), format!("ZSCORE z {name}"), or_nil(model.get(&name))),
            };
            prop_assert_eq!([store.run(&to_hash), store.run(&to_zset)], [&*expected; 2]);
        }
        let pairs = model.iter().map(|(name, number)| format!("{name}={number}"));
        prop_assert_eq!(sorted(&mut store, "HGETALL h", 2), array(pairs));
        let by_score = BTreeSet::from_iter(model.iter().map(|(name, score)| (score, name)));
        prop_assert_eq!(store.run("ZRANGE z 0 -1"), array(by_score.iter().map(|(_, name)| name)));
    }

    #[test]
    fn the_effects_make_the_same_data_elsewhere(requests in vec(write(), 0..60)) {
        // The replica has other random numbers and other encodings.
        let (mut primary, mut replica) = (store_with_small_limits(1), Store::new(2));
        for request in requests {
            primary.run(&request);
            for effect in primary.take_effects() {
                let reply = replica.run(&effect);
                // Only a real replica takes this one, which counts a producer's repeated message.
                let only_counts = effect.contains(" IDMP ");
                prop_assert!(only_counts || !reply.starts_with("-ERR"), "{}: {}", effect, reply);
            }
        }
        for key in ["x", "y", "z"] {
            prop_assert_eq!(contents(&mut primary, key), contents(&mut replica, key));
        }
    }

    #[test]
    fn any_request_is_answered_and_only_a_write_has_effects(requests in vec(any_request(), 0..40)) {
        let mut store = Store::new(1);
        for request in ["SET string 1", "RPUSH list 1 2", "SADD set 1 g", "HSET hash 1 2"] {
            store.run(request);
        }
        for request in ["ZADD zset 1 g", "XADD stream 1 1 2", "XGROUP CREATE stream g 0"] {
            store.run(request);
        }
        for request in requests {
            store.take_effects();
            store.run(&request);
            let mut words = request.split(' ').map(str::as_bytes);
            let command = store.executor.commands().find(words.next().unwrap(), || words.next());
            if !command.is_some_and(|it| it.has(Flags::WRITE | Flags::MAY_REPLICATE)) {
                prop_assert_eq!(store.take_effects(), [""; 0], "{}", request);
            }
        }
    }
}
