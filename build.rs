//! Compiles Lua, and sends glommio's waits through `src/ring/service_wait.rs`.

#[path = "build/lua.rs"]
mod lua;

fn main() -> lua::Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-bins=-Wl,--wrap=__sys_io_uring_enter2");
    lua::compile()
}
