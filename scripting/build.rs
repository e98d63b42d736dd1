//! Compiles Lua 5.1 from its unchanged sources, with `src/lua/whole_hash.h` as its user's header.

#[cfg(feature = "lua")]
#[allow(unsafe_code)]
fn main() {
    use std::env;

    // A build script runs in its package's folder, so no space in that folder's path splits a flag.
    let flags = env::var("CFLAGS").unwrap_or_default() + " -Isrc/lua -DLUA_USER_H=<whole_hash.h>";
    // SAFETY: this program has no other thread yet that could read the environment.
    unsafe { env::set_var("CFLAGS", flags) };
    lua_src::Build::new().build(lua_src::Lua51).print_cargo_metadata();
    println!("cargo::rerun-if-changed=src/lua/whole_hash.h");
}

#[cfg(not(feature = "lua"))]
fn main() {}
