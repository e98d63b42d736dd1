//! A drawing shows the real slots and links.

use kermes_adlist::List;
use proptest::collection::vec;
use proptest::prelude::*;

proptest! {
    #[test]
    fn each_row_has_its_slot_and_those_of_its_neighbours(
        edits in vec(0..3u8, 0..20), nodes_max in 0..8usize,
    ) {
        let (mut list, mut model) = (List::new(), Vec::new());
        for (value, edit) in edits.into_iter().enumerate() {
            match edit {
                0 => model.insert(0, (list.push_front(value), value)),
                1 => model.push((list.push_back(value), value)),
                _ if model.is_empty() => {}
                _ => _ = list.remove(model.remove(value % model.len()).0),
            }
        }
        let slot = |at: usize| model.get(at).map_or("none".into(), |it| it.0.index().to_string());
        let row = |at| format!("{} {} {} <{}>", slot(at), slot(at.wrapping_sub(1)), slot(at + 1), model[at].1);
        let mut expected: Vec<_> = (0..model.len()).map(row).collect();
        if model.len() > nodes_max + 1 {
            let gap = format!("... and {} more before the tail", model.len() - nodes_max - 1);
            expected.splice(nodes_max..model.len() - 1, [gap]);
        }
        expected.insert(0, "slot previous next".into());

        let drawing = list.draw(nodes_max, |value| format!("<{value}>"));
        let rows = drawing.lines().map(|row| Vec::from_iter(row.split_whitespace()).join(" "));
        prop_assert_eq!(rows.collect::<Vec<_>>(), expected);
    }
}
