//! A sorted set as a leaderboard: points come in, and places go out, among five players or 100,005.

use kermes_object::{Limits, SortedSet};

/// Draws `count` places from `first` on, the leader's being 0.
fn draw(board: &SortedSet, first: usize, count: usize) {
    let best_first = board.range_by_rank(..board.len() - first).rev();
    for (place, (name, score)) in (first + 1..).zip(best_first.take(count)) {
        let (name, bar) = (name.text().escape_ascii().to_string(), "#".repeat(score as usize / 25));
        println!("  {place:>6}. {name:<12} {score:>7.2}  {bar}");
    }
}

fn heading(title: &str, board: &SortedSet) {
    let (players, bytes) = (board.len(), board.memory_usage());
    println!("\n{title}: {players} players in a {}, about {bytes} bytes", board.encoding());
}

fn main() {
    let limits = Limits::default();
    let opening = [("ada", 700.0), ("bob", 200.0), ("eve", 550.0), ("joe", 550.0), ("kim", 375.0)];
    let mut board = SortedSet::from_iter(opening);
    heading("At the start", &board);
    draw(&board, 0, 5);
    println!("  (A tie is broken by the names' bytes.)");

    board.increment(b"bob", 450.0, &limits);
    heading("After bob wins 450", &board);
    draw(&board, 0, 5);

    board
        .extend((0..100_000).map(|n| (format!("guest{n}"), f64::from(n * 7919 % 100_000) / 100.0)));
    heading("After a crowd joins", &board);
    draw(&board, 0, 3);
    println!("          ...");
    let place = board.rank_from_top(b"bob").expect("bob is playing");
    draw(&board, place - 1, 3);

    println!("\nA range of scores is a range of ranks, so counting it visits no player:");
    for low in [0.0, 250.0, 500.0, 750.0] {
        let ranks = board.ranks_by_score(low..low + 250.0);
        println!("  {low:>3} up to {:>4}  ranks {ranks:?}, {} players", low + 250.0, ranks.len());
    }

    board.remove_range_by_rank(..board.len() - 3);
    heading("After all but the best three are dropped", &board);
    draw(&board, 0, 3);
}
