//! Real BlueStore, through the OSD's `bench` command.
//!
//! That command queues transactions straight into BlueStore, in one collection, and stops its
//! clock when the last is durable. So no network, replication or PG log is in the figures. It
//! cannot read.

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::thread::sleep;
use std::time::Instant;

use anyhow::{Context, Result};
use bluestore_benches::interrupt;
use bluestore_benches::verdict::median;
use serde_json::{Value, json};

use crate::osd::Osd;
use crate::packages::Packages;
use crate::workload::{
    Contender, Figure, OBJECT_SIZE, OBJECTS, Pattern, SERIAL_PAUSE, Workload, number,
};

/// The command takes an amount and not a time, so a short run first finds the rate.
const PILOT_OPS: u64 = 4000;
const PILOT_BYTES: u64 = 128 << 20;

pub(crate) struct Ceph {
    osd: Osd,
    pub(crate) version: String,
    /// What new objects may take: half of the device, which BlueFS needs too.
    room: u64,
    /// The last rate of each workload.
    rates: HashMap<&'static str, f64>,
}

impl Ceph {
    pub(crate) fn start(home: &Path, file: &Path) -> Result<Self> {
        let packages = Packages::in_cache()?;
        eprintln!("Starting a Ceph monitor and OSD on loopback");
        let mut osd = Osd::start(&packages, home, file)
            .context("cannot start Ceph; --no-ceph leaves it out")?;
        let reply = osd.ask(json!({"prefix": "version"}))?;
        let version = reply["version"].as_str().context("the OSD gave no version")?.to_owned();
        osd.pause()?;
        Ok(Self { osd, version, room: fs::metadata(file)?.len() / 2, rates: HashMap::new() })
    }

    fn bench(&self, workload: &Workload, ops: u64) -> Result<Value> {
        let size = workload.size;
        let mut request = json!({"prefix": "bench", "size": size, "count": ops * size});
        if workload.pattern == Pattern::Overwrite {
            request["object_num"] = OBJECTS.into();
            request["object_size"] = OBJECT_SIZE.into();
        }
        self.osd.ask(request)
    }

    fn serial(&self, workload: &Workload, seconds: f64) -> Result<Figure> {
        let (start, mut micros) = (Instant::now(), Vec::new());
        while start.elapsed().as_secs_f64() < seconds {
            interrupt::check()?;
            micros.push(number(&self.bench(workload, 1)?, "/elapsed_sec")? * 1e6);
            sleep(SERIAL_PAUSE);
        }
        let raw = json!({"ops": micros.len()});
        Ok(Figure { value: median(micros).context("there was no time for a write")?, raw })
    }

    fn queued(&mut self, workload: &Workload, seconds: f64) -> Result<Figure> {
        let rate = match self.rates.get(workload.name) {
            Some(&rate) => rate,
            None => {
                number(&self.bench(workload, PILOT_OPS.min(PILOT_BYTES / workload.size))?, "/iops")?
            }
        };
        let most =
            if workload.pattern == Pattern::Create { self.room / workload.size } else { u64::MAX };
        let raw = self.bench(workload, ((rate * seconds) as u64).clamp(1, most))?;
        let value = number(&raw, "/iops")?;
        self.rates.insert(workload.name, value);
        Ok(Figure { value, raw })
    }
}

impl Contender for Ceph {
    fn measure(&mut self, workload: &Workload, seconds: f64) -> Result<Option<Figure>> {
        if !workload.pattern.only_writes() {
            return Ok(None);
        }
        self.osd.resume()?;
        let figure = match workload.pattern {
            Pattern::Serial => self.serial(workload, seconds),
            _ => self.queued(workload, seconds),
        };
        let figure = figure.map_err(|error| self.osd.explain(error))?;
        self.osd.pause()?;
        Ok(Some(figure))
    }
}
