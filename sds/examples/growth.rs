//! Draws a string's allocation as it grows and is cut, then follows the growth up to megabytes.

use kermes_sds::Sds;

fn header_size(text: &Sds) -> usize {
    text.allocation_size() - text.capacity()
}

fn draw(step: &str, text: &Sds) {
    println!("{step}\n{}", text.draw());
}

fn main() {
    let mut text = Sds::from("Redis");
    draw("From \"Redis\"", &text);
    for more in [" Cluster", " Tutorial"] {
        text.extend_from_slice(more.as_bytes());
        draw(&format!("Append {more:?}"), &text);
    }
    text.truncate(5);
    draw("Truncate to 5", &text);
    text.shrink_to_fit();
    draw("Shrink to fit", &text);

    println!("Each reallocation, while appending ten bytes at a time. The room doubles up to");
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
