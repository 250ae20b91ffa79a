//! The arguments of a command that opens a store in a way of its own.

use std::path::{Path, PathBuf};

use anyhow::Result;
use bluestore::Options;

use crate::args::option::parse_option;
use crate::args::store::one_store;
use crate::files::lock::retry_while_locked;

#[derive(clap::Args)]
pub(crate) struct StorePath {
    /// The store's folder, block device or image file
    #[arg(value_name = "STORE", value_parser = one_store())]
    pub(crate) path: PathBuf,

    /// Set an option of the store, such as buffered=true; may be repeated
    #[arg(short = 'o', value_name = "KEY=VALUE", value_parser = parse_option)]
    options: Vec<(String, String)>,
}

impl StorePath {
    /// Runs `work`, and again for a while if the store is locked.
    pub(crate) fn run<T>(
        &self,
        work: impl Fn(&Path, &Options) -> bluestore::Result<T>,
    ) -> Result<T> {
        let mut options = Options::default();
        self.options.iter().try_for_each(|(key, value)| options.set(key, value))?;
        Ok(retry_while_locked(|| work(&self.path, &options))?)
    }
}
