//! A cache with TTLs and LRU eviction, in front of something slow, for ten minutes of made-up time.

use std::time::Duration;

use kermes_db::Cache;

const BYTES_MAX: usize = 1 << 20;
const TTL: Duration = Duration::from_secs(60);

fn render(page: &str) -> String {
    format!("<h1>{page}</h1>{:500}", "")
}

fn serve() -> Cache {
    let mut cache = Cache::new(BYTES_MAX);
    for request in 0..60_000 {
        // A real program passes `start.elapsed()`.
        cache.maintain(Duration::from_millis(10 * request));
        // Every other request is for one of 50 popular pages.
        let page = format!("/page/{}", if request % 2 == 0 { request % 100 } else { request });
        if cache.get(&page).is_none() {
            cache.insert(&page, render(&page), Some(TTL));
        }
    }
    cache
}

fn main() {
    let cache = serve();
    println!("{} pages in {} of {BYTES_MAX} bytes", cache.len(), cache.used_bytes());
    println!("{:?}", cache.counters());
}

#[test]
fn popular_pages_expire_and_the_others_are_evicted() {
    let cache = serve();
    let counters = cache.counters();
    assert!((BYTES_MAX - 2000..=BYTES_MAX).contains(&cache.used_bytes()));
    assert!(counters.hits > 29_000 && counters.expired >= 400 && counters.evicted > 25_000);
}
