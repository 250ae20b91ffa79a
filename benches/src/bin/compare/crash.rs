//! The mount after a crash. How much it must replay depends on when the last checkpoint was, so the
//! writer is killed at several moments, and the mount that replayed the most counts.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use crate::ours::Ours;
use crate::workload::number;

const KILLS: u64 = 12;

#[derive(Default, Serialize)]
pub(crate) struct Recovery {
    pub(crate) seconds: f64,
    pub(crate) records_replayed: f64,
}

pub(crate) fn measure(ours: &Ours) -> Result<Recovery> {
    let mut longest = Recovery::default();
    for nth in 0..KILLS {
        ours.renew()?;
        // New objects give replay the most rows for each byte of the ring.
        let mut writer = ours.start_bench(&["--workload=create-4k", "--seconds=600"])?;
        sleep(Duration::from_millis(500 + 150 * nth));
        writer.ensure_running()?;
        drop(writer);
        let report = ours.bench(&["--workload=serial-4k", "--ops=1"])?;
        let records_replayed = number(&report, "/mount/records_replayed")?;
        if records_replayed > longest.records_replayed {
            longest = Recovery { seconds: number(&report, "/mount/seconds")?, records_replayed };
        }
    }
    Ok(longest)
}
