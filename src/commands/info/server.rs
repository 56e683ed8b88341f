//! The Server section: what is running, and since when.

use std::fs::File;
use std::io::Read;
use std::sync::LazyLock;

use super::Report;
use crate::base::clock::{self, TICK_NS};
use crate::base::os;
use crate::base::version::{REDIS_VERSION, VERSION};
use crate::config::Config;
use crate::io::process;

/// The start of the id that the linker gave the program, in a note near the start of its file.
static BUILD_ID: LazyLock<Option<u64>> = LazyLock::new(|| {
    const NT_GNU_BUILD_ID: u32 = 3;
    let mut head = [0; 4096];
    File::open("/proc/self/exe").ok()?.read_exact(&mut head).ok()?;
    let label = [NT_GNU_BUILD_ID.to_ne_bytes(), *b"GNU\0"].concat();
    let start = memchr::memmem::find(&head, &label)? + label.len();
    head[start..].first_chunk().copied().map(u64::from_be_bytes)
});

/// A time as Redis's clock of last use shows it, which has 24 bits.
pub fn lru_clock(unix_seconds: i64) -> i64 {
    unix_seconds.rem_euclid(1 << 24)
}

pub fn write(report: &mut Report) {
    let config = report.server.core.config();
    let uptime_seconds = clock::monotonic_ns() / 1_000_000_000;
    report.field("redis_version", REDIS_VERSION);
    // Redis's values for a build that comes from no commit of its repository.
    report.field("redis_git_sha1", "00000000");
    report.field("redis_git_dirty", 0);
    BUILD_ID.inspect(|id| report.field("redis_build_id", format_args!("{id:016x}")));
    report.field("shardis_version", VERSION);
    report.field("redis_mode", report.server.core.mode());
    report.field("os", format!("Linux {} {}", os::kernel_release(), std::env::consts::ARCH));
    report.field("arch_bits", usize::BITS);
    report.field("monotonic_clock", "POSIX clock_gettime");
    report.field("multiplexing_api", "io_uring");
    report.field("process_id", std::process::id());
    report.field("process_supervised", if process::is_supervised() { "systemd" } else { "no" });
    report.field("run_id", &report.server.core.run_id);
    report.field("tcp_port", config.port);
    report.field("server_time_usec", clock::unix_micros());
    report.field("uptime_in_seconds", uptime_seconds);
    report.field("uptime_in_days", uptime_seconds / 86_400);
    report.field("hz", 1_000_000_000 / TICK_NS);
    report.field("configured_hz", config.inert.hz);
    report.field("lru_clock", lru_clock(report.now.0 / 1000));
    report.field("executable", std::env::current_exe().unwrap_or_default().display());
    report.field("config_file", config.file.clone().unwrap_or_default().display());
    if let Some(time) = report.server.shutdown.time_left() {
        report.field("shutdown_in_milliseconds", time.as_millis());
    }
    write_listeners(report, &config);
    report.field("shards", config.shards);
}

/// Each kind has its own number, whether or not the others are there.
fn write_listeners(report: &mut Report, config: &Config) {
    let addresses: String = config.bind.iter().map(|address| format!(",bind={address}")).collect();
    let tcp = |name, port| (port != 0).then(|| format!("name={name}{addresses},port={port}"));
    let unix = Some(&config.unixsocket).filter(|path| !path.as_os_str().is_empty());
    let unix = unix.map(|path| format!("name=unix,bind={}", path.display()));
    let listeners = [tcp("tcp", config.port), unix, tcp("tls", config.tls.port)];
    for (number, listener) in listeners.iter().enumerate() {
        listener.iter().for_each(|line| report.field(&format!("listener{number}"), line));
    }
}
