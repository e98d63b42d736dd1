//! The programs `redis-check-rdb` and `redis-check-aof`, with Redis's flags, output and exit codes.

mod aof;
mod dump;
mod flush;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use object::Limits;

/// Why a check ends with exit code 1. It is the last thing printed.
type Refusal = Box<dyn std::error::Error>;

/// Runs `redis-check-rdb` with the arguments that follow the program's name. `limits` has the
/// module types that it knows.
pub fn check_rdb(arguments: &[OsString], limits: &Limits) -> ExitCode {
    conclude(dump::run(arguments, limits, &mut io::stdout()))
}

/// Runs `redis-check-aof` with the arguments that follow the program's name. `limits` has the
/// module types that it knows.
pub fn check_aof(arguments: &[OsString], limits: &Limits) -> ExitCode {
    conclude(aof::run(arguments, limits, &mut io::stdout(), &mut io::stdin().lock()))
}

fn is_option(argument: &OsString) -> bool {
    argument.as_encoded_bytes().starts_with(b"-")
}

fn asks_for_help(arguments: &[OsString]) -> bool {
    arguments.iter().any(|argument| argument == "-h" || argument == "--help")
}

/// Names an option that `help` does not list.
fn misuse(arguments: &[OsString], help: &str) -> Refusal {
    let is_listed = |option: &OsString| help.split([' ', ',']).any(|word| option == word);
    match arguments.iter().find(|argument| is_option(argument) && !is_listed(argument)) {
        Some(option) => format!("Unknown option {}\n{help}", option.display()).into(),
        None => help.into(),
    }
}

fn conclude(outcome: Result<(), Refusal>) -> ExitCode {
    let Err(refusal) = outcome else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stdout(), "{refusal}");
    ExitCode::FAILURE
}
