//! A lock that only its owner can release, as two scripts over a map, and a script that never ends.
//!
//! `cargo run -p kermes-scripting --example lock`

use std::collections::BTreeMap;

use kermes_scripting::resp::Reply;
use kermes_scripting::{Host, LoadError, Script, ScriptCache};

const ACQUIRE: &str = "\
if redis.call('GET', KEYS[1]) then return 0 end
redis.call('SET', KEYS[1], ARGV[1])
return 1";
const RELEASE: &str = "\
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return redis.error_reply('NOTOWNER hands off') end
return redis.call('DEL', KEYS[1])";
const SPIN: &str = "while true do pcall(function() while true do end end) end";

#[derive(Default)]
struct Store {
    values: BTreeMap<String, String>,
    checks: usize,
}

fn text(bytes: &[u8]) -> String {
    bytes.trim_ascii_end().escape_ascii().to_string()
}

impl Host for Store {
    fn call(&mut self, command: &[&[u8]], reply: &mut Reply) {
        match *command {
            [b"GET", key] => match self.values.get(&text(key)) {
                Some(value) => reply.bulk(value),
                None => reply.null(),
            },
            [b"SET", key, value] => {
                self.values.insert(text(key), text(value));
                reply.ok();
            }
            [b"DEL", key] => reply.integer(self.values.remove(&text(key)).is_some().into()),
            _ => reply.error("ERR unknown command"),
        }
        let (command, reply) = (text(&command.join(&b' ')), text(reply.contiguous()));
        println!("  │ {command:<12} ──► host ──► {reply:<9} store {:?}", self.values);
    }

    fn should_stop(&mut self) -> bool {
        self.checks += 1;
        println!("  │ stop?        ──► host ──► {}", self.checks == 3);
        self.checks == 3
    }
}

fn load(cache: &mut ScriptCache, name: &str, source: &str) -> Result<Script, LoadError> {
    let before = cache.interpreter_bytes();
    let script = cache.load(source.as_bytes())?;
    let after = cache.interpreter_bytes();
    println!("{name} is {}; the interpreter had {before} bytes, and has {after}", script.name());
    source.lines().for_each(|line| println!("    {line}"));
    Ok(script)
}

fn main() -> Result<(), LoadError> {
    let (mut cache, mut store) = (ScriptCache::new(), Store::default());
    let acquire = load(&mut cache, "acquire", ACQUIRE)?;
    let release = load(&mut cache, "release", RELEASE)?;
    let spin = load(&mut cache, "spin", SPIN)?;
    for (title, script, worker) in [
        ("a takes the lock", &acquire, "a"),
        ("b finds it taken", &acquire, "b"),
        ("b cannot release it", &release, "b"),
        ("a can", &release, "a"),
        ("c spins, and pcall cannot catch its stop", &spin, "c"),
    ] {
        println!("\n{title}\n  ┌ EVALSHA {:.8}… 1 lock {worker}", script.name());
        let mut reply = Reply::new();
        script.run(&mut store, &["lock"], &[worker], &mut reply);
        println!("  └ {}", text(reply.contiguous()));
    }
    Ok(())
}
