//! The system calls that the standard library does not wrap.

#![allow(unsafe_code)]

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{io, mem};

fn checked(result: libc::c_int) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub fn send_signal(pid: u32, signal: libc::c_int) {
    // SAFETY: `kill` takes no pointers.
    checked(unsafe { libc::kill(pid as libc::pid_t, signal) }).expect("a signal to a child");
}

/// Kills what is left of the process group that the child `leader` was started in.
pub fn kill_group(leader: u32) {
    // SAFETY: `killpg` takes no pointers. It fails only if the group is empty already.
    unsafe { libc::killpg(leader as libc::pid_t, libc::SIGKILL) };
}

/// Lets this process open as many files as its hard limit allows, which must be `needed` or more.
pub fn allow_open_files(needed: usize) {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is valid for the call to write.
    checked(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) }).expect("getrlimit");
    assert!(limit.rlim_max >= needed as u64, "raise `ulimit -Hn` to at least {needed}");
    limit.rlim_cur = limit.rlim_max;
    // SAFETY: `limit` is valid for the call to read.
    checked(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) }).expect("setrlimit");
}

/// Makes the child `pid` fail to write past `bytes` in any file, as on a full disk; `None` ends that.
pub fn limit_file_size(pid: u32, bytes: Option<u64>) {
    let rlim_max = libc::RLIM_INFINITY;
    let limit = libc::rlimit { rlim_cur: bytes.unwrap_or(rlim_max), rlim_max };
    let (pid, no_old_limit) = (pid as libc::pid_t, std::ptr::null_mut());
    // SAFETY: `limit` is valid for the call to read, and the other pointer may be null.
    checked(unsafe { libc::prlimit(pid, libc::RLIMIT_FSIZE, &limit, no_old_limit) })
        .expect("a limit on a child");
}

/// Makes `command`'s process run on `cores` only.
pub fn confine_to_cores(command: &mut Command, cores: &[usize]) {
    // SAFETY: All zeros is the empty set.
    let mut set: libc::cpu_set_t = unsafe { mem::zeroed() };
    for &core in cores {
        // SAFETY: It only sets a bit, and checks the index.
        unsafe { libc::CPU_SET(core, &mut set) };
    }
    // SAFETY: Between fork and exec the closure makes one system call, on a set that it owns.
    unsafe {
        command.pre_exec(move || checked(libc::sched_setaffinity(0, size_of_val(&set), &set)))
    };
}

/// Makes `io_uring_setup` fail with `errno` in `command`'s process, as a container's profile does.
pub fn deny_io_uring(command: &mut Command, errno: i32) {
    deny_system_call(command, libc::SYS_io_uring_setup, errno);
}

/// Makes one system call fail with `errno` in `command`'s process.
pub fn deny_system_call(command: &mut Command, call: libc::c_long, errno: i32) {
    let step = |code: u32, k, skip_unless_equal| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf: skip_unless_equal,
        k,
    };
    let call_number_offset = mem::offset_of!(libc::seccomp_data, nr) as u32;
    let mut filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, call_number_offset, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, call as u32, 1),
        step(libc::BPF_RET | libc::BPF_K, libc::SECCOMP_RET_ERRNO | errno as u32, 0),
        step(libc::BPF_RET | libc::BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let install = move || {
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
        let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
        // SAFETY: `program` and the filter it points to outlive the call, which copies them.
        unsafe {
            checked(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, on, unused, unused, unused))?;
            checked(libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program))
        }
    };
    // SAFETY: Between fork and exec the closure makes two system calls and allocates nothing.
    unsafe { command.pre_exec(install) };
}
