//! A sorted set as a leaderboard: points come in, and the top three and one player's rivals go out.

use std::ops::Range;

use kermes_object::SortedSet;

/// A line for each of these places. The leader's is 0.
fn table(board: &SortedSet, places: Range<usize>) -> String {
    let rows = (places.start + 1..).zip(board.range_by_rank_from_top(places));
    rows.map(|(place, (name, score))| format!("{place:>6}. {name:<10} {score:>7.2}\n")).collect()
}

fn play() -> SortedSet {
    let mut board = SortedSet::new();
    for guest in 0..100_000 {
        board.set_score(format!("guest{guest}"), f64::from(guest * 7919 % 100_000) / 100.0);
    }
    for (player, points) in [("ada", 700.0), ("bob", 200.0), ("ada", 400.0), ("bob", 450.0)] {
        board.add_to_score(player, points);
    }
    board
}

fn main() {
    let board = play();
    let bob = board.rank_from_top(b"bob").expect("bob has played");
    print!("{}        ...\n{}", table(&board, 0..3), table(&board, bob - 1..bob + 2));
    // A range of scores is a range of ranks, so counting it visits no player.
    println!("{} of {} have 900 points or more.", board.ranks_by_score(900.0..).len(), board.len());
}

#[test]
fn the_best_come_first() {
    assert_eq!(table(&play(), 0..2), "     1. ada        1100.00\n     2. guest82321  999.99\n");
}
