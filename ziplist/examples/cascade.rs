//! Shows one insertion widening every entry of a ziplist, and leaving a listpack's entries alone.

use kermes_ziplist::{Listpack, Ziplist};

fn main() {
    let (items, longer) = ([&[b'a'; 250]; 3], &[b'b'; 251]);

    println!("A ziplist's entry is: size of the previous entry|encoding|contents.\n");
    let draw = |title, ziplist: &Ziplist| println!("{title}\n{}", ziplist.draw(4));
    let mut ziplist = Ziplist::from_iter(items);
    draw("Each entry is just under 254 bytes, so its size fits in one byte of the next", &ziplist);
    ziplist.push_front(longer);
    draw("One of 254 bytes in front: every later entry needs five bytes for that", &ziplist);
    ziplist.remove_range(0..1);
    draw("Removed again: only its neighbour shrinks", &ziplist);

    println!("A listpack's entry is: encoding|contents|its own length.\n");
    let draw = |title, listpack: &Listpack| println!("{title}\n{}", listpack.draw(["item"; 4]));
    let mut listpack = Listpack::from_iter(items);
    draw("The same items", &listpack);
    listpack.push_front(longer);
    draw("The same insertion: no other entry changes", &listpack);
}
