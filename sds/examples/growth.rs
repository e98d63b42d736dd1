//! Draws a string's allocation as it grows and is cut, then follows the growth up to megabytes.

use kermes_sds::Sds;

fn header_size(text: &Sds) -> usize {
    text.allocation_size() - text.capacity()
}

fn draw(step: &str, text: &Sds) {
    let (length, capacity) = (text.len(), text.capacity());
    let (width, spare) = (header_size(text) / 2, ".".repeat(capacity - length));
    println!(
        "{step:<18} | {width:>5} | {length:>6} | {capacity:>8} | {}{spare} |",
        text.escape_ascii()
    );
}

fn main() {
    println!("{:<18} | width | length | capacity | bytes, and a dot for each spare one", "");
    let mut text = Sds::from("Redis");
    draw("from \"Redis\"", &text);
    for more in [" Cluster", " Tutorial"] {
        text.extend_from_slice(more.as_bytes());
        draw(&format!("append {more:?}"), &text);
    }
    text.truncate(5);
    draw("truncate to 5", &text);
    text.shrink_to_fit();
    draw("shrink to fit", &text);

    println!("\nEach reallocation, while appending ten bytes at a time. The room doubles up to");
    println!("1 MB and then gains 1 MB, and the header widens when the capacity needs it.\n");
    println!("{:>9} {:>9} {:>7}  used and spare", "length", "capacity", "header");
    while text.len() < 5 << 20 {
        let capacity = text.capacity();
        text.extend_from_slice(b"0123456789");
        if text.capacity() != capacity {
            let used = 40 * text.len() / text.capacity();
            let picture = "#".repeat(used) + &".".repeat(40 - used);
            println!(
                "{:>9} {:>9} {:>7}  {picture}",
                text.len(),
                text.capacity(),
                header_size(&text)
            );
        }
    }
}
