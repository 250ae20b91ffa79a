//! Sends a state to another replica, as a stream of transactions that rebuild its collection.
//!
//! The source is a snapshot of the store, so entries go on being applied meanwhile. Only a few
//! parts are in memory at a time.

use std::io;
use std::mem;

use bluestore::{Query, Snapshot, Transaction};
use futures_util::{Stream, stream};
use tokio::sync::mpsc;

use super::applier::read_meta;
use super::names::STATE;
use crate::model::raft::SnapshotMeta;
use crate::wire::calls::Part;

const PART_BYTES: u64 = 1 << 20;
const PARTS_AHEAD: usize = 2;
const EXTENTS_AT_A_TIME: usize = 256;
/// What an operation is taken to cost besides its names and data.
const OVERHEAD: usize = 256;

/// A state as of one entry.
pub(crate) struct Frozen {
    snapshot: Snapshot<'static>,
    meta: SnapshotMeta,
}

impl Frozen {
    pub(super) fn new(snapshot: Snapshot<'static>) -> io::Result<Self> {
        Ok(Self { meta: read_meta(|key| snapshot.attr_get(STATE, key))?, snapshot })
    }

    pub(crate) fn meta(&self) -> &SnapshotMeta {
        &self.meta
    }

    pub(crate) fn into_parts(self) -> impl Stream<Item = bluestore::Result<Part>> + Send {
        let (parts, mut receiver) = mpsc::channel(PARTS_AHEAD);
        tokio::task::spawn_blocking(move || {
            let mut packer = Packer { parts, part: Transaction::new(), bytes: 0 };
            let end = match packer.pack_all(&self.snapshot) {
                Ok(()) => Ok(Part::End),
                Err(Stop::Failed(error)) => Err(error),
                Err(Stop::Unwanted) => return,
            };
            drop(packer.parts.blocking_send(end));
        });
        stream::poll_fn(move |context| receiver.poll_recv(context))
    }
}

enum Stop {
    Failed(bluestore::Error),
    Unwanted,
}

impl From<bluestore::Error> for Stop {
    fn from(error: bluestore::Error) -> Self {
        Self::Failed(error)
    }
}

struct Packer {
    parts: mpsc::Sender<bluestore::Result<Part>>,
    part: Transaction,
    bytes: u64,
}

impl Packer {
    fn pack_all(&mut self, state: &Snapshot<'_>) -> Result<(), Stop> {
        Query::all()
            .items(|query| state.list(query))
            .try_for_each(|name| self.pack(state, &name?))?;
        self.send()
    }

    fn pack(&mut self, state: &Snapshot<'_>, name: &[u8]) -> Result<(), Stop> {
        let size = state.stat(name)?.size;
        self.room_for(name, 0)?.create(name).truncate(name, size);
        let mut rest = 0..size;
        while !rest.is_empty() {
            let extents = state.extents(name, rest.clone(), EXTENTS_AT_A_TIME)?;
            rest.start = extents.get(EXTENTS_AT_A_TIME - 1).map_or(size, |last| last.end);
            for extent in extents {
                for offset in extent.clone().step_by(PART_BYTES as usize) {
                    let data = state.read(name, offset, PART_BYTES.min(extent.end - offset))?;
                    self.room_for(name, data.len())?.write(name, offset, data);
                }
            }
        }
        for row in Query::all().items(|query| state.attr_list(name, query)) {
            let (key, value) = row?;
            self.room_for(name, key.len() + value.len())?.attr_set(name, key, value);
        }
        for row in Query::all().items(|query| state.omap_list(name, query)) {
            let (key, value) = row?;
            self.room_for(name, key.len() + value.len())?.omap_set(name, key, value);
        }
        if let Some(header) = state.omap_get_header(name)? {
            self.room_for(name, header.len())?.omap_set_header(name, header);
        }
        Ok(())
    }

    fn room_for(&mut self, name: &[u8], bytes: usize) -> Result<&mut Transaction, Stop> {
        if self.bytes >= PART_BYTES {
            self.send()?;
        }
        self.bytes += (OVERHEAD + name.len() + bytes) as u64;
        Ok(&mut self.part)
    }

    fn send(&mut self) -> Result<(), Stop> {
        self.bytes = 0;
        self.parts
            .blocking_send(Ok(Part::More(mem::take(&mut self.part))))
            .map_err(|_| Stop::Unwanted)
    }
}
