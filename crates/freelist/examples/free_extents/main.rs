//! Prints the free extents of a freelist that was dumped from BlueStore.
//!
//! ```text
//! cargo run -p bluestore-freelist --example free_extents -- \
//!     crates/freelist/tests/fixtures/ceph-freelist.txt
//! ```
//!
//! It reads the lines `kv PREFIX KEY VALUE` (key and value in hex), ignores all others, and prints
//! lines `free OFFSET LENGTH` (in bytes).

mod dump;

use std::io::{ErrorKind, Write, stdout};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use bluestore_freelist::{BitmapFreelist, Freelist};

fn main() -> Result<()> {
    let args: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [file] = &args[..] else { bail!("usage: free_extents FILE") };
    let text = std::fs::read_to_string(file).with_context(|| format!("cannot read {file:?}"))?;
    let kv = dump::load(&text)?;

    for extent in BitmapFreelist::open(&kv)?.free_extents(&kv) {
        let extent = extent?;
        match writeln!(stdout(), "free {} {}", extent.start, extent.end - extent.start) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
            written => written?,
        }
    }
    Ok(())
}
