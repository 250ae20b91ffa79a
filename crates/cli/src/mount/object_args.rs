//! The arguments that name a store and one object in it.

use anyhow::Result;
use bluestore::{Readable, Transaction};

use super::store_args::StoreArgs;
use crate::args::name;
use crate::names::Object;

/// `STORE OBJ`.
#[derive(clap::Args)]
pub(crate) struct ObjectArgs {
    #[command(flatten)]
    pub(crate) store: StoreArgs,

    /// The object, as COLLECTION/NAME
    #[arg(value_name = "OBJ", value_parser = name::object())]
    pub(crate) object: Object,
}

impl ObjectArgs {
    /// Runs `work` with a view in which the object does not change, its collection and its name.
    pub(crate) fn read<T>(
        &self,
        work: impl FnOnce(&dyn Readable, &str, &[u8]) -> Result<T>,
    ) -> Result<T> {
        let Object { collection, name } = &self.object;
        self.store.with(|store| work(&*store.stable_view(collection)?, collection, name))
    }

    /// Commits the transaction that `build` makes, given the object's name.
    pub(crate) fn commit(
        &self,
        build: impl for<'t> FnOnce(&'t mut Transaction, &[u8]) -> &'t mut Transaction,
    ) -> Result<()> {
        let Object { collection, name } = &self.object;
        self.store.with(|store| Ok(store.commit(collection, build(&mut Transaction::new(), name))?))
    }
}
