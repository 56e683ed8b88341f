//! Compiles the Lua 5.1 of the `lua-src` crate, changed to hash every byte of a string, and sends
//! glommio's waits through `src/io/ring/service_wait.rs`.
//!
//! Lua interns every string, and as it comes it hashes at most 32 bytes of each. Long strings that
//! differ elsewhere share one chain, so making many of them takes quadratic time. Redis hashes
//! every byte too, and the hash decides the order of `pairs`, so that order is the same as there.

use std::path::{Path, PathBuf};
use std::{env, fs};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const HASHING_FILE: &str = "lstring.c";
/// The distance between two bytes that are hashed.
const STOCK_STEP: &str = "(l>>5)+1";

fn main() -> Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-bins=-Wl,--wrap=__sys_io_uring_enter2");
    compile_lua()
}

fn compile_lua() -> Result<()> {
    let out_dir = PathBuf::from(env::var_os("OUT_DIR").ok_or("cargo sets OUT_DIR")?);
    let source_dir = find_source(&out_dir.join("stock-lua"))?;

    let stock = fs::read_to_string(source_dir.join(HASHING_FILE))?;
    if stock.matches(STOCK_STEP).count() != 1 {
        return Err(format!("{HASHING_FILE} no longer has exactly one `{STOCK_STEP}`").into());
    }
    let changed = out_dir.join(HASHING_FILE);
    fs::write(&changed, stock.replace(STOCK_STEP, "1"))?;

    let mut files = Vec::new();
    for entry in fs::read_dir(&source_dir)? {
        let path = entry?.path();
        if path.extension() == Some("c".as_ref()) && !path.ends_with(HASHING_FILE) {
            files.push(path);
        }
    }
    files.sort();

    let mut build = cc::Build::new();
    build.files(files).file(changed).include(&source_dir).warnings(false);
    build.define("LUA_USE_LINUX", None);
    if env::var_os("CARGO_CFG_DEBUG_ASSERTIONS").is_some() {
        build.define("LUA_USE_APICHECK", None);
    }
    // Tests and fuzzers spend much of their time in Lua.
    if env::var("OPT_LEVEL")? == "0" {
        build.opt_level(1);
    }
    // `mlua` comes later on the linker's command line, too late to ask for an archive's members.
    Ok(build.link_lib_modifier("+whole-archive").try_compile("lua")?)
}

/// `lua-src` tells where its files are only when it fails to copy a header, so a folder is put in
/// the way of one. Cargo.toml pins the version whose message this reads.
fn find_source(scratch: &Path) -> Result<PathBuf> {
    fs::create_dir_all(scratch.join("include/lua.h"))?;
    let outcome = lua_src::Build::new().out_dir(scratch).opt_level("0").try_build(lua_src::Lua51);
    fs::remove_dir_all(scratch)?;
    let message = outcome.err().ok_or("lua-src did not tell where its files are")?.to_string();
    let paths = message.strip_prefix("Cannot copy '").and_then(|it| it.split_once("/lua.h' to '"));
    Ok(paths.ok_or(message.as_str())?.0.into())
}
