//! Builds a small table, and shows what a server learns of a request before it runs it.

use kermes_command::{Arg, CommandTable, KeySpec, Row, access, categories, flags, follows_option};

/// The handlers may be of any type. These say what would be run.
#[rustfmt::skip]
const ROWS: &[Row<&str>] = &[
    Row::new("mset", -3, "fn mset")
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(OW | UPDATE)).range(-1, 2)])
        .docs("1.0.1", "<key value>...", "Sets several strings."),
    Row::new("hello", -1, "fn hello")
        .flags(flags!(FAST | NO_AUTH)).acl(categories!(CONNECTION))
        .secrets(|args, at| follows_option(args, at, "auth", 2))
        .docs("6.0.0", "[protover:int [AUTH username password]]", "Starts a session."),
];

fn main() {
    let mut table = CommandTable::default();
    let actions = table.add_family("example", ROWS, |_| true);

    for request in ["MSET a 1 b 2", "hello 3 AUTH ann secret", "MSET a", "MEST a 1"] {
        println!("> {request}");
        let args: Vec<_> = request.split(' ').map(|word| Arg::new(word.as_bytes())).collect();
        let command = match table.resolve(&args) {
            Ok(command) if command.accepts_count(args.len()) => command,
            Ok(command) => {
                println!("  {} takes: {}", command.name, command.syntax);
                continue;
            }
            Err(error) => {
                println!("  {}", String::from_utf8_lossy(error.text()));
                continue;
            }
        };
        println!("  action:     {:?}", actions[command.index()]);
        println!("  categories: {}", Vec::from_iter(command.all_categories().names()).join(" "));
        for (position, access) in command.key_positions(&args) {
            println!("  key:        {}, {access:?}", args[position]);
        }
        println!("  in MONITOR: {}", command.redacted(&args).join(&b' ').escape_ascii());
    }
}
