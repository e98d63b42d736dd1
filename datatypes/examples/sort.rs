//! Builds one `SORT` a step at a time, in the order in which the server takes the steps.

use kermes_datatypes::Executor;
use kermes_datatypes::db::{Keyspace, Seed};
use kermes_datatypes::resp::Frame;

fn text_of(reply: &Frame) -> String {
    match reply {
        Frame::Array(items) => items.iter().map(text_of).collect::<Vec<_>>().join("  "),
        Frame::Bulk(text) | Frame::Simple(text) | Frame::Error(text) => {
            String::from_utf8_lossy(text).into()
        }
        Frame::Integer(number) => number.to_string(),
        _ => "nil".into(),
    }
}

fn main() {
    let (mut keyspace, mut executor) = (Keyspace::new(1, Seed::default()), Executor::new(7));
    let mut step = |title: &str, requests: &[&str]| {
        println!("{title}");
        for request in requests {
            let reply = executor.call(&mut keyspace, &Vec::from_iter(request.split(' ')));
            println!("    {request:<64}{}", text_of(&reply));
        }
    };
    step(
        "The data: a list, a string for each price, and a hash for each colour.",
        &[
            "RPUSH fruits apple banana cherry",
            "MSET price:apple 8 price:banana 5.5 price:cherry 7",
            "HSET info:banana colour yellow",
            "HSET info:cherry colour red",
        ],
    );
    step("1. Gather the elements. A BY without a * sorts nothing.", &["SORT fruits BY none"]);
    step(
        "2. Weigh each: by itself as a number, by itself as text, or by the key that it leads to.",
        &["SORT fruits", "SORT fruits ALPHA DESC", "SORT fruits BY none GET # GET price:*"],
    );
    step("3. Sort by those weights.", &["SORT fruits BY price:*"]);
    step("4. Keep a part.", &["SORT fruits BY price:* LIMIT 0 2"]);
    step(
        "5. Get other keys for what is kept. The order in which options are written does not matter.",
        &[
            "SORT fruits BY price:* LIMIT 0 2 GET # GET info:*->colour",
            "SORT fruits GET # GET info:*->colour LIMIT 0 2 BY price:*",
        ],
    );
    step(
        "6. Store the result as a list. The source is as it was.",
        &[
            "SORT fruits BY price:* LIMIT 0 2 STORE cheap",
            "LRANGE cheap 0 -1",
            "LRANGE fruits 0 -1",
        ],
    );
}
