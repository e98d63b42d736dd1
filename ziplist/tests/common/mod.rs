//! Texts that reach every encoding of both formats, and the edges between them.

use proptest::prelude::*;

pub fn text() -> impl Strategy<Value = Vec<u8>> {
    let near_a_power_of_two =
        (0..64u32, -2..2i128, any::<bool>()).prop_map(|(bit, step, minus)| {
            let number = (1i128 << bit) + step;
            if minus { -number } else { number }.to_string().into_bytes()
        });
    let edge_length = prop_oneof![
        62..66usize,
        124..128usize,
        248..256usize,
        4094..4098usize,
        16_376..16_386usize
    ];
    prop_oneof![
        4 => near_a_power_of_two,
        4 => "[-+ 01a]{0,3}".prop_map(String::into_bytes),
        1 => prop::collection::vec(any::<u8>(), 0..20),
        2 => edge_length.prop_map(|len| vec![b'x'; len]),
    ]
}
