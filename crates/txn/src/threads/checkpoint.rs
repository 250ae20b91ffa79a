//! The checkpoint thread makes room in the journal by syncing the key-value store.

use crate::Result;
use crate::commit::journal::Journal;
use crate::shared::Shared;

pub(crate) fn run(shared: &Shared, journal: &Journal) -> Result<()> {
    loop {
        journal.wait_until_half_full()?;
        journal.checkpoint(shared)?;
    }
}
