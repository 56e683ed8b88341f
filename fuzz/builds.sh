# Sourced by scripts/fuzz and scripts/sanitize, in the repository's root.

target_folder=${CARGO_TARGET_DIR:-target}
builds=$target_folder/$(rustc --print host-tuple)

# Runs a cargo command on the build that fuzz/PROFILE.toml describes. The stable toolchain has the
# instrumentation, but takes the flags only with RUSTC_BOOTSTRAP. Every caller names the same
# packages and features, or cargo would build the dependencies again for each.
cargo_in() {
    RUSTC_BOOTSTRAP=1 cargo "$2" --locked --config "fuzz/$1.toml" --profile "$1" \
        -p shardis -p shardis-shard -p shardis-fuzz --features shardis-fuzz/libfuzzer "${@:3}"
}
