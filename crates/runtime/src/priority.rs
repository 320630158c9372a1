//! Background work that gives way to queries.
//!
//! While the process answers queries, such work runs in Linux's idle class: it gets only the processor and the disk that
//! nothing else wants, and is interrupted at once. A thread cannot leave that class, so the work changes threads instead.
//! On a machine with nothing to spare it would never end. So after it has been starved, it runs as usual for a while.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;

use crate::{blocking, simulation};

/// Work gives way for this long after a query.
const AFTER_QUERY: Duration = Duration::from_secs(2);
/// Work is starved once its steps have taken this long together, and have run for less than one part in this many of that.
const PATIENCE: Duration = Duration::from_millis(250);
const LEAST_SHARE: u32 = 20;
const AFTER_STARVING: Duration = Duration::from_secs(5);

static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);
/// Moments in milliseconds since then.
static QUERIED_UNTIL: AtomicU64 = AtomicU64::new(0);
static STARVED_UNTIL: AtomicU64 = AtomicU64::new(0);
/// How long the latest short steps took, and for how much of that they ran.
static STEPS: Mutex<[Duration; 2]> = Mutex::new([Duration::ZERO; 2]);

/// Only its pool of blocking threads is used.
static IDLE_THREADS: LazyLock<Option<Runtime>> =
    LazyLock::new(|| Builder::new_current_thread().thread_name("idle").on_thread_start(enter_idle_class).build().ok());

fn moment(from_now: Duration) -> u64 {
    (STARTED.elapsed() + from_now).as_millis() as u64
}

#[inline]
pub fn note_query() {
    let until = moment(AFTER_QUERY);
    // Most calls then write nothing that other cores have cached.
    if QUERIED_UNTIL.load(Relaxed) != until {
        QUERIED_UNTIL.store(until, Relaxed);
    }
}

fn gives_way() -> bool {
    let until = STARVED_UNTIL.load(Relaxed)..QUERIED_UNTIL.load(Relaxed);
    simulation::current().is_none() && until.contains(&moment(Duration::ZERO))
}

/// Where the system has no such class, or refuses, the thread stays as it is.
#[expect(unsafe_code, reason = "neither the standard library nor rustix sets a scheduling class")]
fn enter_idle_class() {
    #[cfg(target_os = "linux")]
    // SAFETY: the parameter is plain numbers, and is only read. Process 0 is the calling thread.
    unsafe {
        libc::sched_setscheduler(0, libc::SCHED_IDLE, &std::mem::zeroed());
    }
}

/// How one piece of work has fared on an idle thread.
pub struct IdleWork {
    asked: Instant,
    /// The thread's processor time when the work began.
    before: Duration,
}

impl IdleWork {
    fn begin(asked: Instant) -> Self {
        Self { asked, before: processor_time() }
    }

    /// Once this has said so, the next work runs at the usual priority.
    pub fn is_starved(&self) -> bool {
        note_starving(self.times())
    }

    /// Judges a short step together with those before it, since each alone may wait for less than [`PATIENCE`].
    fn end_step(&self) {
        let (own, mut steps) = (self.times(), STEPS.lock().unwrap_or_else(PoisonError::into_inner));
        *steps = [0, 1].map(|at| steps[at] + own[at]);
        if steps[0] > PATIENCE {
            note_starving(std::mem::take(&mut *steps));
        }
    }

    fn times(&self) -> [Duration; 2] {
        [self.asked.elapsed(), processor_time().saturating_sub(self.before)]
    }
}

fn note_starving([taken, run]: [Duration; 2]) -> bool {
    let is_starved = taken > PATIENCE && run * LEAST_SHARE < taken;
    if is_starved {
        STARVED_UNTIL.store(moment(AFTER_STARVING), Relaxed);
    }
    is_starved
}

/// That of the calling thread.
#[expect(unsafe_code, reason = "the standard library has no such clock")]
fn processor_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it only fills in `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &raw mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Like [`blocking`], for a short step of background work. It must hold no lock that a query or a write needs.
pub fn yielding<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    let Some(threads) = gives_way().then(|| IDLE_THREADS.as_ref()).flatten() else { return blocking(work) };
    let asked = Instant::now();
    threads.spawn_blocking(move || {
        let (idle, outcome) = (IdleWork::begin(asked), work());
        idle.end_step();
        outcome
    })
}

/// Runs long background work on an idle thread, and waits for it. `None` if work does not give way now.
pub fn try_yielding<T: Send>(work: impl FnOnce(&IdleWork) -> T + Send) -> Option<T> {
    if !gives_way() {
        return None;
    }
    let asked = Instant::now();
    let work = || {
        enter_idle_class();
        work(&IdleWork::begin(asked))
    };
    std::thread::scope(|scope| {
        std::thread::Builder::new().name("idle".into()).spawn_scoped(scope, work).ok()?.join().ok()
    })
}
