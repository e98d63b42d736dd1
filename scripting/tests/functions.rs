//! Libraries of functions, and the lives of scripts.

mod common;

use std::panic::{AssertUnwindSafe, catch_unwind};

use common::{TestHost, check, show_reply};
use kermes_scripting::{Host, Libraries, RestorePolicy, Script, ScriptCache, ScriptFlags};
use resp::Reply;

/// A library whose functions all return `result`.
fn library(name: &str, functions: &[&str], result: i32) -> Vec<u8> {
    let register = |function| {
        format!("redis.register_function('{function}', function() return {result} end)\n")
    };
    format!("#!lua name={name}\n{}", functions.iter().map(register).collect::<String>()).into()
}

fn run(script: &Script, host: &mut dyn Host) -> String {
    let mut reply = Reply::new();
    script.run(host, &[""; 0], &[""; 0], &mut reply);
    show_reply(&mut reply)
}

fn results(libraries: &Libraries) -> String {
    let functions = libraries.iter().flat_map(|library| library.functions());
    let result =
        |name: &str| run(libraries.function(name.as_bytes()).unwrap(), &mut TestHost::default());
    functions
        .map(|function| function.script().name())
        .map(|name| format!("{name}={} ", result(name)))
        .collect()
}

#[test]
fn a_change_that_fails_changes_nothing() {
    let (mut libraries, host) = (Libraries::new(), &mut TestHost::default());
    libraries
        .restore(host, &[library("a", &["f"], 1), library("b", &["g"], 2)], RestorePolicy::Append)
        .unwrap();

    let clash = library("a", &["h", "G"], 3);
    assert_eq!(
        libraries.replace(host, &clash).unwrap_err().to_string(),
        "Function G already exists"
    );
    assert!(libraries.replace(host, &[&library("a", &["f"], 3)[..], b"fail()"].concat()).is_err());
    assert!(
        libraries.restore(host, &[library("c", &["i"], 3), clash], RestorePolicy::Replace).is_err()
    );
    assert!(libraries.restore(host, &[library("b", &["i"], 3)], RestorePolicy::Append).is_err());
    assert!(libraries.restore(host, &[b"no shebang"], RestorePolicy::Flush).is_err());
    assert_eq!((results(&libraries), libraries.function_count()), ("f=1 g=2 ".into(), 2));

    libraries
        .restore(host, &[library("a", &["g"], 3), library("b", &["f"], 4)], RestorePolicy::Replace)
        .unwrap();
    assert_eq!(results(&libraries), "g=3 f=4 ");
}

#[test]
fn replaced_functions_are_freed() {
    let (mut libraries, host) = (Libraries::new(), &mut TestHost::default());
    for result in 0..5000 {
        libraries.replace(host, &library("a", &["f"], result)).unwrap();
        libraries.replace(host, &library("b", &["f"], result)).unwrap_err();
    }
    assert!(libraries.interpreter_bytes() < 200_000, "{}", libraries.interpreter_bytes());
}

#[test]
fn a_script_outlives_its_cache() {
    let mut cache = ScriptCache::new();
    let script = cache.load(b"#!lua flags=no-writes,allow-stale\nreturn 5").unwrap();
    cache.flush();
    assert!(cache.is_empty());
    assert_eq!(script.flags(), Some(ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_STALE));
    assert_eq!(run(&script, &mut TestHost::default()), "5");
}

#[test]
fn a_host_may_use_the_cache_but_not_run_it_from_inside_a_script() {
    struct Meddler(ScriptCache);
    impl Host for Meddler {
        fn call(&mut self, _: &[&[u8]], reply: &mut Reply) {
            let inner = self.0.load(b"return 1").unwrap();
            self.0.flush();
            inner.run(&mut TestHost::default(), &[""; 0], &[""; 0], reply);
        }
    }
    let mut host = Meddler(ScriptCache::new());
    let outer =
        host.0.load(b"return coroutine.wrap(function() return redis.pcall('X') end)()").unwrap();
    assert_eq!(run(&outer, &mut host), "-ERR A script cannot be run from inside another");
}

#[test]
fn a_host_that_panics_spoils_only_its_interpreter() {
    struct Faulty;
    impl Host for Faulty {
        fn call(&mut self, _: &[&[u8]], _: &mut Reply) {
            panic!("the host has a bug");
        }
    }
    let mut cache = ScriptCache::new();
    let source = b"return pcall(coroutine.wrap(function() return redis.pcall('X').err end))";
    let script = cache.load(source).unwrap();
    assert!(catch_unwind(AssertUnwindSafe(|| run(&script, &mut Faulty))).is_err());
    assert!(run(&cache.load(b"return 1").unwrap(), &mut TestHost::default()).starts_with("-ERR"));
    cache.flush();
    assert_eq!(run(&cache.load(b"return 1").unwrap(), &mut TestHost::default()), "1");
}

#[test]
fn only_a_library_can_register() {
    check("return type(redis.register_function) => nil");
    let (mut libraries, host) = (Libraries::new(), &mut TestHost::default());
    let code = b"#!lua name=a\nlocal register = redis.register_function register('f', function() register('g', pairs) end)";
    libraries.load(host, code).unwrap();
    assert!(results(&libraries).contains("can only be called on FUNCTION LOAD command"));
}
