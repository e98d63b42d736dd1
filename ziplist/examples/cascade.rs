//! Shows one insertion widening every entry of a ziplist, and leaving a listpack's entries alone.

use kermes_ziplist::{Listpack, Ziplist};

fn draw_ziplist(title: &str, ziplist: &Ziplist) {
    println!("{title} ({} bytes)", ziplist.as_bytes().len());
    for entry in ziplist.entries() {
        let field = "#".repeat(entry.previous_size_width);
        let (previous, text, size) = (entry.previous_size, entry.item.text_len(), entry.size);
        println!("  [ previous = {previous:3} {field:<5} | {text} bytes of text ]  {size} bytes");
    }
    println!();
}

fn draw_listpack(title: &str, listpack: &Listpack) {
    println!("{title} ({} bytes)", listpack.size_bytes());
    for item in listpack {
        let (text, size) = (item.text_len(), Listpack::entry_size(item));
        println!("  [ {text} bytes of text | its own length ]  {size} bytes");
    }
    println!();
}

fn main() {
    let (items, longer) = ([&[b'a'; 250]; 4], &[b'b'; 251]);

    println!("Each # is a byte of the field that holds the previous entry's size.\n");
    let mut ziplist = Ziplist::from_iter(items);
    draw_ziplist("A ziplist whose entries are just under 254 bytes", &ziplist);
    ziplist.push_front(longer);
    draw_ziplist("One entry of 254 bytes in front: every later entry grows", &ziplist);
    ziplist.remove_range(0..1);
    draw_ziplist("Removed again: only its neighbour shrinks", &ziplist);

    let mut listpack = Listpack::from_iter(items);
    draw_listpack("The same items in a listpack", &listpack);
    listpack.push_front(longer);
    draw_listpack("The same insertion: no other entry changes", &listpack);
}
