//! One generator thread: when requests are sent, and what their latency counts from.
//!
//! In a closed loop a connection sends its next batch once the last is answered. At a fixed rate
//! each request has a time, and its latency counts from then even if it had to wait for room, so
//! a stalled server cannot hide the requests that it held up.

use std::collections::VecDeque;
use std::net::TcpStream;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::draws::Draws;
use super::ring::Ring;
use super::scanner::{ReplyCounts, Scanner};
use super::subscribers::Subscribers;
use super::template::Mix;
use super::{Length, Load, Outcome, Wait};
use crate::os;

const SECOND_NS: u64 = 1_000_000_000;
pub const STALL_SECONDS: u64 = 30;
const SLEEP_NS_MAX: u64 = SECOND_NS / 10;

/// What the threads of one run have in common.
pub struct Shared<'a> {
    load: &'a Load,
    /// One for each route.
    mixes: &'a [Mix],
    start: Instant,
    /// Updated ten times a second by each thread, for progress.
    replies: AtomicU64,
}

impl<'a> Shared<'a> {
    pub fn new(load: &'a Load, mixes: &'a [Mix], start: Instant) -> Self {
        Self { load, mixes, start, replies: AtomicU64::new(0) }
    }
}

/// Requests whose latency counts from the same moment.
struct Batch {
    since_ns: u64,
    requests: u64,
}

#[derive(Default)]
struct Connection {
    route: usize,
    scanner: Scanner,
    batches: VecDeque<Batch>,
    unanswered: u64,
}

struct Worker<'a> {
    shared: &'a Shared<'a>,
    index: u64,
    ring: Ring,
    draws: Draws,
    connections: Vec<Connection>,
    /// Their links in the ring follow those of `connections`.
    subscribers: Subscribers,
    /// Connections with fewer than `window` requests unanswered.
    ready: VecDeque<usize>,
    window: u64,
    sent: u64,
    quota: u64,
    reply_counts: ReplyCounts,
    outcome: Outcome,
}

pub fn run(shared: &Shared, index: u64, sockets: Vec<TcpStream>) -> Result<Outcome> {
    let load = shared.load;
    if let Some(cores) = &load.cores {
        os::confine_thread(cores).with_context(|| format!("moving to cores {cores:?}"))?;
    }
    let threads = load.threads as u64;
    let senders = sockets.len() - load.subscribers;
    let connection = |link| {
        let route = (link * load.threads + index as usize) % shared.mixes.len();
        Connection { route, ..Connection::default() }
    };
    let worker = Worker {
        shared,
        index,
        draws: Draws::new(load.distribution, load.shape, load.seed, index, threads),
        connections: (0..senders).map(connection).collect(),
        subscribers: Subscribers::new(load.subscribers),
        ready: (0..senders).collect(),
        window: if load.rate.is_some() { load.pipeline } else { 1 },
        ring: Ring::new(sockets, load.shape.value())?,
        sent: 0,
        quota: match load.length {
            Length::Requests(total) => total.saturating_sub(index).div_ceil(threads),
            Length::Time(_) => u64::MAX,
        },
        reply_counts: ReplyCounts::default(),
        outcome: Outcome::new(),
    };
    worker.run()
}

