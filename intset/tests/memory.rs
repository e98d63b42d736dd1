//! A set's bytes, against what the allocator was asked for.

use kermes_intset::IntSet;

#[test]
fn a_set_has_no_spare_room_and_a_drop_frees_it_all() {
    for len in [0, 1, 2, 100] {
        let build = || {
            let mut set = IntSet::from_iter(0..len);
            set.insert(1 << 20);
            set.remove(0);
            set
        };
        let size = size_of::<IntSet>() + build().as_bytes().len();
        assert_eq!(measure::bytes(1, build), size as f64);
        assert_eq!(measure::bytes(1, || drop(build())), 0.0);
    }
}
