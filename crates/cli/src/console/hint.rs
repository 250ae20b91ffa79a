//! What a user can do about each of the library's errors.

use bluestore::{DbDeviceProblem, Error, ErrorKind, Limit, Record, blockdev, kvstore, txn};

use crate::error::{is_broken_pipe, store_error};

const SALVAGE: &str =
    "if the store is damaged, `bluestore salvage STORE ARCHIVE` copies out what can still be read";

pub(crate) const FOR_ONE_STORE: &str = "`bluestore cluster status` shows a cluster's nodes and space; a stopped node's store can be read, checked and expanded";

pub(crate) const CLUSTER_IS_FULL: &str =
    "remove objects, add a node, or expand the nodes' stores one at a time";

pub(crate) const CLUSTER_IS_SILENT: &str = "most nodes of a group must be running, and all or none \
     must use TLS; `bluestore cluster status` shows which answer";

pub(super) fn hint(error: &anyhow::Error) -> Option<&'static str> {
    if is_broken_pipe(error) {
        return Some("the reader stopped early, and has only a part");
    }
    let hint = store_error(error).and_then(store_hint);
    #[cfg(feature = "cluster")]
    let hint = hint.or_else(|| cluster_hint(error.chain().find_map(|it| it.downcast_ref())?));
    hint
}

#[cfg(feature = "cluster")]
fn cluster_hint(error: &bluestore_replica::Error) -> Option<&'static str> {
    use bluestore_replica::ErrorKind as Cluster;
    Some(match error.kind() {
        Cluster::NoSpace => CLUSTER_IS_FULL,
        Cluster::Unavailable | Cluster::OutcomeUnknown => CLUSTER_IS_SILENT,
        Cluster::Stopped => {
            "the other replicas go on; expand or repair this store and start the node again, or take \
             it out with `bluestore cluster remove`"
        }
        _ => return None,
    })
}

