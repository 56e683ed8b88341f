//! The `shardis` program. Its code is in the library, where the fuzz targets can reach it.

fn main() -> std::process::ExitCode {
    shardis::run()
}
