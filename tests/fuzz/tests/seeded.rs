//! Runs every target on its seeds and on seeded changes of them, so that none can rot.

use std::thread;

use kermes_fuzz::{TARGETS, Target};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const CHANGED_INPUTS: usize = 150;

fn change(input: &mut Vec<u8>, words: &[Vec<u8>], rng: &mut SmallRng) {
    let at = rng.random_range(0..=input.len());
    let place = at..input.len().min(at + rng.random_range(0..3));
    match rng.random_range(0..8) {
        0 => input.truncate(at),
        1..4 => _ = input.splice(place, words.choose(rng).unwrap().clone()),
        _ => rng.fill(&mut input[place]),
    }
}

fn exercise(target: &Target) {
    let (seeds, words, mut rng) =
        ((target.seeds)(), target.dictionary(), SmallRng::seed_from_u64(1));
    for seed in &seeds {
        assert!((target.run)(seed), "a seed is refused: {}", seed.escape_ascii());
    }
    for _ in 0..CHANGED_INPUTS {
        let mut input = seeds.choose(&mut rng).unwrap().clone();
        (0..rng.random_range(1..4)).for_each(|_| change(&mut input, &words, &mut rng));
        (target.run)(&input);
    }
}

#[test]
fn every_target_accepts_its_seeds_and_bears_changes_of_them() {
    let fails = |target: &&'static Target| {
        let (target, thread) = (*target, thread::Builder::new().stack_size(16 << 20));
        thread.name(target.name.into()).spawn(|| exercise(target)).unwrap().join().is_err()
    };
    let failed: Vec<_> = TARGETS.iter().filter(fails).map(|target| target.name).collect();
    assert_eq!(failed, [""; 0]);
}

#[test]
fn no_input_reaches_beyond_the_data() {
    let run = |name, input: &str| {
        (TARGETS.iter().find(|target| target.name == name).unwrap().run)(input.as_bytes())
    };
    assert!(run("commands", "SET a 1") && run("config", "port 1"));
    for harmless_if_run in ["CONFIG RESETSTAT", "EVAL 'return 1' 0", "REPLICAOF NO ONE"] {
        assert!(!run("commands", harmless_if_run));
    }
    let (folder, file) = (tempfile::tempdir().unwrap(), tempfile::NamedTempFile::new().unwrap());
    assert!(!run("config", &format!("DIR {}", folder.path().display())));
    assert!(!run("config", &format!("\"include\" {}", file.path().display())));
}

#[test]
fn a_zero_score_that_loses_its_sign_on_loading_is_no_finding() {
    let commands = TARGETS.iter().find(|target| target.name == "commands").unwrap();
    assert!((commands.run)(b"ZADD z -0 a 1 b 2 c 3 d 4 e 5 f 6 g\nZREM z g"));
}
