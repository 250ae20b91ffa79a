//! A file system that borrows its space from an allocator, on a temporary image file.
//!
//! It writes what a database does: a log, a table, and a pointer that is replaced in one step. Then
//! it mounts again without having closed, and gives the table's space back.

// A list of extents often has just one.
#![allow(clippy::single_range_in_vec_init)]

use std::sync::Arc;

use bluestore_allocator::{AllocatorKind, Geometry};
use bluestore_blockdev::{FileDevice, FileOptions};
use bluestore_bluefs::{AllocatorSource, BlueFs, SUPERBLOCK_BYTES, Volume};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const MIB: u64 = 1 << 20;
const DEVICE_BYTES: u64 = 64 * MIB;
const UNIT: u64 = 4096;

fn main() -> Result<()> {
    let image = tempfile::NamedTempFile::new()?;
    image.as_file().set_len(DEVICE_BYTES)?;
    let device = Arc::new(FileDevice::open(image.path(), &FileOptions::default())?);
    let volume = Volume::new(device, 0, *b"an example's id!", UNIT);

    let fs = BlueFs::mkfs(volume.clone(), &[SUPERBLOCK_BYTES..MIB])?;
    share_the_device(&fs)?;
    show("made", &fs);
    write_a_database(&fs)?;
    show("written", &fs);
    drop(fs);

    let fs = BlueFs::mount(volume)?;
    share_the_device(&fs)?;
    for name in fs.list() {
        println!("{name:>20}: {} bytes", fs.len(&name)?);
    }
    fs.remove("000002.sst")?;
    fs.set_reserve(MIB)?;
    show("shrunk", &fs);
    Ok(fs.close()?)
}

/// Only the file system knows what it owns, so each mount builds the allocator anew.
fn share_the_device(fs: &BlueFs) -> Result<()> {
    let mut free = AllocatorKind::Tree.build(Geometry::new(DEVICE_BYTES, UNIT)?);
    free.release(SUPERBLOCK_BYTES..DEVICE_BYTES)?;
    fs.with_owned(|owned| owned.iter().try_for_each(|extent| free.remove_free(extent.clone())))?;
    fs.attach(Arc::new(AllocatorSource::new(free)))?;
    Ok(())
}

fn write_a_database(fs: &BlueFs) -> Result<()> {
    let mut log = fs.create("000001.log")?;
    for row in 0..10 {
        log.append(format!("row {row}\n").as_bytes())?;
        log.sync()?;
    }

    let mut table = fs.create("000002.sst")?;
    table.append(&vec![7; 10 * MIB as usize])?;
    table.close()?;

    // Changes survive in order, so the pointer never names a table that is not whole.
    let mut pointer = fs.create("CURRENT.tmp")?;
    pointer.append(b"000002.sst")?;
    pointer.close()?;
    fs.rename("CURRENT.tmp", "CURRENT")?;
    Ok(fs.sync()?)
}

fn show(stage: &str, fs: &BlueFs) {
    let usage = fs.usage();
    let [owned, files, log, spare] =
        [usage.owned_on_main, usage.files, usage.log, usage.spare].map(|bytes| bytes >> 10);
    println!("{stage}: owns {owned} KiB, of which files {files}, log {log} and spare {spare}");
}
