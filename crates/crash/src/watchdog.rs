//! Runs a trial on a thread of its own, so that a hang or a panic is a failure like any other.

use bluestore_sync::thread;
use std::sync::Arc;
use std::time::Duration;

use bluestore_sync::channel::{self, RecvTimeoutError};
use bluestore_sync::with_seed;
use parking_lot::Mutex;

use crate::{Failure, Step, Tally, Violation};

/// What a trial has done. Each line is a sign of life.
#[derive(Default)]
pub(crate) struct Log {
    lines: Mutex<Vec<String>>,
    tally: Mutex<Tally>,
}

impl Log {
    pub(crate) fn note(&self, line: String) {
        self.lines.lock().push(line);
    }

    pub(crate) fn step(&self, step: &Step) {
        self.note(format!("{step:?}"));
        self.count("steps", 1);
    }

    pub(crate) fn count(&self, name: &'static str, amount: u64) {
        self.tally.lock().add(name, amount);
    }

    pub(crate) fn counted(&self, name: &str) -> u64 {
        self.tally.lock().get(name)
    }
}

/// The thread of a trial that hangs is left behind.
pub(crate) fn watch(
    seed: u64,
    timeout: Duration,
    trial: impl FnOnce(&Log) -> Result<(), Violation> + Send + 'static,
) -> Result<Tally, Failure> {
    let log = Arc::new(Log::default());
    let (written, watched) = (log.clone(), log.clone());
    let outcome = with_seed(seed, move || {
        let (sender, outcome) = channel::unbounded();
        thread::spawn(move || drop(sender.send(trial(&written))));
        loop {
            let lines = watched.lines.lock().len();
            match outcome.recv_timeout(timeout) {
                Ok(outcome) => break outcome,
                Err(RecvTimeoutError::Disconnected) => break Err(Violation::Panic),
                Err(_) if watched.lines.lock().len() == lines => {
                    break Err(Violation::Hang(timeout));
                }
                Err(_) => {}
            }
        }
    });
    let outcome = outcome.unwrap_or(Err(Violation::Panic));
    let (tally, log) = (log.tally.lock().clone(), std::mem::take(&mut *log.lines.lock()));
    let cuts = tally.cuts();
    outcome.map(|()| tally).map_err(|violation| Failure { seed, violation, log, cuts })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trial_that_stops_making_progress_is_a_hang() {
        let failure = watch(3, Duration::from_millis(10), |_| {
            thread::sleep(Duration::from_secs(3600));
            Ok(())
        });
        assert!(matches!(failure, Err(Failure { seed: 3, violation: Violation::Hang(_), .. })));
    }

    #[test]
    fn a_panic_is_a_failure_that_keeps_the_log() {
        let trial = |log: &Log| {
            log.step(&Step::Drain);
            panic!("on purpose")
        };
        let failure = watch(3, Duration::from_secs(600), trial).unwrap_err();
        assert_eq!(failure.to_string(), "Drain\nseed 3 failed: a call panicked");
    }
}
