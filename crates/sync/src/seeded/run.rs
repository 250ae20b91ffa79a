//! One run under shuttle.

use std::sync::{Mutex, mpsc};
use std::time::Duration;

use shuttle::{Config, FailurePersistence, MaxSteps, Runner, thread};

use super::clock;
use super::scheduler::Preempting;

/// How long the threads that `body` leaves behind have to end, in simulated time.
const GRACE: Duration = Duration::from_secs(1);

/// Runs `body` and the threads that it starts in the order that `seed` stands for. Returns `None`
/// if any of them panics first, or if all wait for each other.
pub fn with_seed<T: Send + 'static>(
    seed: u64,
    body: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let (sender, outcome) = mpsc::channel();
    let body = Mutex::new(Some(move || {
        drop(sender.send(body()));
        clock::end_at(clock::now() + GRACE);
    }));
    let first_task = move || {
        let body = body.lock().ok().and_then(|mut body| body.take());
        thread::spawn(body.expect("a run has one execution"));
        thread::yield_now();
    };
    // A panic is abandoned half-way, which spoils the thread of the operating system.
    drop(
        std::thread::spawn(move || Runner::new(Preempting::new(seed), config()).run(first_task))
            .join(),
    );
    outcome.try_recv().ok()
}

fn config() -> Config {
    let mut config = Config::new();
    config.failure_persistence = FailurePersistence::None;
    config.max_steps = MaxSteps::None;
    config.silence_warnings = true;
    config.ungraceful_shutdown_config.immediately_return_on_panic = true;
    config
}
