//! The subject `flash`: the model of an SSD alone, under uniform random writes, beside theory.

use anyhow::{Result, ensure};
use bluestore::blockdev::Tag;
use bluestore_devmodel::{Flash, greedy_amplification};
use fastrand::Rng;

use crate::device::flash_options;
use crate::settings::Settings;
use crate::trial::{Trial, figures};

/// It is filled, overwritten `passes` times, and measured for as many again.
pub(crate) fn prepare(settings: &Settings) -> Result<Trial> {
    let (options, passes) = (flash_options(settings)?, settings.get::<u16>("passes", "2")?);
    let (size, page) = (settings.size("size", "1G")?, options.page_size);
    let mut flash = Flash::new(size, &options)?;
    ensure!(size >= page, "size must be at least one page");
    Ok(Box::new(move |run| {
        let mut rng = Rng::with_seed(run.seed);
        flash.write(0..size, Tag::default());
        let [before, after] = [(); 2].map(|()| {
            for _ in 0..u64::from(passes) * (size / page) {
                let offset = rng.u64(..size / page) * page;
                flash.write(offset..offset + page, Tag::default());
            }
            flash.stats()
        });
        let model = after.since(&before).amplification();
        let formula = greedy_amplification(options.spare);
        let difference = 100.0 * (model / formula - 1.0);
        Ok(figures([("model", model), ("formula", formula), ("difference_percent", difference)]))
    }))
}
