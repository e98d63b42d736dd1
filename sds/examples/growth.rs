//! Appends to a string and prints its header each time that it is reallocated.

use kermes_sds::Sds;

fn main() {
    let mut text = Sds::new();
    println!("{:>9} {:>9} {:>7}  used and spare", "length", "capacity", "header");
    while text.len() < 4 << 20 {
        let capacity = text.capacity();
        text.extend_from_slice(b"0123456789");
        if text.capacity() != capacity {
            let used = 40 * text.len() / text.capacity();
            let header = text.allocation_size() - text.capacity();
            let picture = "#".repeat(used) + &".".repeat(40 - used);
            println!("{:>9} {:>9} {header:>7}  {picture}", text.len(), text.capacity());
        }
    }
}
