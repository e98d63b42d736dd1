//! Settings against a map of their names, and the round trip through a rewritten file.

use std::collections::BTreeMap;

use kermes_config::{Config, Directive, SetAccess};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

/// Each is right for some directives, and wrong for most.
#[rustfmt::skip]
const VALUES: &[&str] = &[
    "yes", "no", "0", "1", "77", "-1", "3mb", "10%", "", "two words", "a\"b\n", "60 5 1 2", "always",
    "allkeys-lru", "KEA", "nosave now", "pubsub 1mb 2kb 3",
];

fn assignments() -> impl Strategy<Value = Vec<(&'static str, &'static str)>> {
    let names = Directive::all().iter().flat_map(|directive| {
        [directive.name()].into_iter().chain(directive.aliases().iter().copied())
    });
    let names: Vec<_> = names.collect();
    vec((select(names), select(VALUES)), 0..100)
}

fn set(config: &Config, name: &str, value: &str) -> Option<Config> {
    config.set_many([(name.as_bytes(), value.as_bytes())], SetAccess::default()).ok()
}

fn values(config: &Config) -> BTreeMap<&'static str, Vec<u8>> {
    Directive::all().iter().map(|it| (it.name(), it.value_in(config))).collect()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn an_assignment_changes_its_own_directive_and_no_other(assignments in assignments()) {
        let mut config = Config::default();
        let mut model = values(&config);
        for (name, value) in assignments {
            // What the value reads as does not depend on earlier assignments.
            let (changed, alone) = (set(&config, name, value), set(&Config::default(), name, value));
            prop_assert_eq!(changed.is_some(), alone.is_some());
            if let (Some(changed), Some(alone)) = (changed, alone) {
                let directive = Directive::find(name.as_bytes()).unwrap();
                model.insert(directive.name(), directive.value_in(&alone));
                config = changed;
            }
        }
        prop_assert_eq!(values(&config), model);
    }

    #[test]
    fn a_rewritten_file_gives_the_settings_and_keeps_its_comments(assignments in assignments()) {
        let (mut config, mut text) = (Config::default(), b"# mine\nhz 20\n".to_vec());
        for batch in assignments.chunks(25) {
            for (name, value) in batch {
                // These two are meant for one start, so a rewrite leaves them out.
                if !["aof-load-skip", "restored-data-wins"].contains(name)
                    && let Some(changed) = set(&config, name, value)
                {
                    config = changed;
                }
            }
            text = config.rewrite(&text, false, &[]);
            prop_assert!(text.starts_with(b"# mine\nhz "));
            prop_assert_eq!(values(&Config::from_text(&text).unwrap()), values(&config));
            prop_assert_eq!(&config.rewrite(&text, false, &[]), &text);
        }
    }
}
