//! What a node keeps in its store, apart from the groups' states.
//!
//! | Collection | Holds |
//! |---|---|
//! | `node` | the [`Directory`]: the cluster, the ledger, and which of the other collections are in use |
//! | `log-GROUP-ID` | one replica's [`Log`] and vote |
//! | `state-GROUP-ID` | one replica's objects, and the data of its log's large writes |

mod directory;
mod log;
mod row;
mod tail;
mod writer;

use bluestore::ErrorKind;

pub use self::directory::is_node_store;
pub(crate) use self::directory::{Directory, Record, Scratch};
pub(crate) use self::log::Log;
pub(crate) use self::writer::SharedWriter;

/// Whether another replica may have intact what this one could not read.
pub(crate) fn is_damage(error: &bluestore::Error) -> bool {
    error.is_bad_block() || matches!(error.kind(), ErrorKind::Damaged(_))
}
