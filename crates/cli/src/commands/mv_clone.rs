//! `bluestore mv` and `bluestore clone`.

use anyhow::{Result, ensure};
use bluestore::Transaction;

use crate::args::name;
use crate::error::Usage;
use crate::mount::store_args::StoreArgs;
use crate::names::Object;

/// Rename an object, or move it to another collection
///
/// No data is copied. A missing collection is created.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore mv store photos/cat.jpg archive/old-cat.jpg")]
pub(crate) struct MoveArgs {
    #[command(flatten)]
    ends: Ends,

    /// Replace the target if it exists
    #[arg(short, long)]
    force: bool,
}

/// Copy an object without copying its data
///
/// The two share their space until either is changed. The target is replaced, attributes and omap
/// included. It may be in another collection, which is created if it is missing.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore clone store disks/vm snapshots/vm-monday")]
pub(crate) struct CloneArgs {
    #[command(flatten)]
    ends: Ends,
}

#[derive(clap::Args)]
struct Ends {
    #[command(flatten)]
    store: StoreArgs,

    /// The object, as COLLECTION/NAME
    #[arg(value_parser = name::object())]
    source: Object,

    /// Its new name, as COLLECTION/NAME
    #[arg(value_parser = name::object())]
    target: Object,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Original {
    Moves,
    Stays,
}

pub(crate) fn run_move(MoveArgs { ends, force }: MoveArgs) -> Result<()> {
    ends.transfer(Original::Moves, force)
}

pub(crate) fn run_clone(CloneArgs { ends }: CloneArgs) -> Result<()> {
    ends.transfer(Original::Stays, true)
}

impl Ends {
    fn transfer(&self, original: Original, replace: bool) -> Result<()> {
        let Self { source, target, .. } = self;
        target.check_as_target()?;
        ensure!(source != target, Usage(format!("{source} is both source and target")));
        self.store.with(|store| {
            store.stat(&source.collection, &source.name)?;
            let mut transaction = Transaction::new();
            if target.needs_new_collection(store)? {
                transaction.create_collection();
            }
            // A clone replaces its target by itself.
            if replace && original == Original::Moves {
                transaction.touch(&target.name).remove(&target.name);
            }
            let Object { collection, name } = source;
            match original {
                Original::Moves => transaction.rename_from(collection, name, &target.name),
                Original::Stays => transaction.clone_object_from(collection, name, &target.name),
            };
            Ok(store.commit(&target.collection, &transaction)?)
        })
    }
}
