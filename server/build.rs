//! Compiles mimalloc with size classes 8 bytes apart, which its crate cannot be asked for from a
//! manifest. A 38-byte entry then takes 40 bytes instead of 48.

use std::env;
use std::path::PathBuf;

fn main() {
    let include = PathBuf::from(
        env::var_os("DEP_MIMALLOC_INCLUDE").expect("libmimalloc-sys names its sources"),
    );
    println!("cargo::rerun-if-changed=build.rs");
    cc::Build::new()
        .file(include.join("../src/static.c"))
        .include(&include)
        .define("MI_MAX_ALIGN_SIZE", "8")
        .define("MI_DEBUG", "0")
        .define("NDEBUG", "1")
        .define("MI_NO_CXX_NEW_HANDLER", "1")
        .flag_if_supported("-ftls-model=initial-exec")
        .opt_level(3)
        .warnings(false)
        .compile("kermes_mimalloc");
}
