//! A drawing shows the real buckets, also in the middle of a rehash.

use kermes_dict::{Dict, Element, Seed, Table};
use proptest::prelude::*;

/// An element that is its own hash.
struct Own(u64);

impl Element for Own {
    fn hash(&self, _: &Seed) -> u64 {
        self.0
    }
}

fn tag(hash: u64) -> String {
    format!("{:02x}", hash >> 56)
}

/// A chain with these tags: six and a link in each bucket but the last, and three buckets at most.
fn check_chain(chain: &str, mut tags: Vec<String>) {
    let buckets: Vec<Vec<_>> =
        chain[1..chain.len() - 1].split("][").map(|it| it.split(' ').collect()).collect();
    assert_eq!(buckets[0].len(), 7, "{chain}");
    assert_eq!(buckets.len(), tags.len().saturating_sub(1).div_ceil(6).clamp(1, 3), "{chain}");
    for (number, slots) in buckets.iter().enumerate() {
        let is_linked = tags.len() > 7;
        let held = if is_linked { 6 } else { tags.len() };
        for slot in &slots[..held] {
            tags.remove(tags.iter().position(|tag| tag == slot).expect(chain));
        }
        assert!(
            slots[held..].iter().all(|&slot| slot == if is_linked { "->" } else { ".." }),
            "{chain}"
        );
        assert!(is_linked || number + 1 == buckets.len(), "{chain}");
    }
}

proptest! {
    #[test]
    fn each_drawn_bucket_has_the_tags_of_the_elements_whose_home_it_is(
        len in prop_oneof![0..60usize, 95..110usize, 192..230usize, 384..420usize],
        removed in prop_oneof![Just(0usize), 370..410usize],
        seed: u128,
    ) {
        let all = (0..len).map(|number| Seed::new(seed).hash_bytes(&number.to_le_bytes()));
        let (mut table, mut hashes) = (Table::new(), Vec::from_iter(all));
        hashes.iter().for_each(|&hash| _ = table.insert_unique(hash, Own(hash)));
        for hash in hashes.split_off(len.checked_sub(removed).unwrap_or(len)) {
            table.remove(hash, |it| it.0 == hash);
        }
        let stats = table.stats();
        let (old, new, moved) = (stats.old_chains.len(), stats.chains.len(), stats.moved);
        prop_assert_eq!(table.bucket_count(), new);
        let home = |hash: u64| match old {
            0 => ("bucket", hash as usize % new),
            _ if hash as usize % old >= moved => ("old", hash as usize % old),
            _ => ("new", hash as usize % new),
        };
        let tags_at = |place| hashes.iter().filter(|&&it| home(it) == place).map(|&it| tag(it)).collect::<Vec<_>>();

        let drawing = table.draw(|it| it.0);
        let (mut rows, mut named) = (Vec::new(), 0);
        for line in drawing.lines() {
            match Vec::from_iter(line.split_whitespace())[..] {
                ["A", ..] => prop_assert_eq!(line, format!("  A rehash from {old} buckets to {new} has moved {moved}.")),
                ["In", name, index, shown, "is", hash] => {
                    let hash = hash.parse().unwrap();
                    prop_assert_eq!(home(hash), (name, index.trim_end_matches(',').parse().unwrap()));
                    prop_assert_eq!(shown, tag(hash));
                    named += 1;
                }
                [name, "..."] => rows.push((name, None)),
                [name, index, first_word, ..] => {
                    let place = (name, index.parse().unwrap());
                    rows.push((name, Some(place.1)));
                    prop_assert_eq!(first_word == "moved", name == "old" && place.1 < moved);
                    match first_word {
                        "moved" | "not" => prop_assert!(tags_at(place).is_empty()),
                        _ => check_chain(&line[17..], tags_at(place)),
                    }
                }
                _ => panic!("{line}"),
            }
        }

        // Which buckets are drawn, with `None` for each gap.
        let expected = |name, count: usize, is_wanted: &dyn Fn(usize) -> bool| {
            let mut rows: Vec<_> = (0..count).map(|at| (name, (count <= 8 || is_wanted(at)).then_some(at))).collect();
            rows.dedup();
            rows
        };
        let is_near = |at: usize| at + 2 >= moved && at < moved + 2;
        let is_heir = |at| (0..old).any(|from| is_near(from) && [from % new, (from + old) % new].contains(&at));
        prop_assert_eq!(rows, match old {
            0 => expected("bucket", new, &|at| at < 4 || at == new - 1),
            _ => [expected("old", old, &is_near), expected("new", new, &is_heir)].concat(),
        });
        prop_assert_eq!(named, tags_at(if old == 0 { ("bucket", 0) } else { ("old", moved) }).len().min(4));

        for &hash in hashes.iter().take(12) {
            let (name, index) = home(hash);
            let count = if name == "old" { old } else { new };
            let name = if old == 0 { "bucket".into() } else { format!("{name} bucket") };
            let start = format!("  Tag {} in {name} {index} of {count}: ", tag(hash));
            let missed = table.draw_search(hash, |_| false);
            prop_assert!(missed.starts_with(&format!("{start}not found\n")), "{missed}");
            let found = table.draw_search(hash, |it| it.0 == hash);
            let (position, chain) = found.strip_prefix(&format!("{start}found as element ")).unwrap().split_once("\n  ").unwrap();
            check_chain(chain.trim_end(), tags_at(home(hash)));
            let mut tags = chain.split(|it: char| !it.is_ascii_hexdigit()).filter(|it| !it.is_empty());
            prop_assert!(tags.nth(position.parse().unwrap()).is_none_or(|it| it == tag(hash)));
        }
    }
}

#[test]
fn a_map_names_its_pairs_and_an_empty_table_has_no_bucket() {
    assert!(
        Dict::from([("ada", 36)])
            .draw(|key, value| format!("{key}={value}"))
            .ends_with(" is ada=36\n")
    );
    assert_eq!(Table::<Own>::new().draw_search(1, |_| true), "  No bucket is allocated for it.\n");
}
