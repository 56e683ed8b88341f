//! Several clients at once, each on its own thread.

use std::sync::atomic::{AtomicBool, Ordering};
use std::{panic, thread};

use super::{Client, Server};

const READERS: usize = 3;

/// Runs `work` on `count` connections at once, giving each its index, and collects the results.
pub fn in_parallel<T: Send>(
    server: &Server,
    count: usize,
    work: impl Fn(usize, &mut Client) -> T + Sync,
) -> Vec<T> {
    let clients: Vec<_> = (0..count).map(|_| server.client()).collect();
    thread::scope(|scope| {
        let work = &work;
        let spawn = |(index, mut client)| scope.spawn(move || work(index, &mut client));
        let threads: Vec<_> = clients.into_iter().enumerate().map(spawn).collect();
        let results = threads.into_iter().map(|thread| thread.join());
        results.map(|result| result.unwrap_or_else(|cause| panic::resume_unwind(cause))).collect()
    })
}

/// Runs `write` once on each of `writers` connections. Until they finish, other connections run
/// `check` over and over.
pub fn while_writing(
    server: &Server,
    writers: usize,
    write: impl Fn(usize, &mut Client) + Sync,
    check: impl Fn(&mut Client) + Sync,
) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            in_parallel(server, READERS, |_, client| {
                while !done.load(Ordering::Relaxed) {
                    check(client);
                }
                check(client);
            })
        });
        let outcome = scope.spawn(|| in_parallel(server, writers, &write)).join();
        done.store(true, Ordering::Relaxed);
        outcome.unwrap_or_else(|cause| panic::resume_unwind(cause));
    });
}
