//! Ways to keep the device busy.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::time::Instant;
use std::{fmt, thread};

use anyhow::{Context, Result};
use bluestore_benches::interrupt;
use bluestore_benches::verdict::median;
use bluestore_blockdev::{self as blockdev, Backend, BlockDevice, FileDevice, FileOptions};

use super::load::{Load, Then};
use crate::workload::{Pattern, SERIAL_PAUSE, Workload};

const MAX_THREADS: usize = 32;

/// `lanes` batches are in flight at once, each of `batch` operations.
#[derive(Clone, Copy)]
pub(super) struct Way {
    backend: Backend,
    style: Style,
    lanes: usize,
    batch: usize,
}

#[derive(Clone, Copy)]
enum Style {
    /// Each lane is a thread that waits for its batch.
    Threads,
    /// The completion of each batch submits the next, after one thread has flushed for all.
    Callbacks,
}

impl Way {
    /// None has more in flight than the workload's depth.
    pub(super) fn candidates(workload: &Workload) -> Vec<Self> {
        let depth = workload.depth;
        let shapes = match workload.pattern {
            Pattern::Serial => vec![(Style::Threads, 1)],
            _ => vec![
                (Style::Callbacks, depth),
                (Style::Callbacks, 4),
                (Style::Threads, depth.min(MAX_THREADS)),
                (Style::Threads, 4),
                (Style::Threads, 2),
                (Style::Threads, 1),
            ],
        };
        let on = |backend| {
            shapes.iter().map(move |&(style, lanes)| Self {
                backend,
                style,
                lanes,
                batch: depth / lanes,
            })
        };
        on(Backend::Aio).chain(on(Backend::IoUring)).collect()
    }

    /// The workload's figure. A write makes room for the next only once it is flushed.
    pub(super) fn measure(self, file: &Path, workload: &Workload, seconds: f64) -> Result<f64> {
        let mut options = FileOptions::default();
        options.backend = self.backend;
        let device = Arc::new(FileDevice::open(file, &options)?);
        device.flush()?;
        let load = Arc::new(Load::new(&device, workload, seconds));
        let value = if workload.is_latency() {
            commit_micros(&device, &load)?
        } else {
            match self.style {
                Style::Threads => self.on_threads(&device, &load)?,
                Style::Callbacks => self.by_callbacks(&device, &load)?,
            }
            load.issued() as f64 / load.start.elapsed().as_secs_f64()
        };
        interrupt::check().map(|()| value)
    }

    fn on_threads(self, device: &FileDevice, load: &Load) -> blockdev::Result<()> {
        let lane = || {
            while let Some((io, then)) = load.next(self.batch) {
                device.run(io)?;
                if then == Then::Flush {
                    device.flush()?;
                }
            }
            Ok(())
        };
        thread::scope(|scope| {
            let lanes: Vec<_> = (0..self.lanes).map(|_| scope.spawn(lane)).collect();
            lanes.into_iter().try_for_each(|lane| lane.join().expect("a lane does not panic"))
        })
    }

    fn by_callbacks(self, device: &Arc<FileDevice>, load: &Arc<Load>) -> blockdev::Result<()> {
        let (flusher, to_flush) = channel();
        for _ in 0..self.lanes {
            let (device, load, flusher) = (device.clone(), load.clone(), flusher.clone());
            Lane { device, load, batch: self.batch, flusher }.go();
        }
        drop(flusher);
        let mut outcome = Ok(());
        while let Ok(first) = to_flush.recv() {
            let lanes: Result<Vec<_>, _> = [first].into_iter().chain(to_flush.try_iter()).collect();
            match lanes.and_then(|lanes| device.flush().map(|()| lanes)) {
                Ok(lanes) => lanes.into_iter().for_each(Lane::go),
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }
}

struct Lane {
    device: Arc<FileDevice>,
    load: Arc<Load>,
    batch: usize,
    /// Dropped last, so that the device is never closed from its own thread.
    flusher: Sender<blockdev::Result<Lane>>,
}

impl Lane {
    fn go(self) {
        let Some((io, then)) = self.load.next(self.batch) else { return };
        // Held until the device has been let go of, for the same reason.
        let _flusher = self.flusher.clone();
        let device = self.device.clone();
        let done = move |outcome: blockdev::Result<_>| match outcome.map(drop) {
            Ok(()) if then == Then::GoOn => self.go(),
            outcome => drop(self.flusher.clone().send(outcome.map(|()| self))),
        };
        device.submit(io, Box::new(done));
    }
}

/// The median time of one write and one flush.
fn commit_micros(device: &FileDevice, load: &Load) -> Result<f64> {
    let mut micros = Vec::new();
    while let Some((io, _)) = load.next(1) {
        let start = Instant::now();
        device.run(io)?;
        device.flush()?;
        micros.push(start.elapsed().as_secs_f64() * 1e6);
        thread::sleep(SERIAL_PAUSE);
    }
    median(micros).context("there was no time for a write")
}

impl fmt::Display for Way {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let style = match self.style {
            Style::Threads => "threads",
            Style::Callbacks => "callbacks",
        };
        write!(f, "{}, {style}, {} × {}", self.backend, self.lanes, self.batch)
    }
}
