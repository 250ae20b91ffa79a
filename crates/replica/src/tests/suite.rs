//! openraft's own tests of a log and a state machine.

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};

use super::Bench;
use crate::model::raft::Types;
use crate::state::Machine;
use crate::storage::Log;

struct Builder;

impl StoreBuilder<Types, Log, Machine> for Builder {
    async fn build(&self) -> Result<((), Log, Machine), StorageError<Types>> {
        let (log, machine) = Bench::new().open();
        Ok(((), log, machine))
    }
}

#[tokio::test]
async fn openrafts_storage_suite_passes() {
    Suite::test_all(Builder).await.unwrap();
}
