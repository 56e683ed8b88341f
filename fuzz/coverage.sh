#!/bin/sh
# Wraps rustc for scripts/fuzz, so that only our two libraries report their edges to libFuzzer.
# A profile's flags would reach the build script too, which cannot link with them.
case " $* " in
*" --crate-name shardis "* | *" --crate-name shardis_shard "*)
    exec "$@" --cfg=fuzzing -Cpasses=sancov-module \
        -Cllvm-args="-sanitizer-coverage-level=3 -sanitizer-coverage-inline-8bit-counters" \
        -Cllvm-args="-sanitizer-coverage-pc-table -sanitizer-coverage-trace-compares"
    ;;
*) exec "$@" ;;
esac
