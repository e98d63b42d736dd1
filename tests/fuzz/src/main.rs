//! Hands the target that `KERMES_FUZZ_TARGET` names to libFuzzer, or lists the targets.
#![no_main]

use std::sync::LazyLock;
use std::{env, fs, io, process};

use kermes_fuzz::{TARGETS, Target};
use nix::sys::resource::{Resource, setrlimit};

/// libFuzzer watches resident memory, which a huge allocation that is never touched would escape.
const ADDRESS_SPACE_MAX: u64 = 2 << 30;

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("KERMES_FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        process::exit(2)
    })
});

/// Writes the seeds and the dictionary into the working directory, before libFuzzer reads them.
fn prepare(target: &Target) -> io::Result<()> {
    setrlimit(Resource::RLIMIT_AS, ADDRESS_SPACE_MAX, ADDRESS_SPACE_MAX)?;
    for (number, seed) in (target.seeds)().iter().enumerate() {
        fs::write(format!("corpus/seed-{number}"), seed)?;
    }
    let entry = |word: &Vec<u8>| {
        format!("\"{}\"\n", word.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>())
    };
    fs::write("dictionary", target.dictionary().iter().map(entry).collect::<String>())
}

libfuzzer_sys::fuzz_target!(init: prepare(&TARGET).expect("a folder with a corpus"), |input: &[u8]| {
    (TARGET.run)(input);
});
