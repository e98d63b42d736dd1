//! A lock that only its owner can release, as two scripts over a `HashMap`.

use std::collections::HashMap;

use kermes_scripting::{Host, LoadError, ScriptCache};
use resp::Reply;

const ACQUIRE: &str = "
    if redis.call('GET', KEYS[1]) then return 0 end
    redis.call('SET', KEYS[1], ARGV[1])
    return 1";
const RELEASE: &str = "
    if redis.call('GET', KEYS[1]) ~= ARGV[1] then return redis.error_reply('NOTOWNER hands off') end
    return redis.call('DEL', KEYS[1])";

#[derive(Default)]
struct Store(HashMap<Vec<u8>, Vec<u8>>);

impl Host for Store {
    fn call(&mut self, command: &[&[u8]], reply: &mut Reply) {
        println!("    {}", command.join(&b' ').escape_ascii());
        match *command {
            [b"GET", key] => match self.0.get(key) {
                Some(value) => reply.bulk(value),
                None => reply.null(),
            },
            [b"SET", key, value] => {
                self.0.insert(key.to_vec(), value.to_vec());
                reply.ok();
            }
            [b"DEL", key] => reply.integer(self.0.remove(key).is_some().into()),
            _ => reply.error("ERR unknown command"),
        }
    }
}

fn main() -> Result<(), LoadError> {
    let (mut cache, mut store) = (ScriptCache::new(), Store::default());
    let acquire = ("acquires", cache.load(ACQUIRE.as_bytes())?);
    let release = ("releases", cache.load(RELEASE.as_bytes())?);
    for (worker, (verb, script)) in
        [("a", &acquire), ("b", &acquire), ("b", &release), ("a", &release)]
    {
        println!("{worker} {verb}, with the script {}", script.name());
        let mut reply = Reply::new();
        script.run(&mut store, &["lock"], &[worker], &mut reply);
        println!("    => {}", reply.contiguous().trim_ascii_end().escape_ascii());
    }
    Ok(())
}
