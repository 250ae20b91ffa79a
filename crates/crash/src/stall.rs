//! Stalls one kind of I/O after another.
//!
//! The simulated parts answer at once. Left alone, the store's threads would seldom overtake each
//! other, and the windows between their steps would seldom be open when the power goes.

use bluestore_sync::channel::{self, RecvTimeoutError, Sender};
use bluestore_sync::thread::{self, Scope};
use std::sync::Arc;
use std::time::Duration;

use bluestore::txn::{Timeline, Tracer};
use fastrand::Rng;
use parking_lot::Mutex;

use crate::rig::Rig;

const LONGEST_MICROS: u64 = 1000;
/// Time for a transaction to go all its way.
pub(crate) const MOMENT: Duration = Duration::from_millis(2);

/// Keeps the device reads that `start` submits in flight for a while, and no others.
pub(crate) fn slow_reads<T>(rig: &Rig, start: impl FnOnce() -> T) -> T {
    // With RocksDB on the device, `start` itself may wait for a read.
    if rig.simulated_kv().is_none() {
        return start();
    }
    let catching = Arc::new(());
    let still_catching = Arc::downgrade(&catching);
    let hold = rig.main().hold_reads(move |_| still_catching.strong_count() > 0);
    let started = start();
    // Not let go by the caller, who may come to wait for something that waits for the reads.
    if hold.held() > 0 {
        thread::spawn(move || {
            thread::sleep(MOMENT);
            hold.release();
        });
    }
    started
}

/// Stalls until the result is dropped.
pub(crate) fn start<'s>(scope: &'s Scope<'s, '_>, rig: &'s Rig, mut rng: Rng) -> Sender<()> {
    let (stop, stopped) = channel::unbounded();
    scope.spawn(move || {
        loop {
            let (device, kv) = (rig.any_device(&mut rng), rig.simulated_kv());
            let (kind, stripe) = (rng.u8(..8), rng.u64(..3));
            let _hold = match kind {
                0 | 1 => Some(device.hold_flushes()),
                2 | 3 => Some(device.hold_writes(move |range| (range.start >> 12) % 3 == stripe)),
                4 => Some(device.hold_reads(|_| true)),
                5 => Some(device.hold_discards()),
                _ => None,
            };
            let _gate = match kind {
                6 => kv.map(|kv| kv.stall_submits()),
                7 => kv.map(|kv| kv.stall_syncs()),
                _ => None,
            };
            let time = Duration::from_micros(rng.u64(..LONGEST_MICROS));
            if stopped.recv_timeout(time) != Err(RecvTimeoutError::Timeout) {
                return;
            }
        }
    });
    stop
}

/// Holds up the end of a transaction, when its space is free again and it is not yet done.
pub(crate) struct SlowTracer(Mutex<Rng>);

impl SlowTracer {
    pub(crate) fn new(rng: Rng) -> Self {
        Self(Mutex::new(rng))
    }
}

impl Tracer for SlowTracer {
    fn record(&self, _: &Timeline<'_>) {
        let moments = self.0.lock().f64();
        thread::sleep(MOMENT.mul_f64(2.0 * moments.powi(3)));
    }
}
