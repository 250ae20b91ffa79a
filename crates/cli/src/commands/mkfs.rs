//! `bluestore mkfs`.

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use bluestore::{Backing, CommitMode, Compression, ErrorKind, MkfsOptions, Options, Store};

use crate::args::{Size, one_of, one_store, parse_option};
use crate::console::progress;
use crate::console::stderr::say;
use crate::console::text::escaped;
use crate::error::Usage;
use crate::mount::retry_while_locked;

const USED_OPTIONS: [&str; 5] = ["backend", "buffered", "queue_depth", "compression", "db_device"];

/// Make an empty store: on a device by itself, or as a folder
///
/// With --size or --device, STORE is a folder whose `block` is the device. With neither, STORE is a
/// block device or an image file, and nothing else is touched.
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("place"),
    override_usage = "bluestore mkfs <STORE> [--size <SIZE> | --device <PATH>] [OPTIONS]",
    after_help = "Examples:
  bluestore mkfs store --size 10G
  bluestore mkfs /dev/disk/by-id/nvme-example --compression lz4
  bluestore mkfs /dev/disk/by-id/hdd-example --db-device /dev/disk/by-id/nvme-example"
)]
pub(crate) struct Args {
    /// A folder, which is made if it is missing; or a block device or an existing image file
    #[arg(value_name = "STORE", value_parser = one_store())]
    path: PathBuf,

    /// Keep the data in a new sparse file of this size; under 256M, up to 8M are added for metadata
    #[arg(long, group = "place", value_parser = Size::parse_for_file, allow_hyphen_values = true)]
    size: Option<Size>,

    /// Keep the data on this block device, or in this existing file
    #[arg(long, group = "place", value_name = "PATH")]
    device: Option<PathBuf>,

    /// Keep RocksDB and the journal on this second, faster block device or existing file
    #[arg(long, value_name = "PATH")]
    db_device: Option<PathBuf>,

    /// Write the file out, so that the filesystem allocates nothing later
    #[arg(long)]
    prefill: bool,

    /// Where transactions become durable: a ring on the device, or RocksDB's log
    #[arg(long, value_name = "MODE", default_value_t, ignore_case = true,
          value_parser = one_of::<CommitMode>(&["journal", "rocksdb"]))]
    commit: CommitMode,

    /// A multiple of 64k up to 1G [default: a sixteenth of the device, up to 32M]
    #[arg(long, value_name = "SIZE", value_parser = Size::parse)]
    journal_size: Option<Size>,

    /// The least space that is ever allocated: 4k, 8k, 16k, 32k or 64k [default: 4k]
    #[arg(long, value_name = "SIZE", value_parser = Size::parse)]
    allocation_unit: Option<Size>,

    /// How to compress the data of collections that do not choose [default: none]
    #[arg(long, value_name = "KIND", ignore_case = true, value_parser = one_of::<Compression>(&["none", "lz4", "zstd"]))]
    compression: Option<Compression>,

    /// Replace a store that exists, or overwrite a device that is not blank
    #[arg(short, long)]
    force: bool,

    /// Set how the device is opened: backend, buffered or queue_depth; compression is the same as
    /// --compression; may be repeated
    #[arg(short = 'o', value_name = "KEY=VALUE", value_parser = parse_option)]
    options: Vec<(String, String)>,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let is_device = args.path.metadata().is_ok_and(|found| !found.is_dir());
    let wants_folder = args.size.is_some() || args.device.is_some();
    ensure!(
        !(is_device && wants_folder),
        "{} is not a folder: with --size or --device, STORE is a folder for the store; without \
         them, it is the device itself",
        escaped(&args.path)
    );
    if !is_device && !wants_folder {
        let message = "give --size or --device, unless STORE is a block device or an image file";
        return Err(Usage(message.into()).into());
    }
    let mut given = Options::default();
    for (key, value) in &args.options {
        given.set(key, value)?;
        if !USED_OPTIONS.contains(&key.as_str()) {
            say(format_args!("warning: -o {key} is not stored: give it to each later command"));
        }
    }
    let mut options = MkfsOptions::default();
    options.db_device = args.db_device.clone().or(given.db_device);
    options.commit = args.commit;
    options.journal_size = args.journal_size.as_ref().map(Size::bytes);
    options.allocation_unit =
        args.allocation_unit.as_ref().map_or(options.allocation_unit, Size::bytes);
    options.compression = args.compression.or(given.compression).unwrap_or(options.compression);
    options.prefill = args.prefill;
    options.force = args.force;
    options.device = given.device;

    let _progress = progress::spinner("making the store");
    let backing = match (&args.size, &args.device) {
        (Some(size), _) => Backing::NewFile(size.bytes()),
        (None, Some(device)) => Backing::Link(device.clone()),
        (None, None) => Backing::InPlace,
    };
    let made = retry_while_locked(|| Store::mkfs(&args.path, backing.clone(), &options));
    made.map_err(|error| {
        let refused = args.size_refused_by(error.kind());
        let error = match error.kind() {
            // As plain text, since at a mount this is a sign of damage, and has the hint for that.
            kind @ ErrorKind::DeviceTooSmall { size: 1.., .. } => anyhow!("{kind}"),
            _ => error.into(),
        };
        let error = error.context(format!("cannot make {}", escaped(&args.path)));
        match refused {
            Some(size) => size.explain(error),
            None => error,
        }
    })
}

impl Args {
    fn size_refused_by(&self, error: &ErrorKind) -> Option<&Size> {
        match error {
            ErrorKind::BadValue { value, .. } => {
                let journal_size =
                    self.journal_size.iter().filter(|_| self.commit == CommitMode::Journal);
                let mut sizes = self.allocation_unit.iter().chain(journal_size);
                sizes.find(|size| size.bytes().to_string() == *value)
            }
            ErrorKind::DeviceTooSmall { .. } => self.size.as_ref(),
            _ => None,
        }
    }
}