fn store_hint(error: &Error) -> Option<&'static str> {
    Some(match error.kind() {
        ErrorKind::NoSuchCollection => "`bluestore ls STORE` lists the collections",
        ErrorKind::NoSuchObject => "`bluestore ls STORE COLLECTION` lists the objects",
        ErrorKind::CollectionExists => "`bluestore collection set` changes its settings",
        ErrorKind::CollectionNotEmpty => "--recursive removes its objects too",
        ErrorKind::ObjectExists => "--force replaces it",
        ErrorKind::Frozen => "change a clone of it, or run `bluestore thaw` first",
        ErrorKind::OverQuota { .. } => {
            "remove objects or snapshots, or raise the quota with `bluestore collection set --quota`"
        }
        ErrorKind::StoreExists => "--force replaces it, and destroys all that it holds",
        ErrorKind::InTheWay(_) => "give the store a folder of its own",
        ErrorKind::DeviceNotBlank
        | ErrorKind::BadDbDevice { problem: DbDeviceProblem::NotBlank, .. } => {
            "check that it is the right one; --force destroys what it holds"
        }
        ErrorKind::NotAStore(_) => {
            "STORE is the folder that `bluestore mkfs STORE --size 1G` makes, or a device that \
             `bluestore mkfs DEVICE` has made a store"
        }
        ErrorKind::MovedOrCopied { .. } => {
            "if the store was moved, give `-o adopt_devices=true` once; if it was copied, copy that \
             device too, and name it with `-o db_device=PATH` or link `block` to it"
        }
        ErrorKind::SharedWithOriginal { .. } => {
            "copy that device too, and name it with `-o db_device=PATH` or link `block` to it; \
             --read-only needs no copy"
        }
        ErrorKind::Unsupported(_) => FOR_ONE_STORE,
        ErrorKind::Forbidden(_) => "give the cluster's address as STORE",
        ErrorKind::SnapshotExpired(_) => {
            "writers came first: run the command again, or read a clone, which never expires"
        }
        ErrorKind::Engine(txn::Error::JournalDamaged { .. }) => {
            "nothing was changed; after a salvage, `bluestore fsck STORE --deep --repair -o \
             accept_mismatch=true` mounts the store without that record and the later ones"
        }
        ErrorKind::Engine(txn::Error::LogInUse(_)) => {
            "mount and unmount it once with the program that has that log; or, after a salvage, give \
             up what the log holds with `bluestore fsck STORE --deep --repair -o accept_mismatch=true`"
        }
        ErrorKind::BadDbDevice { .. } => "if it has another name now, add `-o db_device=PATH` once",
        ErrorKind::NoLabel => {
            "check that it is the right device: a store's is `block` in its folder"
        }
        ErrorKind::Device(blockdev::Error::Missing(_)) => {
            "if that is a link, `ls -l` shows where it leads: attach the device there"
        }
        ErrorKind::DeviceTooSmall { size: 0, .. } => "a loop device is empty until it is attached",
        ErrorKind::WrongDatabase { .. } | ErrorKind::Kv(kvstore::Error::Missing { .. }) => {
            "if the store was made with a `db` folder, put that back: neither it nor `block` works alone"
        }
        ErrorKind::TooLarge { limit: Limit::ObjectSize, .. } => "an object holds up to 16 TiB",
        ErrorKind::NewerFormat(_) => "use a newer bluestore",
        ErrorKind::NoSpace { .. } => {
            "remove objects, or grow the store with `bluestore expand`; \
             an object that is being replaced keeps its space until the new one is whole"
        }
        ErrorKind::Checksum { .. } => {
            "`bluestore fsck STORE --deep` names every damaged object; restore those from a backup"
        }
        ErrorKind::Mismatch(_) | ErrorKind::Kv(kvstore::Error::RolledBack { .. }) => {
            "put back the device and the `db` or db device that belong together; failing that, \
             `bluestore fsck STORE --deep --repair -o accept_mismatch=true` accepts the loss"
        }
        ErrorKind::Damaged(Record::Stamp) => {
            "if neither the device nor its database was restored alone, `-o accept_mismatch=true` loses nothing"
        }
        ErrorKind::Damaged(Record::Label | Record::Superblock) => "restore the store from a backup",
        ErrorKind::Damaged(_) | ErrorKind::NeedsRepair(_) => {
            "`bluestore fsck STORE --repair` repairs what it can"
        }
        ErrorKind::Device(blockdev::Error::DirectIoRefused(_)) => "add `-o buffered=true`",
        ErrorKind::Device(blockdev::Error::Locked(_))
        | ErrorKind::Kv(kvstore::Error::Locked { .. }) => {
            "a store has one writer, or any number of commands with --read-only: wait for that program, or stop it; beside `serve`, its own user can run the commands that read or change objects"
        }
        ErrorKind::Device(blockdev::Error::Busy(_)) => "`lsblk` shows what holds it",
        ErrorKind::Device(blockdev::Error::InUse { .. }) => {
            "check that it is the right one, and end that use first: --force does not override it"
        }
        ErrorKind::Device(blockdev::Error::ReadOnly(_)) => "add --read-only, which writes nothing",
        ErrorKind::Device(blockdev::Error::FixedSize) => {
            "enlarge it, then run `bluestore expand` again"
        }
        _ if error.is_no_space() => {
            "free some space on the filesystem that holds the store; if that is not full, grow the \
             store with `bluestore expand`"
        }
        _ => return None,
    })
}

/// A second hint, for every error that damage can cause.
pub(super) fn salvage_hint(error: &Error) -> Option<&'static str> {
    let may_be_damage = match error.kind() {
        ErrorKind::Mismatch(_)
        | ErrorKind::NoLabel
        | ErrorKind::DeviceTooSmall { size: 1.., .. }
        | ErrorKind::WrongDatabase { database: None, .. }
        | ErrorKind::BadDbDevice {
            problem: DbDeviceProblem::NoLabel | DbDeviceProblem::TooSmall,
            ..
        } => true,
        _ => error.is_damage(),
    };
    may_be_damage.then_some(SALVAGE)
}
