//! The input is all that another process sends to a served store, after the handshake.

use std::sync::Arc;

use anyhow::Result;
use bluestore::Depth;
use bluestore_remote::{Client, Server};
use serde::Serialize;

use crate::input::get_u64;
use crate::specimen::Specimen;
use crate::{Outcome, panics, requests};

/// A socket's buffer takes this much, so the client can send all before it reads.
const MAX_INPUT: usize = 32 << 10;

/// `request` starts with the number of its variant.
fn message(request: impl Serialize) -> Result<Vec<u8>> {
    let bytes = postcard::to_stdvec(&request)?;
    Ok([&(bytes.len() as u64).to_le_bytes()[..], &bytes].concat())
}

pub(crate) fn seeds() -> Result<Vec<Vec<u8>>> {
    let (read, write, take_snapshot, drop_snapshot) = (0_u8, 1_u8, 2_u8, 3_u8);
    let seed = |snapshot: Option<u64>| {
        let changes = requests::changes().into_iter().map(|change| message((write, change)));
        let reads = requests::reads().into_iter().map(|it| message((read, snapshot, it)));
        let all = changes.chain([message((take_snapshot, Some("new")))]).chain(reads);
        Ok(all.chain([message((drop_snapshot, 1_u64))]).collect::<Result<Vec<_>>>()?.concat())
    };
    [None, Some(1)].into_iter().map(seed).collect()
}

/// The last may be cut short.
fn count_messages(mut bytes: &[u8]) -> usize {
    let next = || {
        let len = (!bytes.is_empty()).then(|| get_u64(bytes, 0).saturating_add(8))?;
        bytes.split_off(..len.min(bytes.len() as u64) as usize)
    };
    std::iter::from_fn(next).count()
}

pub(crate) fn run(input: &[u8]) -> Result<Outcome> {
    // The file only stands for the device, which names the socket.
    let (store, device) = (Arc::new(Specimen::copy().mount()?), tempfile::NamedTempFile::new()?);
    let input = &input[..input.len().min(MAX_INPUT)];
    let replies = panics::assert_none_during(|| {
        let _server = Server::start(store.clone(), &device)?;
        anyhow::Ok(Client::connect(&device)?.send_raw(input))
    })?;
    let mut store = Arc::into_inner(store).expect("the server has let go");
    assert_eq!(store.fsck(Depth::Deep)?.findings, []);
    Ok(Outcome::of(count_messages(&replies) == count_messages(input)))
}
