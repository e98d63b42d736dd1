//! The table against a map of names, and key specs against the requests that they describe.

use std::collections::BTreeMap;

use kermes_command::{
    Access, Arg, CommandTable, KeySpec, Manual, ManualEntry, OwnedArgs, Row, follows_option,
};
use proptest::collection::vec;
use proptest::prelude::*;

/// The table hashes the first two letters, the middle one and the last, so the first four collide.
const ROWS: &[Row<()>] = &[
    Row::new("aaaaaa", 1, ()),
    Row::new("aabaaa", 1, ()),
    Row::new("aaaaba", 1, ()),
    Row::new("aababa", 1, ()),
    Row::new("a", -1, ()).secrets(|args, at| follows_option(args, at, "b", 1)),
    Row::container("b", &[Row::new("b|a", 2, ()), Row::new("b|b", 2, ()).secrets(|_, at| at == 2)]),
];
const NAME: &str = "aa[abB]a[abB]a|[abAB]|";

fn table() -> CommandTable {
    let mut table = CommandTable::default();
    table.add_family("test", ROWS, |_| true);
    table
}

fn args_of(words: &[String]) -> Vec<Arg<'_>> {
    words.iter().map(|word| Arg::new(word.as_bytes())).collect()
}

fn keys_of(spec: KeySpec, words: &[String]) -> Option<Vec<String>> {
    let positions = spec.positions(words.len(), |at| words[at].as_bytes())?;
    Some(positions.map(|at| words[at].clone()).collect())
}

fn request(parts: &[&[String]]) -> Vec<String> {
    [&["command".to_owned()], &parts.concat()[..]].concat()
}

const FIRST: KeySpec = KeySpec::at(1, Access::RO);

proptest! {
    #[test]
    fn the_table_agrees_with_a_map_under_renames(steps in vec((NAME, NAME, NAME), 0..30)) {
        let mut table = table();
        let mut model: BTreeMap<_, _> =
            ROWS.iter().map(|row| (row.command.name.to_owned(), row.command.name)).collect();
        for (old, new, asked) in steps {
            let (old_key, new_key) = (old.to_lowercase(), new.to_lowercase());
            let is_allowed =
                model.contains_key(&old_key) && (old_key == new_key || !model.contains_key(&new_key));
            prop_assert_eq!(table.rename(old.as_bytes(), new.as_bytes()).is_ok(), is_allowed);
            if is_allowed && let Some(command) = model.remove(&old_key) && !new.is_empty() {
                model.insert(new_key, command);
            }
            let found = table.get(asked.as_bytes()).map(|command| command.name);
            prop_assert_eq!(found, model.get(&asked.to_lowercase()).copied());
            prop_assert_eq!(table.callable().len(), model.len());
        }
    }

    #[test]
    fn the_manual_finds_what_the_table_finds(words in vec("[abB]|aabaaa|x", 1..5)) {
        static ENTRIES: [ManualEntry; ManualEntry::count(&[("test", ROWS)])] = {
            let mut entries = [ManualEntry::BLANK; _];
            ManualEntry::fill(&mut entries, &[("test", ROWS)]);
            entries
        };
        let (manual, args) = (Manual::new("8.8.0", &ENTRIES), args_of(&words));
        let command = table().resolve(&args).ok();
        let in_manual = manual.find(&words).map(|entry| entry.command().name);
        prop_assert_eq!(in_manual, command.map(|command| command.name));
        let is_redacted = command.is_some_and(|it| it.redacted(&args).contains(&&b"(redacted)"[..]));
        prop_assert_eq!(manual.holds_secret(&words), is_redacted);
    }

    #[test]
    fn key_specs_find_the_keys_that_a_request_was_made_of(
        keys in vec("k[0-9]", 1..6),
        others in vec("v[0-9]", 0..3),
    ) {
        let (count, streams) = ([keys.len().to_string()], ["Streams".to_owned()]);
        let values = vec!["value".to_owned(); keys.len()];
        let pairs: Vec<_> = keys.iter().flat_map(|key| [key.clone(), "value".into()]).collect();
        let after_streams = KeySpec::after("STREAMS", 1, Access::RO);
        for (spec, words) in [
            (FIRST.range(-1, 1), request(&[&keys])),
            (FIRST.range(-2, 1), request(&[&keys, &count])),
            (FIRST.range(-1, 2), request(&[&pairs])),
            (FIRST.counted(), request(&[&count, &keys, &others])),
            (FIRST.counted_pairs(), request(&[&count, &pairs, &others])),
            (after_streams.first_half(), request(&[&others, &streams, &keys, &values])),
        ] {
            prop_assert_eq!(keys_of(spec, &words), Some(keys.clone()), "{:?}", words);
        }
    }

    #[test]
    fn no_request_leads_to_a_key_outside_it(words in vec("-?[0-3]|9223372036854775807|KEYS", 1..6)) {
        let specs = [FIRST, KeySpec::at(3, Access::RO), KeySpec::after("KEYS", -2, Access::RO)];
        for spec in specs {
            for spec in [spec, spec.range(-1, 2), spec.first_half(), spec.counted_pairs()] {
                let positions = spec.positions(words.len(), |at| words[at].as_bytes());
                prop_assert!(positions.into_iter().flatten().all(|at| (1..words.len()).contains(&at)));
            }
        }
    }

    #[test]
    fn stored_arguments_come_back(words in vec(".*", 0..5)) {
        let stored = OwnedArgs::new(&args_of(&words));
        let back: Vec<_> = stored.args().iter().map(|arg| arg.to_vec()).collect();
        prop_assert_eq!(back, words.into_iter().map(String::into_bytes).collect::<Vec<_>>());
    }
}
