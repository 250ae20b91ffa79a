//! A tour of the object API: a snapshot, attributes, an omap, and a transaction that fails whole.

use anyhow::Result;
use bluestore::{Depth, Escaped, MkfsOptions, Options, Query, Store, Transaction};

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    Store::mkfs(&folder, 64 << 20, &MkfsOptions::default())?;
    let mut store = Store::mount(&folder, &Options::default())?;

    let mut txn = Transaction::new();
    txn.create_collection()
        .write("disk", 0, vec![7; 8 << 20])
        .attr_set("disk", "owner", "vm-1")
        .omap_set("disk", "snapshot/monday", "disk@monday")
        .clone_object("disk", "disk@monday");
    store.commit("images", &txn)?;

    // Readable as soon as it is submitted, and durable once the handle says so.
    let commit = store.submit("images", Transaction::new().write("disk", 1, "changed"))?;
    println!("disk:        {:?}", store.read("images", "disk", 0, 9)?);
    println!("disk@monday: {:?}", store.read("images", "disk@monday", 0, 9)?);
    commit.wait()?;

    let failed =
        store.commit("images", Transaction::new().remove("disk").rename("missing", "disk"));
    println!("a transaction that changes nothing: {}", failed.expect_err("the source is missing"));

    for name in Query::all().items(|query| store.list("images", query)) {
        let name = name?;
        println!("{}: {} bytes", Escaped::new(&name), store.stat("images", &name)?.size);
    }
    let space = store.statfs()?;
    println!("{} bytes are stored in {} allocated", space.stored, space.allocated);
    println!("fsck is clean: {}", store.fsck(Depth::Deep)?.is_clean());
    Ok(store.unmount()?)
}
