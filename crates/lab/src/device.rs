//! The device under a store, and the built-in models' settings.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bluestore::blockdev::BlockDevice;
use bluestore_devmodel::{Cleaning, Disk, DiskOptions, Flash, FlashOptions, Streams};
use strum::VariantArray;

use crate::settings::Settings;
use crate::trial::{Figures, figures};

/// A device for one run, and the counters that it keeps itself.
pub struct Device {
    pub(crate) device: Arc<dyn BlockDevice>,
    pub(crate) counters: Box<dyn Fn() -> Figures>,
}

impl Device {
    /// A device with no counters of its own. The lab counts the requests to any device.
    pub fn new(device: Arc<dyn BlockDevice>) -> Self {
        Self { device, counters: Box::new(Figures::new) }
    }

    /// Adds counters. How much each grows while the run is measured becomes a figure.
    #[must_use]
    pub fn counters(self, counters: impl Fn() -> Figures + 'static) -> Self {
        Self { counters: Box::new(counters), ..self }
    }

    /// The model of an SSD over `below`, with its counters.
    pub fn flash(below: Arc<dyn BlockDevice>, options: &FlashOptions) -> Result<Self> {
        let flash = Arc::new(Flash::on(below, options)?);
        Ok(Self::new(flash.clone()).counters(move || {
            let stats = flash.with(Flash::stats);
            figures([
                ("flash_bytes_written", stats.bytes_written as f64),
                ("flash_bytes_copied", stats.bytes_copied as f64),
                ("flash_bytes_discarded", stats.bytes_discarded as f64),
                ("flash_erases", stats.erases as f64),
            ])
        }))
    }

    /// The model of a spinning disk over `below`, with its counters.
    pub fn disk(below: Arc<dyn BlockDevice>, options: &DiskOptions) -> Result<Self> {
        let disk = Arc::new(Disk::on(below, options)?);
        Ok(Self::new(disk.clone()).counters(move || {
            let stats = disk.with(Disk::stats);
            figures([
                ("disk_seeks", stats.seeks as f64),
                ("disk_seek_seconds", stats.seek.as_secs_f64()),
                ("disk_rotation_seconds", stats.rotation.as_secs_f64()),
                ("disk_transfer_seconds", stats.transfer.as_secs_f64()),
                ("disk_seconds", stats.busy().as_secs_f64()),
            ])
        }))
    }
}

impl std::fmt::Debug for Device {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Device({:?})", self.device.geometry())
    }
}

pub(crate) fn flash_options(settings: &Settings) -> Result<FlashOptions> {
    let streams = [
        ("one", Streams::ONE),
        ("purpose", Streams::BY_PURPOSE),
        ("lifetime", Streams::BY_LIFETIME),
        ("both", Streams::BY_BOTH),
    ];
    let cleanings = Cleaning::VARIANTS.iter().map(|&it| (it, it));
    let mut options = FlashOptions::default();
    options.page_size = settings.size("page_size", "4k")?;
    options.block_size = settings.size("erase_block_size", "1M")?;
    options.spare = settings.percent::<f64>("spare", "7%")? / 100.0;
    options.cleaning = settings.choice("cleaning", "greedy", cleanings)?;
    options.streams = settings.choice("streams", "one", streams)?;
    Ok(options)
}

pub(crate) fn disk_options(settings: &Settings) -> Result<DiskOptions> {
    let millis = |text: &str| Ok(Duration::try_from_secs_f64(text.parse::<f64>()? / 1000.0)?);
    let mut options = DiskOptions::default();
    options.rpm = settings.get("rpm", "7200")?;
    options.transfer_rate = settings.size("transfer_rate", "200MB")?;
    options.shortest_seek = settings.parsed("shortest_seek_ms", "1", millis)?;
    options.longest_seek = settings.parsed("longest_seek_ms", "15", millis)?;
    Ok(options)
}