impl Worker<'_> {
    fn run(mut self) -> Result<Outcome> {
        let Shared { load, start, .. } = *self.shared;
        let clock_ns = || start.elapsed().as_nanos() as u64;
        let (cpu_before, began_ns) = (os::thread_cpu()?, clock_ns());
        let mut progress = RatePrinter::default();
        let (mut now_ns, mut alive_ns, mut spun_ns) = (began_ns, began_ns, 0);
        let mut was_active = true;
        loop {
            let is_late = |limit| Duration::from_nanos(now_ns) >= limit;
            if matches!(load.length, Length::Time(limit) if is_late(limit))
                || load.stop.load(Relaxed)
            {
                self.quota = self.sent;
            }
            self.send(now_ns, began_ns)?;
            let answered = self.outcome.requests();
            if answered == self.sent && self.subscribers.have_received(self.sent) {
                if self.sent >= self.quota {
                    break;
                }
                alive_ns = now_ns;
            }
            let wait_timeout =
                (load.wait == Wait::Sleep).then(|| self.wait_timeout(now_ns - began_ns));
            let active = self.ring.enter(wait_timeout)?;
            let previous_ns = std::mem::replace(&mut now_ns, clock_ns());
            if active {
                alive_ns = now_ns;
                self.receive(now_ns)?;
            } else if !was_active && load.wait == Wait::Poll {
                spun_ns += now_ns - previous_ns;
            }
            was_active = active;
            ensure!(now_ns - alive_ns < STALL_SECONDS * SECOND_NS, "no reply in {STALL_SECONDS} s");
            if load.progress {
                progress.update(self.shared, self.index, answered, now_ns);
            }
        }
        let cpu = os::thread_cpu()? - cpu_before;
        let elapsed = Duration::from_nanos(now_ns - began_ns);
        // Spinning is timed by the wall clock, which also runs while the thread is preempted.
        let spun = (spun_ns as f64 / elapsed.as_nanos().max(1) as f64).min(1.0);
        let work = cpu.mul_f64(1.0 - spun);
        let deliveries = self.subscribers.deliveries();
        Ok(Outcome { deliveries, misses: self.reply_counts.misses, elapsed, work, ..self.outcome })
    }

    /// At a fixed rate, how long after the thread's start its next request is due.
    fn next_due_ns(&self) -> Option<u64> {
        let load = self.shared.load;
        let position = self.sent * load.threads as u64 + self.index;
        load.rate.map(|rate| (position as f64 * SECOND_NS as f64 / rate as f64) as u64)
    }

    fn wait_timeout(&self, running_ns: u64) -> Duration {
        let due_ns =
            self.next_due_ns().filter(|_| !self.ready.is_empty() && self.sent < self.quota);
        let wait_ns = due_ns.map_or(SLEEP_NS_MAX, |due_ns| due_ns.saturating_sub(running_ns));
        Duration::from_nanos(wait_ns.min(SLEEP_NS_MAX))
    }

    /// Fills ready connections, in turn, with the requests that are due.
    fn send(&mut self, now_ns: u64, began_ns: u64) -> Result<()> {
        let Shared { load, mixes, .. } = *self.shared;
        while let Some(&link) = self.ready.front() {
            let (mix, sent_before) = (&mixes[self.connections[link].route], self.sent);
            while self.connections[link].unanswered < load.pipeline && self.sent < self.quota {
                let since_ns = self.next_due_ns().map_or(now_ns, |due_ns| began_ns + due_ns);
                if since_ns > now_ns {
                    break;
                }
                let requests = mix.render(&mut self.draws, self.ring.outbox(link));
                self.sent += requests;
                self.connections[link].expect(Batch { since_ns, requests });
            }
            if self.sent == sent_before {
                break;
            }
            self.ring.flush(link)?;
            self.ready.pop_front();
            if self.connections[link].unanswered < self.window {
                self.ready.push_back(link);
            }
        }
        Ok(())
    }

    fn receive(&mut self, now_ns: u64) -> Result<()> {
        let drained = self.ring.drain(|link, bytes| {
            if let Some(subscriber) = link.checked_sub(self.connections.len()) {
                return self.subscribers.receive(
                    subscriber,
                    bytes,
                    self.sent,
                    &mut self.reply_counts,
                );
            }
            let connection = &mut self.connections[link];
            let was_full = connection.unanswered >= self.window;
            let replies = connection.scanner.scan(bytes, &mut self.reply_counts)?;
            connection.answer(replies, now_ns, &mut self.outcome)?;
            if was_full && connection.unanswered < self.window {
                self.ready.push_back(link);
            }
            Ok(())
        });
        // An error reply explains a closed connection better than the closing does.
        if let Some(first) = &self.reply_counts.first_error {
            bail!("{} error replies, the first: {first}", self.reply_counts.errors);
        }
        drained
    }
}

impl Connection {
    fn expect(&mut self, batch: Batch) {
        self.unanswered += batch.requests;
        match self.batches.back_mut() {
            Some(last) if last.since_ns == batch.since_ns => last.requests += batch.requests,
            _ => self.batches.push_back(batch),
        }
    }

    fn answer(&mut self, mut replies: u64, now_ns: u64, outcome: &mut Outcome) -> Result<()> {
        while replies > 0 {
            let batch = self.batches.front_mut().context("more replies than requests")?;
            let answered = replies.min(batch.requests);
            outcome.latency_ns.saturating_record_n(now_ns - batch.since_ns, answered);
            replies -= answered;
            self.unanswered -= answered;
            batch.requests -= answered;
            if batch.requests == 0 {
                self.batches.pop_front();
            }
        }
        Ok(())
    }
}

/// Adds a thread's replies to the shared count, which the first thread prints each second.
#[derive(Default)]
struct RatePrinter {
    shared_ns: u64,
    shared_replies: u64,
    printed_ns: u64,
    printed_replies: u64,
}

impl RatePrinter {
    fn update(&mut self, shared: &Shared, thread: u64, replies: u64, now_ns: u64) {
        if now_ns - self.shared_ns < SECOND_NS / 10 {
            return;
        }
        let added = replies - self.shared_replies;
        let total = shared.replies.fetch_add(added, Relaxed) + added;
        (self.shared_ns, self.shared_replies) = (now_ns, replies);
        let span_ns = now_ns - self.printed_ns;
        if thread == 0 && span_ns >= SECOND_NS {
            let rate = (total - self.printed_replies) as f64 * SECOND_NS as f64 / span_ns as f64;
            eprintln!("{:>4} s  {total:>12} requests  {rate:>9.0} a second", now_ns / SECOND_NS);
            (self.printed_ns, self.printed_replies) = (now_ns, total);
        }
    }
}
