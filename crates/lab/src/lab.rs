//! The parts that experiments may name, and the loop that runs one.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bluestore::Parts;
use bluestore::allocator::{Allocator, Geometry};
use bluestore::blockdev::BlockDevice;
use bluestore::kvstore::KvStore;
use bluestore_workload::Workload;

use crate::catalog::{Catalog, Kv};
use crate::device::Device;
use crate::experiment::{Combination, Experiment};
use crate::output::{csv, plot, record};
use crate::results::{Results, Row};
use crate::settings::{Settings, Usage};
use crate::trial::{Run, Trial};
use crate::{aging, flash, store};

type Subject = Box<dyn Fn(&Catalog, &Settings) -> Result<Trial>>;

/// Runs experiments on the built-in parts, and on those that you add. Each of yours becomes one more
/// value of its setting.
pub struct Lab {
    catalog: Catalog,
    subjects: BTreeMap<String, Subject>,
}

impl Default for Lab {
    fn default() -> Self {
        Self::new()
    }
}

impl Lab {
    /// A lab with the built-in parts.
    pub fn new() -> Self {
        let subjects: [(_, Subject); 3] = [
            ("store".into(), Box::new(store::prepare)),
            ("allocator".into(), Box::new(aging::prepare)),
            ("flash".into(), Box::new(|_, settings| flash::prepare(settings))),
        ];
        Self { catalog: Catalog::built_in(), subjects: subjects.into() }
    }

    /// Adds `allocator = name`, in a store and alone.
    #[must_use]
    pub fn allocator(
        mut self,
        name: &str,
        make: impl Fn(Geometry) -> Box<dyn Allocator> + Send + Sync + 'static,
    ) -> Self {
        self.catalog.allocators.insert(name.into(), Arc::new(make));
        self
    }

    /// Adds `device = name`. `make` gets a blank device of the experiment's size, to wrap or to take
    /// the size from. It is called more than once for a run, and must give a new device each time.
    #[must_use]
    pub fn device(
        mut self,
        name: &str,
        make: impl Fn(Arc<dyn BlockDevice>, &Settings) -> Result<Device> + 'static,
    ) -> Self {
        self.catalog.devices.insert(name.into(), Rc::new(make));
        self
    }

    /// Adds `kv = name`. `make` gives an empty one with [`merge_router`](bluestore::merge_router).
    #[must_use]
    pub fn kv(mut self, name: &str, make: impl Fn() -> Arc<dyn KvStore> + 'static) -> Self {
        self.catalog.kvs.insert(name.into(), Kv::Apart(Rc::new(make)));
        self
    }

    /// Adds `setting = name` for any other part, such as `commit` or `freelist`. `put_in` is called
    /// for mkfs and for the mount.
    #[must_use]
    pub fn part(
        mut self,
        setting: &str,
        name: &str,
        put_in: impl Fn(Parts) -> Parts + 'static,
    ) -> Self {
        self.catalog.parts.entry(setting.into()).or_default().insert(name.into(), Rc::new(put_in));
        self
    }

    /// Adds `workload = name`. `make` gets the device's size.
    #[must_use]
    pub fn workload(
        mut self,
        name: &str,
        make: impl Fn(u64, &Settings) -> Result<Box<dyn Workload>> + 'static,
    ) -> Self {
        self.catalog.workloads.insert(name.into(), Rc::new(make));
        self
    }

    /// Adds `subject = name`, which measures whatever you like. `prepare` should only take and check
    /// its settings, and leave the work to the trial that it returns.
    #[must_use]
    pub fn subject(
        mut self,
        name: &str,
        prepare: impl Fn(&Settings) -> Result<Trial> + 'static,
    ) -> Self {
        self.subjects.insert(name.into(), Box::new(move |_, settings| prepare(settings)));
        self
    }

