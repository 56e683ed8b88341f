//! Sends glommio's waits through `src/ring/service_wait.rs`.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-bins=-Wl,--wrap=__sys_io_uring_enter2");
}
