//! `bluestore inspect`: where things are on the device.

mod free_map;
mod svg;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bluestore::blockdev::FileDevice;
use bluestore::{Compression, ErrorKind, Label, Placement};
use bluestore_archive::bulk::placements;
use bluestore_remote::{Access, Client, device_of};

use self::free_map::{FreeMap, draw};
use crate::console::stdout::{self, Listing, ReportArgs};
use crate::console::text::{bytes, escaped};
use crate::files::output_file::{Content, OutputFile, check_extension, excuse_closed_stdout};
use crate::mount::args::{ObjectArgs, StoreArgs, StorePath};

/// Look inside: the label, an object's extents, free space
#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  bluestore inspect free store --svg free.svg")]
pub(crate) enum Command {
    /// Show the device's label; this mounts nothing
    #[command(after_help = "Example:\n  bluestore inspect label store")]
    Label {
        #[command(flatten)]
        store: StorePath,
        #[command(flatten)]
        report: ReportArgs,
    },
    /// List where on the device an object's data is, in bytes
    #[command(after_help = "Example:\n  bluestore inspect extents store photos/cat.jpg")]
    Extents {
        #[command(flatten)]
        target: ObjectArgs,
        #[command(flatten)]
        report: ReportArgs,
    },
    /// Draw where the free space is, and in what sizes
    #[command(after_help = "Example:\n  bluestore inspect free store --svg free.svg")]
    Free {
        #[command(flatten)]
        store: StoreArgs,
        /// Also draw it as an SVG picture in FILE
        #[arg(long, value_name = "FILE")]
        svg: Option<PathBuf>,
        #[command(flatten)]
        report: ReportArgs,
    },
}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::Label { store, report } => label(&store, &report),
        Command::Extents { target, report } => extents(&target, &report),
        Command::Free { store, svg, report } => free(&store, svg.as_deref(), &report),
    }
}

fn free(store: &StoreArgs, svg: Option<&Path>, report: &ReportArgs) -> Result<()> {
    svg.map_or(Ok(()), |path| check_extension(path, Content::Svg))?;
    let map = store.with(|store| FreeMap::of(store))?;
    if let Some(path) = svg {
        let picture = svg::draw(&map)?;
        let written = OutputFile::write(path, &store.store_files(), |mut file| {
            let written = file.write_all(picture.as_bytes());
            written.with_context(|| format!("cannot write {}", escaped(path)))
        });
        excuse_closed_stdout(path, written)?;
    }
    report.print_with(&map, |out| draw(out, &map))
}

fn label(store: &StorePath, report: &ReportArgs) -> Result<()> {
    let label = store.run(|path, options| {
        if let Some(served) = Client::find(path, Access::Read)? {
            return served.label();
        }
        let device = device_of(path);
        if device.symlink_metadata().is_err() {
            return Err(ErrorKind::NotAStore(path.to_owned()).into());
        }
        Label::read(&FileDevice::open(&device, &options.device)?)
    })?;
    let mut fields = vec![
        ("format", label.format.to_string()),
        ("uuid", label.uuid.clone()),
        ("size", bytes(label.size)),
        ("allocation unit", bytes(label.allocation_unit)),
        ("commit", label.commit.to_string()),
        ("journal size", bytes(label.journal_size)),
        ("db", label.db.to_string()),
    ];
    if let Some(db) = &label.db_device {
        fields.push(("db device", format!("{} ({})", escaped(&db.path), bytes(db.size))));
    }
    report.print(&label, &fields)
}

fn extents(target: &ObjectArgs, report: &ReportArgs) -> Result<()> {
    crate::args::check_is_one(&target.store.path)?;
    target.read(|store, collection, name| {
        let size = store.stat(collection, name)?.size;
        if !report.json {
            stdout::print_text(|out| {
                writeln!(out, "{:>14} {:>12}  device offset+length", "offset", "length")
            })?;
        }
        let mut listing = Listing::start(report.json)?;
        for placement in placements(store, &target.object, 0..size) {
            let placement = placement?;
            listing.row(describe(&placement), &placement)?;
        }
        listing.finish()
    })
}

fn describe(placement: &Placement) -> String {
    let Placement { logical, physical, shared, compression, .. } = placement;
    let places = physical.iter().map(|run| format!("{}+{}", run.start, run.end - run.start));
    let notes = [
        placement.is_inline().then(|| "inline (kept with the metadata)".to_owned()),
        (*compression != Compression::None).then(|| compression.to_string()),
        shared.then(|| "shared".to_owned()),
    ];
    let rest: Vec<_> = places.chain(notes.into_iter().flatten()).collect();
    format!("{:>14} {:>12}  {}", logical.start, logical.end - logical.start, rest.join(" "))
}