    /// Checks every combination, and then runs each for one seed after another, so that a drift in the
    /// machine's speed touches all alike. It names each run on standard error.
    ///
    /// `folder` gets `runs.csv`, `summary.csv`, the plots, `repeat.toml` and `changes.patch`. If a run
    /// fails, the CSV files have those before it.
    pub fn run(&self, experiment: &Experiment, folder: impl AsRef<Path>) -> Result<Results> {
        let (folder, combinations) = (folder.as_ref(), experiment.combinations()?);
        let usage = self.check(experiment, &combinations)?;
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
        store::check_none_is_kept(folder)
            .with_context(|| format!("cannot use {}", folder.display()))?;
        for input in record::write(experiment, &usage, folder)? {
            eprintln!("warning: {input} has changed since this experiment was recorded");
        }

        let row = |it: &Combination| Row { labels: it.labels.clone(), runs: Vec::new() };
        let rows = combinations.iter().map(row).collect();
        let mut results = Results { axes: experiment.axes(), rows, shown: experiment.show.clone() };
        let outcome = self.run_all(experiment, &combinations, folder, &mut results);
        outcome.and(csv::write(&results, folder))?;
        plot::write(experiment, &results, folder)?;
        Ok(results)
    }

    fn prepare(&self, combination: &Combination, usage: Rc<RefCell<Usage>>) -> Result<Trial> {
        let settings = Settings::new(combination.settings.clone(), usage);
        settings.choice("subject", "store", &self.subjects)?(&self.catalog, &settings)
    }

    fn check(&self, experiment: &Experiment, combinations: &[Combination]) -> Result<Usage> {
        let (usage, axes) = (Rc::<RefCell<Usage>>::default(), experiment.axes());
        plot::plots_of(experiment).iter().try_for_each(|it| plot::check(it, &axes))?;
        let prepare = |it: &Combination| self.prepare(it, usage.clone()).map(drop);
        combinations.iter().try_for_each(prepare)?;
        let usage = usage.take();
        let mut given = combinations.iter().flat_map(|it| it.settings.keys());
        if let Some(name) = given.find(|name| !usage.asked_for.contains(*name)) {
            let known = Vec::from_iter(usage.asked_for).join(", ");
            bail!("nothing in this experiment has the setting {name:?}; its parts have {known}");
        }
        Ok(usage)
    }

    fn run_all(
        &self,
        experiment: &Experiment,
        combinations: &[Combination],
        folder: &Path,
        results: &mut Results,
    ) -> Result<()> {
        let (total, mut number) = (experiment.seeds.len() * combinations.len(), 0);
        let mut saved = Instant::now();
        for &seed in &experiment.seeds {
            for (row, combination) in combinations.iter().enumerate() {
                number += 1;
                let pairs = results.axes.iter().zip(&combination.labels);
                let values: String = pairs.map(|(axis, it)| format!("{axis}={it}, ")).collect();
                let which = format!("run {number} of {total} ({values}seed {seed})");
                eprintln!("{which}");

                let run = Run { number, seed, folder: folder.to_owned() };
                let figures =
                    self.prepare(combination, Rc::default()).and_then(|trial| trial(&run));
                let mut figures = figures.with_context(|| format!("{which} failed"))?;
                // A ratio with nothing to divide by is no figure.
                figures.retain(|_, value| value.is_finite());
                results.rows[row].runs.push((run, figures));
                if saved.elapsed() > Duration::from_secs(2) {
                    csv::write(results, folder)?;
                    saved = Instant::now();
                }
            }
            check_figures(experiment, results)?;
        }
        Ok(())
    }
}

fn check_figures(experiment: &Experiment, results: &Results) -> Result<()> {
    let (known, plotted) = (results.figures(), experiment.plots.iter().flat_map(|it| it.y.all()));
    for name in experiment.show.iter().chain(plotted) {
        ensure!(
            known.contains(name),
            "no run has the figure {name:?}; they have {}",
            known.join(", ")
        );
    }
    Ok(())
}

impl std::fmt::Debug for Lab {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Lab").field("subjects", &self.subjects.keys()).finish_non_exhaustive()
    }
}
