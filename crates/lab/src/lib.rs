//! Runs an experiment: every combination of some parts, options and workloads, once for each seed.
//!
//! An [`Experiment`] is a TOML file. A [`Lab`] knows the parts that it may name, and runs it. The
//! [`Results`] go to a folder as CSV and as plots with confidence intervals, beside a copy of the
//! experiment that says what else is needed to repeat it. `docs/lab.md` lists the settings and the figures.
//!
//! ```
//! use bluestore::allocator::AllocatorKind;
//! use bluestore_lab::{Experiment, Lab};
//!
//! let experiment: Experiment = r#"
//!     seeds = [1, 2]
//!     [settings]
//!     kv = "memory"
//!     size = "32M"
//!     fill = "50%"
//!     ops = 100
//!     [matrix]
//!     allocator = ["stupid", "mine"]
//! "#.parse()?;
//! let lab = Lab::new().allocator("mine", |geometry| AllocatorKind::build_hybrid(geometry, 4096));
//!
//! # let folder = tempfile::tempdir()?;
//! let results = lab.run(&experiment, folder.path())?;
//! assert_eq!(results.estimate(&["mine"], "ops").unwrap().mean, 100.0);
//! # anyhow::Ok(())
//! ```
//!
//! To get the command line of `cargo xtask lab` with parts of your own, pass your lab to [`main`].

#![forbid(unsafe_code)]

// No module imports from a group above its own.

mod command;

mod lab;

mod aging;
mod flash;
mod output;
mod store;

mod catalog;
mod results;

mod device;
mod experiment;

mod estimate;
mod settings;
mod trial;

pub use bluestore_devmodel as devmodel;
pub use bluestore_workload as workload;

pub use self::command::main;
pub use self::device::Device;
pub use self::estimate::Estimate;
pub use self::experiment::Experiment;
pub use self::lab::Lab;
pub use self::results::Results;
pub use self::settings::Settings;
pub use self::trial::{Figures, Run, Trial};
