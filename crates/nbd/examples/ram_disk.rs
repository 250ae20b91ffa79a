//! Serves a disk of 1 GiB from a store in memory, and takes a snapshot at each line of input.
//!
//! ```text
//! cargo run -p bluestore-nbd --example ram_disk ram.sock
//! qemu-io -f raw -c 'write 0 1M' 'nbd+unix:///?socket=ram.sock'
//! ```

use std::sync::Arc;
use std::{env, io, thread};

use anyhow::{Context, Result};
use bluestore::blockdev::sim::SimDevice;
use bluestore::kvstore::MemKv;
use bluestore::{Parts, Store, Transaction, merge_router};
use bluestore_nbd::{Disk, Options, Server};

fn main() -> Result<()> {
    let socket = env::args_os().nth(1).context("usage: ram_disk SOCKET")?;
    let (device, kv) =
        (Arc::new(SimDevice::new(256 << 20, 0)), Arc::new(MemKv::new(merge_router())));
    Store::mkfs_on(Parts::new(device.clone(), kv.clone()), &Default::default())?;
    let store = Store::mount_on(Parts::new(device, kv), &Default::default())?;
    store.commit(
        "ram",
        Transaction::new().create_collection().touch("disk").truncate("disk", 1 << 30),
    )?;

    let disk = Disk::open(&store, "ram", "disk")?;
    let server = Server::unix(socket)?;
    let shutdown = server.shutdown_handle();
    println!("Serving. Enter takes a snapshot, and Ctrl-D stops.");
    thread::scope(|scope| {
        let serving = scope.spawn(|| server.serve(&disk, &Options::default()));
        let snapshots = take_snapshots(&store);
        shutdown.shut_down();
        serving.join().expect("the server does not panic")?;
        snapshots
    })
}

fn take_snapshots(store: &Store) -> Result<()> {
    for (number, line) in io::stdin().lines().enumerate() {
        line?;
        let name = format!("disk@{number}");
        store.commit("ram", Transaction::new().clone_object("disk", &name))?;
        let (stored, allocated) = (store.stat("ram", &name)?.stored, store.statfs()?.allocated);
        println!("{name} holds {stored} bytes; the disk and all snapshots take {allocated}");
    }
    Ok(())
}
