//! A thread that scrubs a store slowly, once a week.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Store;
use super::chore::Chore;
use crate::format::{BLOCK, codec};
use crate::health::Timestamp;
use crate::pace::time_for;
use crate::{Escaped, Result, Scrubbed};

const DAY: u64 = 86_400;

/// From the end of one pass to the start of the next.
const PAUSE: Duration = Duration::from_secs(7 * DAY);

/// By default a pass takes at most this long, and reads at least this fast.
const LONGEST_PASS_SECONDS: u64 = 14 * DAY;
const LEAST_RATE: u64 = 4 << 20;

/// About what is read between two pauses.
const BATCH_BYTES: u64 = 1 << 20;

/// How often the position and any new trouble are recorded, and an idle thread looks at the clock.
const INTERVAL: Duration = Duration::from_secs(60);

/// Scrubs a store in the background until it is dropped, and logs what is damaged.
///
/// A pass starts a week after the last whole [scrub](Store::scrub), or at once if there was none. It
/// goes on where it was after a remount. [`Store::health`] tells what it has found.
#[derive(Debug)]
pub struct BackgroundScrub {
    _thread: Chore,
}

impl BackgroundScrub {
    /// The thread asks `store` for the store before each MiB, and keeps it no longer than that.
    ///
    /// Without a rate, it reads 4 MiB a second, or as much more as it takes to finish in two weeks.
    pub fn start(
        store: impl Fn() -> Result<Arc<Store>> + Send + 'static,
        bytes_per_second: Option<NonZeroU64>,
    ) -> Result<Self> {
        let mut saved = Instant::now();
        let step = move || {
            let pause = store().and_then(|store| {
                let pause = store.scrub_if_due(bytes_per_second)?;
                if saved.elapsed() >= INTERVAL {
                    saved = Instant::now();
                    store.save_history()?;
                }
                Ok(pause)
            });
            pause.inspect_err(|error| tracing::warn!(%error, "cannot scrub")).unwrap_or(INTERVAL)
        };
        Chore::start("scrubber", Duration::ZERO, step).map(|_thread| Self { _thread })
    }
}

impl Store {
    /// Does one batch, and returns how long to wait before the next.
    fn scrub_if_due(&self, rate: Option<NonZeroU64>) -> Result<Duration> {
        let (position, scrubbed) =
            self.with_history(|it| (codec::decode(&it.scrub_position), it.scrubbed));
        if position.is_none() && scrubbed.is_some_and(|last| Timestamp::now().since(last) < PAUSE) {
            return Ok(INTERVAL);
        }
        let (mut scrub, mut bytes) = (self.scrub().resuming_at(position.unwrap_or_default()), 0);
        while bytes < BATCH_BYTES {
            bytes += match scrub.next() {
                None => return Ok(INTERVAL),
                Some(Ok(step)) => report(&step),
                Some(Err(error)) if error.is_unreadable() => {
                    tracing::error!(%error, "a scrub has met damage");
                    BATCH_BYTES
                }
                Some(Err(error)) => return Err(error),
            };
        }
        self.with_history(|it| it.scrub_position = codec::encode(scrub.position()).into());
        let least = LEAST_RATE.max(self.space_in_use().stored / LONGEST_PASS_SECONDS);
        Ok(time_for(bytes, rate.map_or(least, NonZeroU64::get)))
    }
}

/// Logs any damage, and returns how many bytes the step counts for.
fn report(Scrubbed { collection, object, range, damaged, is_metadata }: &Scrubbed) -> u64 {
    // BlueFS has logged its own.
    if !damaged.is_empty() && !is_metadata {
        let (collection, object) = (Escaped::new(collection.as_bytes()), Escaped::new(object));
        tracing::error!("a scrub cannot read bytes {damaged:?} of {collection}/{object}");
    }
    (range.end - range.start).clamp(BLOCK, 2 * BATCH_BYTES)
}
