//! Inserts keys one by one and draws both arrays while the table grows from 8 buckets to 16.

use kermes_dict::{Dict, Seed};

fn main() {
    let mut dict = Dict::with_seed(Seed::new(1));
    println!("Each number is the length of a chain. A dot is an old bucket that has moved.\n");
    for key in 1..=105 {
        dict.insert(key, ());
        let stats = dict.stats();
        if key >= 96 {
            let row = |chains: &[usize], moved: usize| -> String {
                let lengths = chains[moved..].iter().map(|length| format!("{length:>3}"));
                "  .".repeat(moved) + &lengths.collect::<String>()
            };
            let (old, new) = (row(&stats.old_chains, stats.moved), row(&stats.chains, 0));
            println!("{key:>3} keys   old {old:<24}   new {new}");
        }
    }
}
