//! Which cores the threads run on.
#![allow(unsafe_code)]

use std::{io, thread};

use core_affinity::CoreId;

use crate::config::Config;
use crate::config::settings::process::CORES_MAX;

/// Returns the cores to pin shard threads to in turn, if any, and moves the calling thread to the
/// cores of the other threads, which it is about to start.
pub fn place_threads(config: &Config) -> Result<Vec<CoreId>, String> {
    let (listed, others) =
        (&config.process.server_cpulist.cores, &config.process.bio_cpulist.cores);
    let mask: Vec<_> = core_affinity::get_core_ids().iter().flatten().map(|core| core.id).collect();
    // Under a CPU quota the mask holds cores that others use too, and the scheduler knows better
    // than we do which are free.
    let owns_mask = thread::available_parallelism().is_ok_and(|usable| usable.get() >= mask.len());
    if !listed.is_empty() || !others.is_empty() {
        let unusable = |setting, core| format!("cannot run on core {core}. Check `{setting}`.");
        for (setting, cores) in [("server-cpulist", listed), ("bio-cpulist", others)] {
            cores
                .iter()
                .try_for_each(|&core| confine(&[core]).map_err(|_| unusable(setting, core)))?;
        }
        confine(if others.is_empty() { &mask } else { others })
            .map_err(|error| format!("cannot choose the threads' cores: {error}"))?;
    }
    let cores = match listed[..] {
        [] if owns_mask || !others.is_empty() => &mask,
        _ => listed,
    };
    Ok(cores.iter().map(|&id| CoreId { id }).collect())
}

fn confine(cores: &[usize]) -> io::Result<()> {
    let mut words = [0u64; CORES_MAX / 64];
    cores.iter().for_each(|core| words[core / 64] |= 1 << (core % 64));
    // SAFETY: The call reads that many bytes, and a `cpu_set_t` is such an array of bits.
    let failed = unsafe { libc::sched_setaffinity(0, size_of_val(&words), words.as_ptr().cast()) };
    if failed == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
