//! The commands that are one operation on one object.

use anyhow::Result;

use crate::args::{self, ObjectArgs};

/// Remove an object, with its attributes and omap
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore rm store photos/cat.jpg")]
pub(crate) struct Remove {
    #[command(flatten)]
    target: ObjectArgs,
}

/// Cut an object to a size, or extend it with a hole
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore truncate store disks/vm 20G")]
pub(crate) struct Truncate {
    #[command(flatten)]
    target: ObjectArgs,

    /// The new size
    #[arg(value_parser = args::absolute_size)]
    size: u64,
}

/// Make a range of an object read as zeros, and free its space
///
/// Like a write, this creates the object and extends it as needed.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore zero store disks/vm --offset 1M --length 64k")]
pub(crate) struct Zero {
    #[command(flatten)]
    target: ObjectArgs,

    /// The first byte
    #[arg(long, value_name = "N", value_parser = args::size)]
    offset: u64,

    /// How many bytes
    #[arg(long, value_name = "N", value_parser = args::size)]
    length: u64,
}

pub(crate) fn remove(Remove { target }: Remove) -> Result<()> {
    target.commit(|transaction, name| transaction.remove(name))
}

pub(crate) fn truncate(Truncate { target, size }: Truncate) -> Result<()> {
    target.commit(|transaction, name| transaction.truncate(name, size))
}

pub(crate) fn zero(Zero { target, offset, length }: Zero) -> Result<()> {
    target.object.check_as_target()?;
    target.commit(|transaction, name| transaction.zero(name, offset, length))
}
