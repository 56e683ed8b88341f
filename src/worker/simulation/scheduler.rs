//! Threads of which exactly one runs at a time, and their clock. A seed decides both.

use std::cell::OnceCell;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{panic, thread};

use fastrand::Rng;
use shardis_shard::{ShardId, UnixMs};

use crate::base::clock::Stamp;
use crate::base::host::Host;
use crate::engine::ordering::Inbox;
use crate::io::doorbells::Doorbells;

const NS_PER_MS: u64 = 1_000_000;
/// Far more than any run needs; one that gets here is spinning.
const STEPS_MAX: usize = 200_000;

/// Virtual nanoseconds. No two readings are equal, so they also order events.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reading(u64);

impl Reading {
    pub fn unix(self) -> UnixMs {
        UnixMs(1000 + (self.0 / NS_PER_MS).cast_signed())
    }

    pub fn plus(self, time: Duration) -> Self {
        Self(self.0 + time.as_nanos() as u64)
    }

    pub fn plus_ms(self, ms: u64) -> Self {
        Self(self.0 + ms * NS_PER_MS)
    }
}

#[derive(Clone, Copy)]
enum Activity {
    Busy,
    /// Until it has mail, or its alarm is due.
    Asleep(Option<Reading>),
}

struct State {
    rng: Rng,
    /// Long stretches and rapid alternation find different faults, so each seed has its own.
    switch_percent: u32,
    clock: Reading,
    steps: usize,
    threads: Vec<(Activity, Inbox)>,
    doorbells: &'static Doorbells,
    /// `None` once the run is over.
    running: Option<usize>,
}

impl State {
    fn is_runnable(&self, thread: usize) -> bool {
        match &self.threads[thread] {
            (Activity::Busy, _) => true,
            (Activity::Asleep(alarm), inbox) => {
                !inbox.is_empty()
                    || self.doorbells.should_retry(ShardId::new(thread))
                    || alarm.is_some_and(|alarm| alarm <= self.clock)
            }
        }
    }

    /// A runnable thread, and not `current` if there is a choice. Skips time in which all sleep.
    fn choose_after(&mut self, current: usize) -> Option<usize> {
        let runnable = (0..self.threads.len()).filter(|&thread| self.is_runnable(thread));
        let others: Vec<_> = runnable.filter(|&thread| thread != current).collect();
        let awake = self.rng.choice(others).or(self.is_runnable(current).then_some(current));
        awake.or_else(|| {
            let alarms =
                self.threads.iter().enumerate().filter_map(|(thread, entry)| match entry {
                    (Activity::Asleep(Some(alarm)), _) => Some((*alarm, thread)),
                    _ => None,
                });
            let (alarm, thread) = alarms.min()?;
            self.clock = alarm;
            Some(thread)
        })
    }
}

pub struct Scheduler {
    state: Mutex<State>,
    turns: Vec<Condvar>,
}

/// Unwinds a thread whose run is over.
struct Over;

thread_local! {
    static CURRENT: OnceCell<(Arc<Scheduler>, usize)> = const { OnceCell::new() };
}

impl Scheduler {
    /// Runs each of `bodies` on a thread, until all sleep for good or one panics.
    /// Returns whether none panicked.
    pub fn run(
        mut rng: Rng,
        inboxes: &[Inbox],
        doorbells: &'static Doorbells,
        bodies: Vec<impl FnOnce() + Send>,
    ) -> bool {
        let state = State {
            switch_percent: rng.choice([5, 15, 40]).expect("there is a choice"),
            running: Some(rng.usize(..bodies.len())),
            rng,
            clock: Reading::default(),
            steps: 0,
            doorbells,
            threads: inboxes.iter().map(|inbox| (Activity::Busy, inbox.clone())).collect(),
        };
        let turns = inboxes.iter().map(|_| Condvar::new()).collect();
        let scheduler = &Arc::new(Self { state: Mutex::new(state), turns });
        thread::scope(|scope| {
            let spawn = |(me, body)| scope.spawn(move || scheduler.host_thread(me, body));
            let threads: Vec<_> = bodies.into_iter().enumerate().map(spawn).collect();
            threads.into_iter().all(|thread| thread.join().expect("its panics are caught"))
        })
    }

    fn host_thread(self: &Arc<Self>, me: usize, body: impl FnOnce()) -> bool {
        CURRENT.with(|current| _ = current.set((self.clone(), me)));
        let outcome = panic::catch_unwind(panic::AssertUnwindSafe(|| {
            self.await_turn(self.state(), me);
            body()
        }));
        self.state().running = None;
        self.turns.iter().for_each(Condvar::notify_one);
        outcome.is_err_and(|cause| cause.is::<Over>())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn await_turn(&self, state: MutexGuard<'_, State>, me: usize) {
        let is_another = |state: &mut State| state.running.is_some_and(|running| running != me);
        let waited = self.turns[me].wait_while(state, is_another);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        if state.running.is_none() {
            drop(state);
            panic::resume_unwind(Box::new(Over));
        }
        state.threads[me].0 = Activity::Busy;
    }

    /// Lets time pass and perhaps other threads run. With a `pause`, they certainly may.
    fn step(&self, me: usize, pause: Option<Activity>) {
        let mut state = self.state();
        state.steps += 1;
        assert!(state.steps < STEPS_MAX, "the threads spin without finishing");
        state.clock.0 += state.rng.u64(..NS_PER_MS / 2);
        if pause.is_some() || state.rng.u32(..100) < state.switch_percent {
            state.threads[me].0 = pause.unwrap_or(Activity::Busy);
            state.running = state.choose_after(me);
            state.running.inspect(|&next| self.turns[next].notify_one());
            self.await_turn(state, me);
        }
    }
}

fn with_current<T>(action: impl FnOnce(&Scheduler, usize) -> T) -> T {
    CURRENT.with(|current| {
        let (scheduler, me) = current.get().expect("a simulated thread");
        action(scheduler, *me)
    })
}

/// Reads the clock without letting another thread run.
pub fn read_clock() -> Reading {
    with_current(|scheduler, _| {
        let mut state = scheduler.state();
        state.clock.0 += 1;
        state.clock
    })
}

/// Returns once there is mail or the alarm is due. If neither can happen, the run ends here.
pub fn sleep(alarm: Option<Reading>) {
    with_current(|scheduler, me| scheduler.step(me, Some(Activity::Asleep(alarm))));
}

/// Answers to whichever scheduler runs the calling thread, so that one server lasts many runs.
pub struct SimulatedHost;

impl Host for SimulatedHost {
    fn now(&self) -> Stamp {
        self.interleave();
        let reading = read_clock();
        Stamp { monotonic_ns: reading.0, unix: reading.unix() }
    }

    fn interleave(&self) {
        with_current(|scheduler, me| scheduler.step(me, None));
    }

    fn step_aside(&self) -> bool {
        with_current(|scheduler, me| scheduler.step(me, Some(Activity::Busy)));
        true
    }
}
