//! Keeps the service executor's sleep from counting as iowait.
//!
//! The kernel counts a wait on a ring as iowait unless told otherwise, and glommio 0.9 has no way to
//! tell it, so an idle server would show a whole core of iowait. glommio waits through one function
//! of its liburing, and `build.rs` has the linker put the one below in its place.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_uint, c_void};
use std::sync::LazyLock;

use io_uring::{EnterFlags, IoUring};

/// The flags for a wait on this ring. Kernels before 6.15 refuse `NO_IOWAIT`.
pub(super) fn wait_flags(ring: &IoUring) -> EnterFlags {
    match ring.params().is_feature_no_iowait() {
        true => EnterFlags::NO_IOWAIT,
        false => EnterFlags::empty(),
    }
}

/// # Safety
/// The arguments must be valid for `io_uring_enter`.
#[unsafe(export_name = "__wrap___sys_io_uring_enter2")]
unsafe extern "C" fn enter(
    ring: c_int,
    to_submit: c_uint,
    to_await: c_uint,
    flags: c_uint,
    argument: *mut c_void,
    argument_bytes: c_int,
) -> c_int {
    static WAIT_FLAGS: LazyLock<c_uint> =
        LazyLock::new(|| IoUring::new(1).map_or(0, |probe| wait_flags(&probe).bits()));
    let (flags, argument_bytes) = (flags | *WAIT_FLAGS, argument_bytes as usize);
    let call = libc::SYS_io_uring_enter;
    // SAFETY: This is the caller's own call, with one more flag that changes only accounting.
    unsafe {
        libc::syscall(call, ring, to_submit, to_await, flags, argument, argument_bytes) as c_int
    }
}
