//! Other users cannot read what holds a store's data.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use bluestore::{MkfsOptions, Store};
use rstest::rstest;

use crate::rig::*;

fn mode(path: impl AsRef<Path>) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o777
}

#[rstest]
fn what_the_store_makes_is_private(#[values(false, true)] folders_exist: bool) -> Result {
    let scratch = tempfile::tempdir()?;
    let [folder, export, transactions, allocations] =
        ["store", "export", "transactions", "allocations"].map(|name| scratch.path().join(name));
    for folder in [&folder, &export].into_iter().filter(|_| folders_exist) {
        fs::create_dir(folder)?;
        fs::set_permissions(folder, Permissions::from_mode(0o755))?;
    }
    Store::mkfs(&folder, 16 * MIB, &MkfsOptions::default())?;
    let mut recording = options(&[]);
    recording.record_transactions = Some(transactions.clone());
    recording.record_allocations = Some(allocations.clone());
    Store::export_db(&folder, &export, &options(&[]))?;
    Store::mount(&folder, &recording)?.unmount()?;

    assert_eq!([folder.join("block"), transactions, allocations].map(mode), [0o600; 3]);
    assert_eq!([mode(&export), mode(&folder)], [0o700, if folders_exist { 0o755 } else { 0o700 }]);
    Ok(())
}

#[rstest]
#[case(0o644, 0o600)]
#[case(0o660, 0o660)]
fn mkfs_closes_a_file_that_is_open_to_everyone(#[case] before: u32, #[case] after: u32) -> Result {
    let scratch = tempfile::tempdir()?;
    let [main, db] = ["main", "db"].map(|name| scratch.path().join(name));
    for path in [&main, &db] {
        File::create_new(path)?.set_len(16 * MIB)?;
        fs::set_permissions(path, Permissions::from_mode(before))?;
    }
    let mut mkfs = MkfsOptions::default();
    mkfs.db_device = Some(db.clone());
    Store::mkfs(&main, bluestore::Backing::InPlace, &mkfs)?;
    assert_eq!([main, db].map(mode), [after; 2]);
    Ok(())
}
