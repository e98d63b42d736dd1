//! Lists the keys of a dump, with the number of pieces in each, without loading any value.

use kermes_rdb::Reader;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args_os().nth(1).ok_or("usage: keys DUMP")?;
    let mut reader = Reader::new(std::fs::File::open(path)?)?;
    while let Some(key) = reader.next_key()? {
        print!("db{}\t{}\t{}", key.database(), key.kind(), key.name().escape_ascii());
        let mut pieces = 0;
        key.for_each_piece(|_| pieces += 1)?;
        println!("\t{pieces}");
    }
    Ok(())
}
