//! The bare device: the same bytes, as durable, with no store, done the best of several plain ways.

mod fio;
mod load;
mod way;

use std::collections::HashMap;
use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result};
use bluestore_benches::interrupt;
use bluestore_blockdev::{BlockDevice, FileDevice, FileOptions, IoContext};
use serde_json::json;

pub(crate) use self::fio::Fio;
use self::load::noise;
use self::way::Way;
use crate::workload::{Contender, Figure, Workload};

const PILOT_SECONDS: f64 = 0.25;
/// One stall decides a short trial, so this many of the best ways get a second, of full length.
const FINALISTS: usize = 4;
const PREFILL_STEP: u64 = 32 << 20;

/// Makes a file and writes all of it. It is noise, since a virtual disk may not store zeros.
pub(crate) fn prefill(path: PathBuf, bytes: u64) -> Result<PathBuf> {
    let write = || {
        let file = File::create_new(&path)?;
        file.set_len(bytes)?;
        let device = FileDevice::open(&path, &FileOptions::default())?;
        let data = noise(PREFILL_STEP);
        for offset in (0..bytes).step_by(data.len()) {
            interrupt::check()?;
            let mut io = IoContext::new();
            io.write(offset, data.clone());
            device.run(io)?;
        }
        anyhow::Ok(file.sync_all()?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))?;
    Ok(path)
}

pub(crate) struct Device {
    file: PathBuf,
    /// For each workload, the way that won the trials.
    best: HashMap<&'static str, Way>,
}

impl Device {
    pub(crate) fn new(file: PathBuf) -> Self {
        Self { file, best: HashMap::new() }
    }

    fn best_way(&mut self, workload: &Workload, seconds: f64) -> Result<Way> {
        if let Some(&way) = self.best.get(workload.name) {
            return Ok(way);
        }
        let mut ways =
            self.rank(Way::candidates(workload), workload, seconds.min(PILOT_SECONDS))?;
        ways.truncate(FINALISTS);
        let way = self.rank(ways, workload, seconds)?[0];
        self.best.insert(workload.name, way);
        Ok(way)
    }

    /// Tries each way, and puts the fastest first.
    fn rank(&self, ways: Vec<Way>, workload: &Workload, seconds: f64) -> Result<Vec<Way>> {
        let mut trials = Vec::new();
        for way in ways {
            let value = way.measure(&self.file, workload, seconds)?;
            trials.push((workload.speed_ratio(value, 1.0), way));
        }
        trials.sort_by(|a, b| b.0.total_cmp(&a.0));
        Ok(trials.into_iter().map(|(_, way)| way).collect())
    }
}

impl Contender for Device {
    fn measure(&mut self, workload: &Workload, seconds: f64) -> Result<Option<Figure>> {
        let sector = FileDevice::open(&self.file, &FileOptions::default())?.geometry().sector_size;
        if workload.size < sector.into() {
            return Ok(None);
        }
        let way = self.best_way(workload, seconds)?;
        let value = way.measure(&self.file, workload, seconds)?;
        Ok(Some(Figure { value, raw: json!({"way": way.to_string()}) }))
    }
}
