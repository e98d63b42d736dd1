//! What strings and cells say of their memory, against what the allocator was asked for.

use kermes_sds::{Cell, Sds};

#[test]
fn allocation_size_is_exact_and_a_drop_frees_it_all() {
    for len in [0, 1, 127, 128, 255, 256, 70_000] {
        let bytes = vec![7; len];
        let build = || {
            let mut string = Sds::from(&bytes[..]);
            string.push(1);
            string.extend_from_slice(&[2; 9]);
            (string, Cell::from_parts(1u8, &bytes, &[&bytes], Some(2u64)))
        };
        let (string, cell) = build();
        let size = size_of::<(Sds, Cell)>() + string.allocation_size() + cell.allocation_size();
        assert_eq!(measure::bytes(1, build), size as f64);
        assert_eq!(measure::bytes(1, || drop(build())), 0.0);
        let emptied = || {
            let (mut string, _) = build();
            string.clear();
            string.shrink_to_fit();
            string
        };
        assert_eq!(measure::bytes(1, emptied), size_of::<Sds>() as f64);
    }
}
