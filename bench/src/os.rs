//! The system calls that the standard library lacks: affinity, CPU clocks and limits.
#![allow(unsafe_code)]

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;
use std::{io, mem};

const CORES_MAX: usize = libc::CPU_SETSIZE as usize;

fn check(status: libc::c_int) -> io::Result<()> {
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn core_set(cores: &[usize]) -> io::Result<libc::cpu_set_t> {
    // SAFETY: A `cpu_set_t` is an array of bits, and all zeros is the empty set.
    let mut set = unsafe { mem::zeroed() };
    for &core in cores {
        if core >= CORES_MAX {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        // SAFETY: `core` is within the set.
        unsafe { libc::CPU_SET(core, &mut set) };
    }
    Ok(set)
}

fn set_affinity(set: &libc::cpu_set_t) -> io::Result<()> {
    // SAFETY: The size is that of the set passed.
    check(unsafe { libc::sched_setaffinity(0, size_of_val(set), set) })
}

/// The cores that this thread may run on.
pub fn allowed_cores() -> io::Result<Vec<usize>> {
    let mut set = core_set(&[])?;
    // SAFETY: The size is that of the set passed.
    check(unsafe { libc::sched_getaffinity(0, size_of_val(&set), &mut set) })?;
    // SAFETY: Each `core` is within the set.
    Ok((0..CORES_MAX).filter(|&core| unsafe { libc::CPU_ISSET(core, &set) }).collect())
}

pub fn confine_thread(cores: &[usize]) -> io::Result<()> {
    set_affinity(&core_set(cores)?)
}

/// Makes the child start on `cores`, and die with the thread that spawns it.
pub fn confine_child(command: &mut Command, cores: &[usize]) -> io::Result<()> {
    let set = core_set(cores)?;
    // SAFETY: Between fork and exec the closure makes two system calls and allocates nothing.
    unsafe {
        command.pre_exec(move || {
            check(libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong))?;
            set_affinity(&set)
        })
    };
    Ok(())
}

fn read_clock(clock: libc::clockid_t) -> io::Result<Duration> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is valid for the write.
    check(unsafe { libc::clock_gettime(clock, &mut time) })?;
    Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

pub fn thread_cpu() -> io::Result<Duration> {
    read_clock(libc::CLOCK_THREAD_CPUTIME_ID)
}

/// User and system time of all the threads of a process.
pub fn process_cpu(pid: u32) -> io::Result<Duration> {
    let mut clock = 0;
    // SAFETY: `clock` is valid for the write.
    match unsafe { libc::clock_getcpuclockid(pid as libc::pid_t, &mut clock) } {
        0 => read_clock(clock),
        code => Err(io::Error::from_raw_os_error(code)),
    }
}

/// User and system time of the children that have been waited for.
pub fn finished_children_cpu() -> io::Result<Duration> {
    // SAFETY: A `rusage` holds only integers.
    let mut usage: libc::rusage = unsafe { mem::zeroed() };
    // SAFETY: `usage` is valid for the write.
    check(unsafe { libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage) })?;
    let duration = |t: libc::timeval| Duration::new(t.tv_sec as u64, t.tv_usec as u32 * 1000);
    Ok(duration(usage.ru_utime) + duration(usage.ru_stime))
}

/// Raises the soft limit on descriptors to the hard one. Children inherit it.
pub fn raise_descriptor_limit() -> io::Result<()> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is valid for the write.
    check(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) })?;
    limit.rlim_cur = limit.rlim_max;
    // SAFETY: `limit` is valid for the read.
    check(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) })
}
