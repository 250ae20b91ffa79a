//! What `cargo xtask demo` runs: `demo STORE PATH...` makes a store, stores the files under the
//! paths, overwrites parts of them, mounts again, and checks every byte.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bluestore::txn::Metrics;
use bluestore::{Depth, MkfsOptions, Options, Store, Transaction};

const COLLECTION: &str = "files";

struct File {
    name: Vec<u8>,
    content: Vec<u8>,
}

fn main() -> Result<()> {
    let mut args = std::env::args_os().skip(1).map(PathBuf::from);
    let folder = args.next().context("usage: demo STORE PATH...")?;
    let mut files = Vec::new();
    for path in args {
        collect(&path, path.parent().unwrap_or(&path), &mut files)?;
    }

    Store::mkfs(&folder, 4 << 30, &MkfsOptions::default())?;
    println!("made a store on a sparse file of 4 GiB");
    let store = Store::mount(&folder, &Options::default())?;
    store.commit(COLLECTION, Transaction::new().create_collection())?;
    for file in &files {
        store.commit(COLLECTION, Transaction::new().write(&file.name, 0, file.content.clone()))?;
    }
    println!("stored {} files, {} bytes", files.len(), store.statfs()?.stored);

    overwrite_parts(&store, &mut files)?;
    store.drain()?;
    let metrics = store.metrics();
    println!(
        "overwrote a part of each; {} bytes took the deferred path",
        metrics.counters["deferred_bytes"]
    );
    store.unmount()?;

    let mut store = Store::mount(&folder, &Options::default())?;
    for file in &files {
        let found = store.read(COLLECTION, &file.name, 0, u64::MAX)?;
        ensure!(found == file.content, "{} differs", bluestore::Escaped::new(&file.name));
    }
    println!("mounted again, and every byte is right");
    let report = store.fsck(Depth::Deep)?;
    ensure!(report.is_clean(), "fsck found {:?}", report.findings);
    println!("a deep fsck is clean\n");
    print_latencies(&metrics);
    Ok(store.unmount()?)
}

/// Reads the files under `path`, each named by its path from `base`.
fn collect(path: &Path, base: &Path, files: &mut Vec<File>) -> Result<()> {
    if path.is_dir() {
        return fs::read_dir(path)?.try_for_each(|entry| collect(&entry?.path(), base, files));
    }
    let content = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    files.push(File {
        name: path.strip_prefix(base)?.as_os_str().as_encoded_bytes().into(),
        content,
    });
    Ok(())
}

/// Turns the middle third of each file to upper case. Its unaligned ends are deferred, and its
/// whole blocks go to new space.
fn overwrite_parts(store: &Store, files: &mut [File]) -> Result<()> {
    for File { name, content } in files {
        let third = content.len() / 3;
        let part = &mut content[third..2 * third];
        part.make_ascii_uppercase();
        store.commit(COLLECTION, Transaction::new().write(name, third as u64, part.to_vec()))?;
    }
    Ok(())
}

fn print_latencies(metrics: &Metrics) {
    println!("{:<28}{:>7}{:>12}{:>12}", "latency", "count", "p50 µs", "p99 µs");
    for one in &metrics.latencies {
        println!("{:<28}{:>7}{:>12.1}{:>12.1}", one.name, one.count, one.p50_us, one.p99_us);
    }
}
