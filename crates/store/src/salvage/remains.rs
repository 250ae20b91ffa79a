//! From a damaged store's devices and files to parts that mount.

use std::path::Path;
use std::sync::Arc;

use super::damage::Damage;
use super::doubts::Doubts;
use super::forgiving::{Forgiving, Unreadable};
use super::rows;
use crate::blockdev::CopyOnWriteDevice;
use crate::bluefs::Remains;
use crate::device::files::{Files, open_main};
use crate::device::folder::DB_FOLDER;
use crate::device::labels::write_sector;
use crate::device::{Device, Devices};
use crate::format::keys::{Key, STAMP_KEY, SUPER};
use crate::kvstore::{CopyOnWriteKv, KvStore, Rescued};
use crate::mount::db_folder::label_from;
use crate::mount::recovery::{matching_superblock, stored_superblock};
use crate::mount::stamped_kv::Found;
use crate::{
    DbDeviceProblem, DbLayout, Error, ErrorKind, Label, Options, Parts, Record, Result,
    merge_router, txn,
};

/// Parts that keep all changes in memory, and what is wrong with them.
pub(crate) struct Gathered {
    pub(crate) parts: Parts,
    pub(crate) doubts: Doubts,
}

/// `options` must be for a read-only mount.
pub(crate) fn from_path(path: &Path, options: &Options) -> Result<Gathered> {
    let main = Arc::new(open_main(path, options)?);
    let (folder, mut doubts) = (path.join(DB_FOLDER), Doubts::default());
    let label = match Label::read(&as_found(main.clone())) {
        Ok(label) if label.db == DbLayout::Device => {
            return from_parts(Parts::in_files(Files::open(path, main, &label, options)?), options);
        }
        Ok(_) if !path.is_dir() => return Err(ErrorKind::DatabaseElsewhere.into()),
        Err(error) if !folder.is_dir() || !is_lost_label(error.kind()) => return Err(error),
        label => label,
    };
    let rescued = Rescued::from_folder(folder, merge_router())?;
    let label = label.or_else(|error| {
        doubts.add(Damage::Record(Record::Label));
        label_from(&rescued).ok_or(error)
    })?;
    gather(label.clone(), (in_memory(main, label.size, &mut doubts), None), rescued, doubts)
}

pub(crate) fn from_parts(parts: Parts, options: &Options) -> Result<Gathered> {
    let Parts { device: main, db_device: db, .. } = parts;
    let (label, mut doubts) = (Label::read(&as_found(main.clone()))?, Doubts::default());
    if label.db == DbLayout::External {
        return Err(ErrorKind::DatabaseElsewhere.into());
    }
    // Its label is not needed, since BlueFS checks whose it is.
    let db = label.db_device.as_ref().map(|expected| {
        let path = options.db_device.as_ref().unwrap_or(&expected.path);
        let db = db.ok_or_else(|| Error::bad_db_device(path, DbDeviceProblem::Missing));
        db.map(|db| (db, expected.size))
    });
    let db = db.transpose()?;
    // BlueFS must see which reads fail, to know whether its other copy makes up for them.
    let padded = |(device, size)| Arc::new(Forgiving::padding(device, size)) as Device;
    let devices =
        Devices::new(label.clone(), padded((main.clone(), label.size)), db.clone().map(padded));
    let remains = Remains::find(devices.volume())?;
    let main = in_memory(main, label.size, &mut doubts);
    let db = db.map(|(db, size)| in_memory(db, size, &mut doubts));
    remains.damage().into_iter().for_each(|damage| doubts.add(Damage::BlueFs(damage)));
    gather(label, (main, db), Rescued::from_bluefs(&remains, merge_router()), doubts)
}

fn as_found(main: Device) -> Forgiving {
    Forgiving::new(main, 0, Unreadable::default())
}

fn is_lost_label(kind: &ErrorKind) -> bool {
    matches!(kind, ErrorKind::NoLabel | ErrorKind::Damaged(Record::Label))
}

fn in_memory(device: Device, size: u64, doubts: &mut Doubts) -> Device {
    if let missing @ 1.. = size.saturating_sub(device.geometry().size) {
        doubts.add(Damage::ShortDevice(missing));
    }
    Arc::new(CopyOnWriteDevice::new(Arc::new(Forgiving::new(device, size, doubts.unreadable()))))
}

fn gather(
    label: Label,
    (main, db): (Device, Option<Device>),
    rescued: Rescued,
    mut doubts: Doubts,
) -> Result<Gathered> {
    for file in rescued.damaged() {
        doubts.add(Damage::DbFile(file.name.clone()));
        file.gaps.iter().for_each(|gap| doubts.add_gap(gap.clone()));
    }
    // Only a sound database can be expected to say whose it is.
    if rescued.damaged().is_empty() || stored_superblock(&rescued).is_ok_and(|row| row.is_some()) {
        matching_superblock(&rescued, &label)?;
    }
    let (devices, kv) =
        (Devices::new(label, main, db.clone()), CopyOnWriteKv::new(Arc::new(rescued)));
    repair_header(&devices, &kv, &mut doubts)?;

    let (device, commit) = devices.for_engine();
    let journal = doubts.replaying(|| txn::salvage_journal(&*device, &kv, &commit))?;
    if journal.lost_records > 0 {
        doubts.add(Damage::Journal(journal.lost_records));
    }
    if journal.dropped_records > 0 {
        doubts.add(Damage::JournalEnd(journal.dropped_records));
    }
    rows::make_mountable(&kv, devices.label(), &mut doubts)?;
    let parts = Parts { db_device: db, ..Parts::new(devices.main().clone(), Arc::new(kv)) };
    Ok(Gathered { parts, doubts })
}

/// Notes what is wrong with the labels and the stamp, and writes them as mkfs does.
fn repair_header(devices: &Devices, kv: &dyn KvStore, doubts: &mut Doubts) -> Result<()> {
    let (main, label) = (&**devices.main(), devices.label());
    if !devices.bad_labels(0)?.is_empty() {
        doubts.add(Damage::Record(Record::Label));
    }
    match Found::read(main, kv, label)?.matching().as_ref().map_err(|error| error.kind()) {
        Ok(_) => {}
        Err(ErrorKind::Mismatch(mismatch)) if !doubts.has_row(&Key::new(SUPER, &[STAMP_KEY])) => {
            doubts.add(Damage::Mismatch(*mismatch));
        }
        Err(_) => doubts.add(Damage::Record(Record::Stamp)),
    }
    devices.write_labels()?;
    write_sector(main, &label.header.stamps(), &[0; _])
}
