//! Reads a file, changes settings as `CONFIG SET` does, and rewrites the file.

use kermes_config::{Config, SetAccess};

const FILE: &str = "\
# The cache of the web shop.
maxmemory 100mb
slave-priority 10

# Save every hour.
save 3600 1
";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("The file:\n\n{FILE}");
    let mut config = Config::from_text(FILE)?;

    for (name, value) in [("maxmemory", "2gb"), ("appendonly", "yes"), ("appendfsync", "often")] {
        print!("CONFIG SET {name} {value}: ");
        match config.set_many([(name.as_bytes(), value.as_bytes())], SetAccess::default()) {
            Ok(changed) => {
                config = changed;
                println!("OK");
            }
            Err(error) => println!("{error}"),
        }
    }

    let rewritten = config.rewrite(FILE.as_bytes(), false, &[]);
    println!("\nAfter CONFIG REWRITE:\n\n{}", String::from_utf8_lossy(&rewritten));
    if let Err(error) = Config::from_text("maxmemroy 1gb") {
        println!("A misspelled line: {}", error.briefly());
    }
    Ok(())
}
