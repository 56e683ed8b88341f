//! Going into the background.
//!
//! The parent stays until the child is ready, so that whoever started it learns of a failure from
//! its exit status and its standard error.
#![allow(unsafe_code)]

use std::fs::OpenOptions;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;

/// The process that waits in the foreground. If this is dropped, it exits with status 1.
pub struct Parent(PipeWriter);

/// Returns only in the child. The process must have one thread.
pub fn fork() -> io::Result<Parent> {
    let (mut verdict, parent) = io::pipe()?;
    // SAFETY: With no other thread, no lock is held and the child's memory is consistent.
    match unsafe { libc::fork() } {
        ..0 => Err(io::Error::last_os_error()),
        0 => {
            // SAFETY: The call takes no pointers. It fails only for a group's leader.
            unsafe { libc::setsid() };
            Ok(Parent(parent))
        }
        child => {
            drop(parent);
            if verdict.read_exact(&mut [0]).is_ok() {
                std::process::exit(0);
            }
            // The child's complaint comes after its end of the pipe has closed.
            // SAFETY: A null status is allowed.
            unsafe { libc::waitpid(child, std::ptr::null_mut(), 0) };
            std::process::exit(1)
        }
    }
}

impl Parent {
    /// Lets go of the standard streams, and lets the parent exit with status 0.
    pub fn release(mut self) -> io::Result<()> {
        let detached = OpenOptions::new().read(true).write(true).open("/dev/null").map(|null| {
            for stream in [libc::STDIN_FILENO, libc::STDOUT_FILENO, libc::STDERR_FILENO] {
                // SAFETY: The call takes no pointers, and the stream's descriptor stays open.
                unsafe { libc::dup2(null.as_raw_fd(), stream) };
            }
        });
        self.0.write_all(&[0]).and(detached)
    }
}
