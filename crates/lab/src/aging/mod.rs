//! The subject `allocator`: an allocator alone, as a simulated device ages or a store's log is replayed.

mod churn;
mod free_dump;
mod meter;
mod mix;
mod start;

use std::fs::File;
use std::io::BufReader;

use anyhow::{Context, Result, bail, ensure};
use bluestore::allocator::{Geometry, Replay, ReplayError};
use strum::VariantArray;

use self::meter::Meter;
use self::mix::Mix;
use self::start::{MAX_DEVICE_GIB, Start};
use crate::catalog::{Catalog, MakeAllocator};
use crate::settings::Settings;
use crate::trial::{Figures, Trial};

pub(crate) fn prepare(catalog: &Catalog, settings: &Settings) -> Result<Trial> {
    let allocator = catalog.allocator(settings)?;
    if let Some(log) = settings.file("allocations")? {
        let allow_cut_off = settings.get("allow_cut_off", "false")?;
        return Ok(Box::new(move |_| replay(log, &allocator, allow_cut_off)));
    }
    let mix = settings.choice("mix", "wide", Mix::VARIANTS.iter().map(|&it| (it, it)))?;
    let requests = settings.get::<std::num::NonZeroU64>("requests", "1000000")?.get();
    let start: Box<dyn Fn(u64) -> Start> = if let Some(dump) = settings.file("free_dump")? {
        let dump = free_dump::parse(BufReader::new(dump)).context("cannot read the free_dump")?;
        Box::new(move |seed| Start::like(&*dump, mix, seed))
    } else {
        let (size, full) = (settings.size("size", "1T")?, settings.percent("full", "80%")?);
        ensure!((1..=99).contains(&full), "full must be from 1% to 99%");
        ensure!((1..=MAX_DEVICE_GIB).contains(&(size >> 30)), "size must be from 1 GiB to 64 TiB");
        let geometry = Geometry::new(size / 4096 * 4096, 4096)?;
        Box::new(move |seed| Start::simulated(geometry, mix, full, seed))
    };
    Ok(Box::new(move |run| {
        let start = start(run.seed);
        let mut meter = Meter::new(allocator(start.geometry));
        churn::run(&start, requests, run.seed, &mut meter)?;
        Ok(meter.figures())
    }))
}

fn replay(log: File, allocator: &MakeAllocator, allow_cut_off: bool) -> Result<Figures> {
    let replay = Replay::new(BufReader::new(log))?;
    let mut meter = Meter::new(allocator(replay.geometry()));
    match replay.run(&mut meter) {
        Err(ReplayError::CutOff { .. }) if allow_cut_off => {}
        Err(error @ ReplayError::CutOff { .. }) => {
            bail!("{error}; allow_cut_off=true replays what is there")
        }
        other => other?,
    }
    ensure!(meter.requests() > 0, "the log holds no allocations");
    Ok(meter.figures())
}
