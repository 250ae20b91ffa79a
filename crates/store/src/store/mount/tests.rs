//! Cuts the power at each I/O of an upgrade. Only inside the crate can a store's folder be given a
//! simulated device.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use rstest::rstest;

use crate::CommitMode::{self, Journal, KvLog};
use crate::blockdev::sim::SimDevice;
use crate::format::header::Header;
use crate::kvstore::RocksKv;
use crate::{
    Bytes, DbLayout, Depth, FORMAT_VERSION, MkfsOptions, Options, Parts, Placement, Query, Store,
    Transaction, merge_router,
};

#[derive(Clone, Copy)]
enum Old {
    /// The crashed store that this format's release left.
    Fixture(u32),
    /// With RocksDB in `db`, and a journal that can make room for the long header.
    LargeJournal,
}

/// Fills `folder`, and returns the device that stands in for its `block`.
fn old_store(old: Old, commit: CommitMode, folder: &Path, seed: u64) -> Result<Arc<SimDevice>> {
    match old {
        Old::Fixture(format) => {
            let name = format!("tests/fixtures/format-{format}-{commit}.tar.zst");
            let archive = File::open(Path::new(env!("CARGO_MANIFEST_DIR")).join(name))?;
            tar::Archive::new(zstd::Decoder::new(archive)?).unpack(folder)?;
        }
        Old::LargeJournal => {
            let device = Arc::new(SimDevice::new(5 << 20, seed));
            let kv =
                Arc::new(RocksKv::create(folder.join("db"), merge_router(), &Default::default())?);
            let parts = || Parts::new(device.clone(), kv.clone());
            Store::mkfs_on(
                parts(),
                &MkfsOptions { journal_size: Some(3 << 20), ..Default::default() },
            )?;
            let mut work = Transaction::new();
            work.create_collection()
                .write("plain", 0, vec![7; 300_000])
                .clone_object("plain", "twin");
            Store::mount_on(parts(), &Options::default())?.commit("c", &work)?;
            fs::write(folder.join("block"), device.peek(0, 5 << 20)?)?;
        }
    }
    let device = Arc::new(SimDevice::new(16 << 20, seed));
    device.poke(0, &fs::read(folder.join("block"))?)?;
    File::options().write(true).open(folder.join("block"))?.set_len(16 << 20)?;
    Ok(device)
}

fn mount(folder: &Path, device: &Arc<SimDevice>, read_only: bool) -> crate::Result<Store> {
    let options = Options { read_only, ..Options::default() };
    // The file only gives the parts their path. No data goes to it.
    let parts = Parts::open(folder, &Options::default())?;
    Store::mount_on(Parts { device: device.clone(), ..parts }, &options)
}

/// An object's name, its start, and where all its data is.
type Content = (Vec<u8>, Bytes, Vec<Placement>);

fn contents(store: &Store) -> Result<Vec<Content>> {
    let names = Query::all().items(|query| store.list("c", query));
    let read = |name: Vec<u8>| {
        let placements = store.placements("c", &name, 0..u64::MAX, 1000)?;
        Ok((name.clone(), store.read("c", &name, 0, 1 << 20)?, placements))
    };
    names.map(|name| read(name?)).collect()
}

/// At every third, unless `BLUESTORE_FULL_SWEEP` is set.
#[rstest]
#[case(Old::Fixture(1), Journal, Header::SHORT)]
#[case(Old::Fixture(1), KvLog, Header::FORMAT_1)]
#[case(Old::Fixture(2), Journal, Header::LONG)]
#[case(Old::Fixture(2), KvLog, Header::LONG)]
#[case(Old::LargeJournal, Journal, Header::LONG)]
fn an_upgrade_moves_no_data_and_survives_a_cut_at_every_io(
    #[case] old: Old,
    #[case] commit: CommitMode,
    #[case] header: Header,
) -> Result<()> {
    let mut upgraded_at_cut = Vec::new();
    let step = if std::env::var_os("BLUESTORE_FULL_SWEEP").is_some() { 1 } else { 3 };
    for steps in (0..).step_by(step) {
        let folder = tempfile::tempdir()?;
        let (folder, device) = (folder.path(), old_store(old, commit, folder.path(), steps)?);
        let before = contents(&mount(folder, &device, true)?)?;
        assert!(before.len() > 1);
        device.power().cut_after(steps);
        let is_done = mount(folder, &device, false).is_ok();
        device.power().cut();
        device.power_cycle();

        let store = mount(folder, &device, true)?;
        assert!(contents(&store)? == before, "cut at {steps}");
        upgraded_at_cut
            .push((store.label().format, store.label().db) == (FORMAT_VERSION, DbLayout::Device));
        drop(store);
        let mut store = mount(folder, &device, false)?;
        assert!(contents(&store)? == before, "cut at {steps}");
        assert_eq!((store.label().format, store.label().header), (FORMAT_VERSION, header));
        assert_eq!(store.bluefs().map(|fs| fs.usage().unprotected), Some(0), "cut at {steps}");
        store.commit("c", Transaction::new().write("later", 0, vec![7; 8192]))?;
        assert_eq!(store.fsck(Depth::Deep)?.findings, [], "cut at {steps}");
        assert_eq!(fs::read_dir(folder)?.count(), 1);
        if is_done {
            break;
        }
    }
    assert!(upgraded_at_cut.len() > 20 && !upgraded_at_cut[0], "{upgraded_at_cut:?}");
    assert!(upgraded_at_cut.iter().filter(|&&it| it).count() > 1, "{upgraded_at_cut:?}");
    Ok(())
}
