//! Loads an ACL file, judges some requests, and prints the log of denials.

use kermes_acl::command::{Arg, CommandTable, KeySpec, Row, access, flags};
use kermes_acl::{Declarations, DenialLog, Grammar, Place, Users};

const ROWS: &[Row<()>] = &[
    Row::new("get", 2, ()).flags(flags!(READONLY)).keys(&[KeySpec::at(1, access!(RO | ACCESS))]),
    Row::new("set", 3, ()).flags(flags!(WRITE)).keys(&[KeySpec::at(1, access!(OW | UPDATE))]),
];

const FILE: &str = "\
user default off
user ann on >secret +@read ~* (+set ~ann:*)";

fn main() -> Result<(), String> {
    let mut commands = CommandTable::default();
    commands.add_family("string", ROWS, |_| true);
    let grammar = Grammar::new(&commands);
    let mut users = Users::new(grammar);
    for user in Declarations::from_lines(FILE.lines().map(str::as_bytes), "users.acl", grammar)?
        .into_users()
    {
        users.set(user);
    }
    println!("ACL SAVE would write:\n{}", String::from_utf8_lossy(&users.to_file()));

    let (ann, mut log) =
        (users.log_in(b"ann", b"secret").ok_or("wrong password")?, DenialLog::new(128));
    for request in ["GET bob:1", "SET ann:1 x", "SET bob:1 x", "SET bob:1 y"] {
        let args: Vec<_> = request.split(' ').map(|word| Arg::new(word.as_bytes())).collect();
        let command = commands.resolve(&args).or(Err("no such command"))?;
        match ann.check(command, &args) {
            Ok(()) => println!("{request}: allowed"),
            Err(denial) => {
                println!("{request}: {}", denial.full_message());
                log.add(denial, Place::TopLevel, "a client".into(), 0);
            }
        }
    }
    for entry in log.iter() {
        let (what, object) = (entry.denial.what.name(), entry.denial.object.escape_ascii());
        println!("\nACL LOG: the {what} {object} was denied {} times", entry.count);
    }
    Ok(())
}
