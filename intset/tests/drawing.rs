//! A drawing shows the set's real bytes.

use kermes_intset::IntSet;
use proptest::collection::btree_set;
use proptest::prelude::*;

proptest! {
    #[test]
    fn each_row_has_the_bytes_at_its_offset_and_the_number_that_they_spell(
        members in (0..64u32).prop_flat_map(|shift| btree_set(any::<i64>().prop_map(move |it| it >> shift), 0..2 + shift as usize / 32 * 3)),
        members_max in 0..5usize,
    ) {
        let set = IntSet::from_iter(members.iter().copied());
        let (drawing, mut drawn, mut meanings) = (set.draw(members_max), Vec::new(), Vec::new());
        for line in drawing.lines() {
            prop_assert_eq!(line[..6].trim().parse(), Ok(drawn.len()));
            let hex = line[8..31].split_whitespace().filter(|word| *word != "...");
            drawn.extend(hex.map(|word| u8::from_str_radix(word, 16).unwrap()));
            meanings.push(&line[33..]);
        }
        let (width, shown) = (set.width_bytes(), members.len().min(members_max));
        prop_assert_eq!(&drawn[..], &set.as_bytes()[..8 + shown * width]);

        let mut expected = vec![format!("each member takes {width} bytes"), format!("count {}", members.len())];
        expected.extend(members.iter().take(shown).map(i64::to_string));
        expected.extend((shown < members.len()).then(|| format!("and {} more", members.len() - shown)));
        prop_assert_eq!(meanings, expected);
    }
}
