# Sourced by scripts/fuzz and scripts/sanitize, in the repository's root.

output=${CARGO_TARGET_DIR:-target}/$(rustc --print host-tuple)/asan

# Runs a cargo command on the build under AddressSanitizer. The stable toolchain has its runtime,
# but takes the flag only with RUSTC_BOOTSTRAP. Every caller names the same packages and features,
# or cargo would build the dependencies again for each.
cargo_asan() {
    RUSTC_BOOTSTRAP=1 cargo "$1" --locked --config fuzz/asan.toml --profile asan \
        -p shardis -p shardis-shard -p shardis-fuzz --features shardis-fuzz/libfuzzer "${@:2}"
}
