//! `bluestore db`: the database, and the device that it is on.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use bluestore::{IfNotBlank, Label, Store};

use crate::console::progress;
use crate::console::stderr::say;
use crate::console::text::escaped;
use crate::files::store_files::StoreFiles;
use crate::mount::args::StorePath;

/// Work with the store's RocksDB database, and its db device
///
/// The store must not be in use. If a command is interrupted, the store is whole, and you can run
/// it again. To grow a db device, enlarge it and run `bluestore expand`.
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  bluestore db add store /dev/disk/by-partlabel/fast
  bluestore db export store rocksdb-copy")]
pub(crate) enum Command {
    /// Move the database and the journal to a second, faster device
    #[command(after_help = "Example:\n  bluestore db add store /dev/disk/by-partlabel/fast")]
    Add(NewDevice),
    /// Move them to another db device
    #[command(after_help = "Example:\n  bluestore db replace store /dev/disk/by-partlabel/larger")]
    Replace(NewDevice),
    /// Move them back to the main device
    #[command(after_help = "Example:\n  bluestore db remove store")]
    Remove {
        #[command(flatten)]
        store: StorePath,
    },
    /// Write the database as a plain folder, which RocksDB's own tools open
    #[command(after_help = "Example:\n  bluestore db export store rocksdb-copy")]
    Export {
        #[command(flatten)]
        store: StorePath,
        /// A folder that is missing or empty
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
}

#[derive(clap::Args)]
pub(crate) struct NewDevice {
    #[command(flatten)]
    store: StorePath,

    /// A block device, or a file that exists
    device: PathBuf,

    /// Overwrite the device even if it is not blank
    #[arg(long)]
    force: bool,
}

pub(crate) fn run(command: Command) -> Result<()> {
    let is_first = matches!(command, Command::Add(_));
    match command {
        Command::Add(new) | Command::Replace(new) => {
            let if_not_blank = if new.force { IfNotBlank::Overwrite } else { IfNotBlank::Refuse };
            change(&new.store, is_first, Some(&new.device), if_not_blank)
        }
        Command::Remove { store } => change(&store, is_first, None, IfNotBlank::Refuse),
        Command::Export { store, folder } => {
            StoreFiles::new(&store.path, None).check(&folder)?;
            let exported = store.run(|path, options| Store::export_db(path, &folder, options));
            exported
                .with_context(|| format!("cannot export the database of {}", escaped(&store.path)))
        }
    }
}

fn change(
    store: &StorePath,
    is_first: bool,
    new: Option<&Path>,
    if_not_blank: IfNotBlank,
) -> Result<()> {
    let name = escaped(&store.path);
    let old = store.run(|path, options| Label::at(path, options))?.db_device.map(|db| db.path);
    match (&old, is_first) {
        (Some(old), true) => bail!("{name} has the db device {}: use `db replace`", escaped(old)),
        (None, false) => bail!("{name} has no db device: `db add` gives it one"),
        _ => {}
    }
    let moving = progress::spinner("moving the database");
    let moved = store.run(|path, options| Store::set_db_device(path, new, if_not_blank, options));
    drop(moving);
    moved.with_context(|| format!("cannot move the database of {name}"))?;
    if let Some(old) = old {
        say(format_args!("{} is no longer needed; it has not been erased", escaped(&old)));
    }
    Ok(())
}
