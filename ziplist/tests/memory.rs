//! A listpack's bytes, against what the allocator was asked for.

use kermes_ziplist::Listpack;

#[test]
fn a_listpack_has_no_spare_room_and_a_drop_frees_it_all() {
    for len in [0, 1, 2, 100] {
        let build = || {
            let mut list = Listpack::from_iter(0..len);
            list.push_back("last");
            list.pop_front();
            list
        };
        let size = size_of::<Listpack>() + build().size_bytes();
        assert_eq!(measure::bytes(1, build), size as f64);
        assert_eq!(measure::bytes(1, || drop(build())), 0.0);
    }
}
