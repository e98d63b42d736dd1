//! The harness of the structures' benchmarks: `cargo bench -p kermes-dict` prints the table in that
//! crate's README.
//!
//! Time is the thread's CPU time, which leaves out other programs' turns on the processor. Bytes
//! are those asked of the system allocator, without its own overhead. Using this crate installs the
//! allocator that counts them.

#[allow(unsafe_code)]
mod meters;

use std::hint::black_box;

use meters::{cpu_time_ns, live_bytes};

/// Every time is the best of this many runs.
const RUNS: usize = 5;

/// A contender's name and its figures, one for each row.
pub type Column<const ROWS: usize> = (&'static str, [f64; ROWS]);

/// Prints a Markdown table. Only `cargo bench` measures: `cargo test --all-targets` does nothing.
pub fn table<const ROWS: usize>(rows: [&str; ROWS], columns: impl FnOnce() -> Vec<Column<ROWS>>) {
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    let columns = columns();
    let names: String = columns.iter().map(|(name, _)| format!(" {name} |")).collect();
    println!("| |{names}\n| --- |{}", " ---: |".repeat(columns.len()));
    for (row, label) in rows.iter().enumerate() {
        let cells: String = columns.iter().map(|(_, figures)| cell(figures[row])).collect();
        println!("| {label} |{cells}");
    }
}

fn cell(figure: f64) -> String {
    let decimals = usize::from(figure < 100.0);
    format!(" {figure:.decimals$} |")
}

/// The nanoseconds that each of the `operations` in `work` takes. Neither `prepare` nor dropping
/// what the two return is timed.
pub fn time_ns<S, R>(
    operations: usize,
    mut prepare: impl FnMut() -> S,
    mut work: impl FnMut(&mut S) -> R,
) -> f64 {
    let run = |_| {
        let mut state = prepare();
        let start = cpu_time_ns();
        let _result = black_box(work(black_box(&mut state)));
        cpu_time_ns() - start
    };
    (0..RUNS).map(run).fold(u64::MAX, u64::min) as f64 / operations as f64
}

/// The nanoseconds that `read` takes for each of `inputs`.
pub fn each_ns<I, R>(inputs: &[I], mut read: impl FnMut(&I) -> R) -> f64 {
    time_ns(inputs.len(), || (), |()| inputs.iter().for_each(|input| _ = black_box(read(input))))
}

/// The microseconds that the slowest of `steps` takes. Each step counts with the better of its two
/// runs, so that a chance interrupt is not taken for a pause.
pub fn slowest_us<S>(
    steps: usize,
    mut prepare: impl FnMut() -> S,
    mut step: impl FnMut(&mut S, usize),
) -> f64 {
    let mut best = vec![u64::MAX; steps];
    for _ in 0..2 {
        let mut state = prepare();
        let mut before = cpu_time_ns();
        for (index, best) in best.iter_mut().enumerate() {
            step(black_box(&mut state), index);
            let after = cpu_time_ns();
            (*best, before) = ((after - before).min(*best), after);
        }
    }
    best.into_iter().fold(0, u64::max) as f64 / 1000.0
}

/// The bytes that what `build` returns takes for each of its `items`, its own size included.
pub fn bytes<T>(items: usize, build: impl FnOnce() -> T) -> f64 {
    let before = live_bytes();
    let _built = black_box(build());
    (live_bytes().wrapping_sub(before) + size_of::<T>()) as f64 / items as f64
}

/// `count` different numbers that look random, and are the same on every run.
pub fn scrambled(count: usize) -> Vec<u64> {
    // Each step can be undone, so no two inputs meet.
    let step = |number: u64| (number ^ number >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (1..=count as u64).map(|number| step(step(step(number)))).collect()
}

#[test]
fn bytes_are_those_still_held() {
    let build = || {
        let mut kept = vec![0u8; 10];
        kept.reserve_exact(black_box(vec![1u8; 90]).len());
        kept
    };
    assert_eq!(bytes(2, build), (100 + size_of::<Vec<u8>>()) as f64 / 2.0);
}
