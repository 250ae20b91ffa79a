//! Plain data that nodes and clients share. Whatever is stored is encoded by [`encode`], so the
//! order of its fields and variants is part of the format.

mod address;
mod command;
mod copy;
mod history;
mod ids;
pub(crate) mod limits;
mod lineage;
mod map;
pub(crate) mod payload;
mod quorum;
pub(crate) mod raft;
mod room;
mod scrub;
mod window;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::address::Address;
pub(crate) use self::command::{Change, Command, GroupRead, Outcome, Ticket};
pub(crate) use self::copy::{Basis, Comparison, Part};
pub(crate) use self::history::{Digest, History};
pub(crate) use self::ids::{Charter, ClusterId, LogIndex, ReplicaId, RunId, SessionId, SnapshotId};
pub use self::ids::{ClusterName, GroupId, Shape};
pub(crate) use self::lineage::{Flag, Ledger, Lineages, NodeId};
pub(crate) use self::map::{ClusterMap, LostMark, NodeEntry, Routes, StoredMap};
pub(crate) use self::quorum::{Quorum, Tenure};
pub(crate) use self::room::{Room, Use};
pub(crate) use self::scrub::{Place, ScrubPass, ScrubProgress, Slice, SliceEnd};
pub(crate) use self::window::{BLOCK, Window};

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    // Growing it would copy the data that it has by then.
    let buffer = Vec::with_capacity(limits::encoded_size(value) as usize);
    postcard::to_io(value, buffer).expect("plain data encodes")
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> std::io::Result<T> {
    postcard::from_bytes(bytes).map_err(|_| {
        let what = "a record cannot be decoded: it is damaged, or from a later release";
        std::io::Error::new(std::io::ErrorKind::InvalidData, what)
    })
}
