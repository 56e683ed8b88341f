//! The service executor: one glommio thread for work that reads best as `async` and must never
//! hold up a shard.
//!
//! Other threads reach it through one coalesced waker, because glommio panics when too many wakes
//! are undrained. A task that waits for another thread gives [`until`] a condition, and that
//! thread calls [`Service::wake`] once it has made the condition true.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};
use std::time::Duration;

use glommio::{Latency, LocalExecutorBuilder, Placement, PoolPlacement, Shares, TaskQueueHandle};

use crate::base::lock::Mutex;
use crate::base::os;

/// A snapshot, the append-only file's writes, its fsync, and one for whatever else blocks.
const BLOCKING_THREADS: usize = 4;
/// The least that glommio takes. It is for direct I/O, which we do not use.
const IO_MEMORY_BYTES: usize = 64 << 10;
/// The longest that bulk work keeps prompt work waiting, if it yields when asked.
const PROMPT_LATENCY: Duration = Duration::from_millis(5);
/// See [`keep_awake`].
const ALARM_WHILE_BUSY: Duration = PROMPT_LATENCY;
const ALARM_AT_REST: Duration = Duration::from_millis(200);

/// Longer than any process lives, and short enough to add to the time.
const FOR_EVER: Duration = Duration::from_secs(1 << 32);

/// Which task queue a task runs in.
#[derive(Clone, Copy)]
pub enum Urgency {
    /// Heartbeats, the journal and whatever a client waits for.
    Prompt,
    /// Moving a whole dataset.
    Bulk,
}

type Launch = Box<dyn FnOnce(&[TaskQueueHandle; 2]) + Send>;

thread_local! {
    static WAITING: RefCell<Vec<Waker>> = const { RefCell::new(Vec::new()) };
    static WAS_WOKEN: Cell<bool> = const { Cell::new(false) };
}

#[derive(Default)]
pub struct Service {
    launches: Mutex<Vec<Launch>>,
    is_woken: AtomicBool,
    dispatcher: OnceLock<Waker>,
}

impl Service {
    pub fn start(&'static self) -> Result<(), String> {
        let (report, reports) = crossbeam_channel::bounded(1);
        let body = move || {
            let builder = LocalExecutorBuilder::new(Placement::Unbound)
                .io_memory(IO_MEMORY_BYTES)
                .blocking_thread_pool_placement(PoolPlacement::Unbound(BLOCKING_THREADS));
            match builder.make() {
                Ok(executor) => {
                    _ = report.send(Ok(()));
                    executor.run(self.dispatch())
                }
                Err(error) => _ = report.send(Err(error.to_string())),
            }
        };
        os::start_thread("service", body)?;
        reports.recv().unwrap_or_else(|error| Err(error.to_string())).map_err(|error| {
            format!("cannot start the service executor: {error}. It needs 512 KiB of locked memory, which is counted for all processes of a user together: see `ulimit -l`, systemd's LimitMEMLOCK or Docker's `--ulimit memlock`.")
        })
    }

    async fn dispatch(&self) {
        let queue =
            |latency, name| glommio::executor().create_task_queue(Shares::default(), latency, name);
        let queues = [
            queue(Latency::Matters(PROMPT_LATENCY), "prompt"),
            queue(Latency::NotImportant, "bulk"),
        ];
        glommio::spawn_local(keep_awake()).detach();
        poll_fn(|context| {
            WAS_WOKEN.set(true);
            self.dispatcher.get_or_init(|| context.waker().clone());
            self.is_woken.store(false, SeqCst);
            let launches = std::mem::take(&mut *self.launches.lock());
            launches.into_iter().for_each(|launch| launch(&queues));
            WAITING.take().into_iter().for_each(Waker::wake);
            Poll::Pending
        })
        .await
    }

    /// Starts a task, from any thread. Its future is made on the service's.
    pub fn spawn<F: Future<Output = ()> + 'static>(
        &self,
        urgency: Urgency,
        task: impl FnOnce() -> F + Send + 'static,
    ) {
        let launch = move |queues: &[TaskQueueHandle; 2]| {
            let spawned = glommio::spawn_local_into(task(), queues[urgency as usize]);
            spawned.expect("the queues last as long as the executor").detach();
        };
        self.launches.lock().push(Box::new(launch));
        self.wake();
    }

    /// Has every waiting task look at its condition again.
    pub fn wake(&self) {
        if !self.is_woken.swap(true, SeqCst)
            && let Some(dispatcher) = self.dispatcher.get()
        {
            dispatcher.wake_by_ref();
        }
    }

    /// A function for another thread to hand over a value with, and the future of that value.
    pub fn oneshot<T: Send + 'static>(
        &'static self,
    ) -> (impl FnOnce(T) + Send + 'static, impl Future<Output = T> + 'static) {
        let slot = Arc::new(Mutex::new(None));
        let filled = slot.clone();
        let give = move |value| {
            *slot.lock() = Some(value);
            self.wake();
        };
        (give, until(move || filled.lock().take()))
    }
}

/// glommio 0.9 goes to sleep with tasks ready to run if its preemption timer fires just before it
/// would start them, as it does when the thread loses its core there. Any timer ends that sleep, so
/// one is always set.
async fn keep_awake() {
    loop {
        glommio::timer::sleep(ALARM_WHILE_BUSY).await;
        if !WAS_WOKEN.take() {
            within(ALARM_AT_REST, until(|| WAS_WOKEN.get().then_some(()))).await;
        }
    }
}

/// Waits on the service's thread until `ready` gives a value. It is asked again at each wake.
pub async fn until<T>(mut ready: impl FnMut() -> Option<T>) -> T {
    poll_fn(|context| {
        ready().map(Poll::Ready).unwrap_or_else(|| {
            WAITING.with_borrow_mut(|waiting| {
                if !waiting.iter().any(|waker| waker.will_wake(context.waker())) {
                    waiting.push(context.waker().clone());
                }
            });
            Poll::Pending
        })
    })
    .await
}

/// Runs a call that may block, as file systems do, off the service's thread.
pub async fn blocking<T: Send + 'static>(call: impl FnOnce() -> T + Send + 'static) -> T {
    // glommio would leak the result of a call whose future has been dropped.
    let (give, result) = crossbeam_channel::bounded(1);
    glommio::executor().spawn_blocking(move || _ = give.send(call())).await;
    result.try_recv().expect("the call has returned")
}

/// What `future` gives, unless that takes longer than `limit`.
pub async fn within<T>(limit: Duration, future: impl Future<Output = T>) -> Option<T> {
    let timeout = async {
        glommio::timer::sleep(limit.min(FOR_EVER)).await;
        None
    };
    futures_lite::future::or(async { Some(future.await) }, timeout).await
}
