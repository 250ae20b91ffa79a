//! Counters, latency histograms and traces.

mod meter;
mod report;
mod trace;

pub(crate) use self::meter::{Counter, Meter};
pub use self::report::{Latency, Metrics};
pub use self::trace::{ChromeTrace, Timeline, Tracer};
