//! Snapshots under writes, against a plain model.
//!
//! It is a program of its own, because a forked child holds the locks of other tests for a moment.

mod store;

use kermes_persistence::{Event, Owner, SnapshotMethod};
use proptest::collection::vec;
use proptest::prelude::*;

use self::store::{Model, Store, change, settings};

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn a_dump_holds_the_instant_at_which_its_save_began(
        before in vec(change(), 0..60),
        during in vec((change(), proptest::bool::weighted(0.05)), 0..60),
        forks: bool,
    ) {
        let (folder, mut model) = (tempfile::tempdir().unwrap(), Model::new());
        let mut settings = settings(folder.path(), false);
        if forks {
            settings.snapshot_method = SnapshotMethod::Fork;
        }
        let mut store = Store::start(&settings).unwrap();
        for change in before {
            store.write(change, &mut model);
        }
        let saved = model.clone();
        store.persister().save_in_background().unwrap();
        prop_assert!(store.persister().save_in_background().is_err(), "one snapshot at a time");
        for (change, works) in during {
            store.write(change, &mut model);
            if works {
                store.persister().work_on_snapshot();
            }
        }
        store.finish_snapshot();
        let last_event = std::iter::from_fn(|| store.persistence.next_event()).last();
        prop_assert_eq!(last_event, Some(Event::DumpEnded { is_whole: true }));
        prop_assert_eq!(store.contents(), model);
        prop_assert_eq!(Store::start(&settings).unwrap().contents(), saved);
    }
}
