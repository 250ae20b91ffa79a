//! Tests of one replica's log and state, with no network.

mod format;
mod sessions;
mod suite;

use std::sync::Arc;

use bluestore::blockdev::sim::SimDevice;
use bluestore::kvstore::MemKv;
use bluestore::{Options, Parts, Store};

use crate::group_peers::GroupPeers;
use crate::state::{Machine, State};
use crate::storage::{Directory, Log, Record};
use crate::wire::Peers;
use crate::wire::calls::Target;

pub(crate) fn new_store() -> Arc<Store> {
    let device = Arc::new(SimDevice::new(64 << 20, 1));
    let kv = Arc::new(MemKv::new(bluestore::merge_router()));
    let parts = || Parts::new(device.clone(), kv.clone());
    Store::mkfs_on(parts(), &Default::default()).unwrap();
    Arc::new(Store::mount_on(parts(), &Options::default()).unwrap())
}

/// A store with one replica in it.
struct Bench {
    directory: Directory,
    record: Record,
}

impl Bench {
    fn new() -> Self {
        let store = new_store();
        let (directory, record) = (Directory::open(store.clone()).unwrap(), Record::new(1.into()));
        Log::create(&store, &record.log()).and(State::create(&store, &record)).unwrap();
        directory.join(&format::charter(), std::slice::from_ref(&record)).unwrap();
        Self { directory, record }
    }

    /// From what is in the store, as after a restart.
    fn open(&self) -> (Log, Machine) {
        let Self { directory, record } = self;
        let peers = Arc::new(Peers::new("test".parse().unwrap(), None));
        let peers = GroupPeers::new(peers, Target { group: record.group, replica: record.replica });
        let log =
            Log::open(directory.store().clone(), Arc::default(), record, peers.clone()).unwrap();
        let state = State::open(directory.clone(), record.clone()).unwrap();
        (log.clone(), Machine::new(state.into(), log, peers))
    }
}
