//! Prints one reply in each of the client's formats.

use kermes_cli::Format;
use kermes_cli::resp::Frame;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let sent = b"%2\r\n$4\r\nname\r\n$3\r\nAda\r\n$6\r\nscores\r\n*3\r\n:7\r\n,1.5\r\n_\r\n";
    let (reply, _) = Frame::parse(sent)?.ok_or("the reply is cut short")?;
    println!("The server sent {}", sent.escape_ascii());

    let raw = Format::Raw { between: b"\n".into(), after: b"\n".into() };
    for (option, format) in [
        ("--no-raw", Format::Typed),
        ("--raw", raw),
        ("--csv", Format::Csv),
        ("--json", Format::Json),
    ] {
        print!("\n{option}\n{}", String::from_utf8_lossy(&format.render(&reply)));
    }
    Ok(())
}
