//! The command-line client. All that it takes from the server is constants, so none of the server's
//! code is linked into it.

#[path = "../module_types.rs"]
mod module_types;

fn main() -> std::process::ExitCode {
    cli::run(std::env::args_os(), &kermes_server::MANUAL, &module_types::default_limits())
}
