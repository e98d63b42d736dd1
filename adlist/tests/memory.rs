//! What a list says of its memory, against what the allocator was asked for.

use kermes_adlist::List;

#[test]
fn allocation_size_is_exact_and_room_is_not_allocated_twice() {
    for len in [0, 1, 7, 100] {
        let build = || {
            let mut list = List::with_capacity(len);
            list.extend(0..len);
            list
        };
        assert_eq!(build().capacity(), len);
        let size = size_of::<List<usize>>() + build().allocation_size();
        assert_eq!(measure::bytes(1, build), size as f64);
    }
}
