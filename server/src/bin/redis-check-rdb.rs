//! Checks a dump file.

// The list is included as a file, so that this program need not link the server.
#[path = "../module_types.rs"]
mod module_types;

fn main() -> std::process::ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    persistence::check_rdb(&arguments, &module_types::default_limits())
}
