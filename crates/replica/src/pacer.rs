//! Keeps all tasks of one kind on a node to a common rate.

use std::num::NonZeroU64;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// So much time can be saved up, since a timer is too coarse to pace each step.
const BURST: Duration = Duration::from_millis(100);

pub(crate) struct Pacer {
    bytes_per_second: Option<NonZeroU64>,
    paid_until: Mutex<Instant>,
}

impl Pacer {
    pub(crate) fn new(bytes_per_second: Option<NonZeroU64>) -> Self {
        Self { bytes_per_second, paid_until: Instant::now().into() }
    }

    /// Waits for the time that `bytes` may take.
    pub(crate) async fn pay(&self, bytes: u64) {
        let Some(rate) = self.bytes_per_second else { return };
        let (now, cost) =
            (Instant::now(), Duration::from_secs_f64(bytes as f64 / rate.get() as f64));
        let until = {
            let mut paid_until = self.paid_until.lock();
            *paid_until = now.checked_sub(BURST).unwrap_or(now).max(*paid_until) + cost;
            *paid_until
        };
        if until > now {
            sleep_until(until).await;
        }
    }
}
