//! The few system calls that neither the standard library nor the ring offers.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::os::fd::BorrowedFd;
use std::os::fd::FromRawFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

/// A counter that one thread writes to in order to wake another's ring.
pub fn event_fd() -> io::Result<File> {
    // SAFETY: The call takes no pointers.
    let fd = unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) };
    if fd < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: The descriptor is new, so nothing else owns it.
    Ok(unsafe { File::from_raw_fd(fd) })
}

/// Hands a listening socket to the service executor, on whose thread this must be called.
pub fn service_listener(socket: socket2::Socket) -> glommio::net::TcpListener {
    // SAFETY: The descriptor is open, and its only owner has just given it up.
    unsafe { glommio::net::TcpListener::from_raw_fd(std::os::fd::IntoRawFd::into_raw_fd(socket)) }
}

/// Asks the kernel to start writing part of a file to disk. A failure shows at the fsync.
pub fn start_writeback(file: &File, range: std::ops::Range<u64>) {
    let (fd, start, len) =
        (std::os::fd::AsRawFd::as_raw_fd(file), range.start, range.end - range.start);
    // SAFETY: The call takes no pointers.
    unsafe { libc::sync_file_range(fd, start as _, len as _, libc::SYNC_FILE_RANGE_WRITE) };
}

/// Raises the limit on open files toward `wanted`, and returns the limit now in force.
pub fn raise_open_files_limit(wanted: usize) -> io::Result<usize> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: The call writes one `rlimit`.
    if unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) } != 0 {
        return Err(io::Error::last_os_error());
    }
    // Only a privileged process may pass the hard limit.
    for soft in [wanted as libc::rlim_t, limit.rlim_max.min(wanted as libc::rlim_t)] {
        let raised = libc::rlimit { rlim_cur: soft, rlim_max: limit.rlim_max.max(soft) };
        // SAFETY: The call reads one `rlimit`.
        if soft > limit.rlim_cur && unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raised) } == 0 {
            limit = raised;
        }
    }
    Ok(limit.rlim_cur.try_into().unwrap_or(usize::MAX))
}

pub struct Usage {
    pub user: Duration,
    pub system: Duration,
}

impl Usage {
    pub fn of_process() -> Self {
        let mut usage = MaybeUninit::<libc::rusage>::zeroed();
        // SAFETY: The call writes one `rusage`, for which zeros are valid too.
        let usage = unsafe {
            libc::getrusage(libc::RUSAGE_SELF, usage.as_mut_ptr());
            usage.assume_init()
        };
        let duration =
            |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
        Self { user: duration(usage.ru_utime), system: duration(usage.ru_stime) }
    }
}

/// The processor time of the calling thread. Unlike the wall clock, it stands still while the
/// scheduler or a hypervisor has the core.
pub fn thread_cpu_ns() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: The call writes one `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// The scheduler's statistics of the thread that opened them.
pub struct SchedulerStatistics(File);

impl SchedulerStatistics {
    pub fn of_this_thread() -> io::Result<Self> {
        File::open("/proc/thread-self/schedstat").map(Self)
    }

    /// How long the thread has been ready to run, but without a core.
    pub fn queued_ns(&self) -> Option<u64> {
        let mut text = [0; 64];
        let len = self.0.read_at(&mut text, 0).ok()?;
        str::from_utf8(&text[..len]).ok()?.split(' ').nth(1)?.parse().ok()
    }
}

/// Appends what a socket has now, up to `bytes_max` and the buffer's capacity. Returns how much,
/// which is zero after an error too.
pub fn receive_now(socket: &socket2::Socket, buffer: &mut Vec<u8>, bytes_max: usize) -> usize {
    let spare = buffer.spare_capacity_mut();
    let room = bytes_max.min(spare.len());
    let len = socket.recv_with_flags(&mut spare[..room], libc::MSG_DONTWAIT).unwrap_or(0);
    // SAFETY: The kernel has written this many bytes of the spare capacity.
    unsafe { buffer.set_len(buffer.len() + len) };
    len
}

pub fn start_thread(name: &str, body: impl FnOnce() + Send + 'static) -> Result<(), String> {
    let spawned = std::thread::Builder::new().name(name.into()).spawn(body);
    spawned.map(drop).map_err(|error| format!("cannot start a thread: {error}"))
}

/// Waits until some of the descriptors are readable or have failed, and gives their indexes.
pub fn await_readable(descriptors: &[BorrowedFd], timeout: Duration) -> Vec<usize> {
    let request =
        |it: &BorrowedFd| libc::pollfd { fd: it.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    let mut requests = Vec::from_iter(descriptors.iter().map(request));
    let timeout_ms = timeout.as_millis().try_into().unwrap_or(libc::c_int::MAX);
    // SAFETY: The pointer and the length are those of one live array. If the call is interrupted,
    // no event is set.
    unsafe { libc::poll(requests.as_mut_ptr(), requests.len() as libc::nfds_t, timeout_ms) };
    (0..requests.len()).filter(|&index| requests[index].revents != 0).collect()
}

/// A size in bytes from a file such as `/proc/self/status`, which gives it in kB.
pub fn proc_bytes(path: &str, field: &str) -> Option<usize> {
    let text = std::fs::read_to_string(path).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?;
    Some(value.trim().strip_suffix(" kB")?.parse::<usize>().ok()? * 1024)
}

pub fn kernel_release() -> String {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease");
    release.map_or_else(|_| "unknown".into(), |release| release.trim().into())
}

/// A Unix time's calendar fields in the local time zone.
pub fn local_time(unix_seconds: i64) -> libc::tm {
    let mut fields = MaybeUninit::<libc::tm>::zeroed();
    // SAFETY: The call reads one time and writes one `tm`, for which zeros are valid too.
    unsafe {
        libc::localtime_r(&unix_seconds, fields.as_mut_ptr());
        fields.assume_init()
    }
}
