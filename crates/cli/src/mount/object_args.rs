//! The arguments that name a store and one object in it.

use anyhow::Result;
use bluestore::Transaction;

use super::store_args::StoreArgs;
use crate::args::name;
use crate::names::Object;
use crate::service::client::Client;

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
    pub(crate) fn with<T>(
        &self,
        work: impl FnOnce(&Client<'_>, &Object) -> Result<T>,
    ) -> Result<T> {
        self.store.with_client(|client| work(client, &self.object))
    }

    /// Commits the transaction that `build` makes, given the object's name.
    pub(crate) fn commit(
        &self,
        build: impl for<'t> FnOnce(&'t mut Transaction, &[u8]) -> &'t mut Transaction,
    ) -> Result<()> {
        self.with(|client, Object { collection, name }| {
            client.commit(collection, build(&mut Transaction::new(), name))
        })
    }
}
