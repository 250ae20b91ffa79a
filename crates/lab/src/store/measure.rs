//! From counters to a run's figures.

use std::collections::BTreeMap;

use bluestore::Store;
use bluestore::blockdev::Traffic;
use bluestore_cost::Cost;
use bluestore_workload::Tally;

use crate::device::Device;
use crate::trial::{Figures, figures};

/// All that has been counted so far.
pub(super) struct Counters {
    store: BTreeMap<&'static str, u64>,
    traffic: Traffic,
    device: Figures,
    process: Cost,
}

impl Counters {
    pub(super) fn take(store: &Store, device: &Device) -> Self {
        let (traffic, device) = (store.traffic(), (device.counters)());
        Self { store: store.metrics().counters, traffic, device, process: Cost::so_far() }
    }

    pub(super) fn since(self, before: &Self, tally: &Tally) -> Figures {
        let latencies = tally.reads.clone() + &tally.writes;
        let (ops, seconds) = (latencies.len() as f64, tally.elapsed.as_secs_f64());
        let mut all = figures([
            ("ops", ops),
            ("reads", tally.reads.len() as f64),
            ("writes", tally.writes.len() as f64),
            ("bytes_read", tally.bytes_read as f64),
            ("bytes_written", tally.bytes_written as f64),
            ("seconds", seconds),
            ("ops_per_s", ops / seconds),
            ("p50_us", latencies.value_at_quantile(0.5) as f64 / 1e3),
            ("p99_us", latencies.value_at_quantile(0.99) as f64 / 1e3),
            ("cpu_us_per_op", (self.process - before.process).cpu.as_secs_f64() * 1e6 / ops),
        ]);
        for (name, now) in self.store {
            let grown = now - before.store.get(name).unwrap_or(&0);
            all.entry(name.into()).or_insert(grown as f64);
        }
        for (name, now) in self.device {
            let grown = now - before.device.get(&name).unwrap_or(&0.0);
            all.insert(name, grown);
        }

        let (traffic, user) = (self.traffic.since(&before.traffic), tally.bytes_written as f64);
        for (purpose, stats) in traffic.iter() {
            all.insert(format!("wa_{purpose}"), stats.bytes_written as f64 / user);
        }
        all.insert("wa_store".into(), traffic.total().bytes_written as f64 / user);
        if let (Some(&written), Some(&copied)) =
            (all.get("flash_bytes_written"), all.get("flash_bytes_copied"))
        {
            all.extend(figures([
                ("wa_cleaning", copied / user),
                ("wa_flash", (written + copied) / written),
                ("wa_total", (written + copied) / user),
            ]));
        }
        all
    }
}
