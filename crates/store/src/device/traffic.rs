//! Counts what a store asks of its devices, whichever they are.

use std::sync::{Arc, LazyLock};

use super::devices::Device;
use crate::blockdev::{CountingDevice, DeviceStats, FileDevice, Purpose, Traffic};
use crate::txn::Metrics;

/// A device that counts its own work.
pub(crate) enum Counted {
    File(Arc<FileDevice>),
    Wrapped(Arc<CountingDevice>),
}

impl Counted {
    /// Wraps `device`, unless it is `file`. That also counts what the store does to it as a file.
    pub(crate) fn new(device: &mut Device, file: Option<&Arc<FileDevice>>) -> Self {
        match file.filter(|file| std::ptr::addr_eq(Arc::as_ptr(file), Arc::as_ptr(device))) {
            Some(file) => Self::File(file.clone()),
            None => {
                let counting = Arc::new(CountingDevice::new(device.clone()));
                *device = counting.clone();
                Self::Wrapped(counting)
            }
        }
    }

    pub(crate) fn traffic(&self) -> Traffic {
        match self {
            Self::File(file) => file.traffic(),
            Self::Wrapped(counting) => counting.traffic(),
        }
    }
}

/// A count's name, its meaning, and its field.
type Count = (&'static str, &'static str, fn(DeviceStats) -> u64);

const BY_PURPOSE: [Count; 5] = [
    ("reads", "Read requests to", |stats| stats.reads),
    ("writes", "Write requests to", |stats| stats.writes),
    ("bytes_read", "Bytes read from", |stats| stats.bytes_read),
    ("bytes_written", "Bytes written to", |stats| stats.bytes_written),
    ("flushes", "Flushes of", |stats| stats.flushes),
];
const DISCARDS: Count = ("discards", "Extents discarded on", |stats| stats.discards);

/// The counters of one device in [`Metrics`].
pub(crate) struct DeviceCounters(Vec<DeviceCounter>);

struct DeviceCounter {
    name: String,
    help: String,
    /// `None` for the total.
    purpose: Option<Purpose>,
    field: fn(DeviceStats) -> u64,
}

pub(crate) static MAIN: LazyLock<DeviceCounters> = LazyLock::new(|| DeviceCounters::new("device"));
pub(crate) static DB: LazyLock<DeviceCounters> = LazyLock::new(|| DeviceCounters::new("db device"));

impl DeviceCounters {
    fn new(device: &str) -> Self {
        let counter = |(name, meaning, field): Count, purpose: Option<Purpose>| {
            let (suffix, reason) =
                purpose.map(|it| (format!("_{it}"), format!(" for `{it}`"))).unwrap_or_default();
            let name = format!("{}_{name}{suffix}", device.replace(' ', "_"));
            DeviceCounter { name, help: format!("{meaning} the {device}{reason}."), purpose, field }
        };
        let totals = BY_PURPOSE.into_iter().chain([DISCARDS]).map(|count| counter(count, None));
        let of_requests = Purpose::ALL.iter().filter(|&&it| it != Purpose::BlueFsReserve);
        let parts = of_requests.flat_map(|&it| BY_PURPOSE.map(|count| counter(count, Some(it))));
        Self(totals.chain(parts).collect())
    }

    pub(crate) fn add_to(&'static self, metrics: &mut Metrics, traffic: &Traffic) {
        for DeviceCounter { name, help, purpose, field } in &self.0 {
            let stats = purpose.map_or_else(|| traffic.total(), |purpose| traffic.of(purpose));
            metrics.add_counter(name, help, field(stats));
        }
    }
}
