//! The input's first piece is the journal's head, and each other a record. A record gets its link
//! and its checksums, and starts on the next block of the ring.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bluestore::blockdev::sim::SimDevice;
use bluestore::blockdev::{DeviceKind, Geometry};
use bluestore::kvstore::{Batch, CopyOnWriteKv, KvStore, MemKv, Prefix};
use bluestore::merge_router;
use bluestore::txn::{self, CommitMode, Engine, Transaction, salvage_journal};
use twox_hash::XxHash3_64;

use crate::Outcome;
use crate::input::{fitted, get_u64, join, pieces, set_u64};
use crate::specimen::assert_no_worker_panicked;

const RING: Range<u64> = 0..64 << 10;
const JOURNAL: CommitMode = CommitMode::Journal { ring: RING, mark: 512 << 10 };
const BLOCK: usize = 4096;
const HEAD: (Prefix, &[u8]) = (Prefix::new(b'J'), b"head");

// Places in the head, and in a record's header.
const EPOCH: usize = 18;
const LINK: usize = 24;
const LENGTHS: usize = 40;
const BODY_CHECKSUM: usize = 48;
const HEADER_CHECKSUM: usize = 56;
const HEADER: usize = 64;

fn parts() -> Result<(Arc<SimDevice>, Arc<MemKv>)> {
    let geometry = Geometry::new(1 << 20, 512, DeviceKind::Flash)?;
    Ok((Arc::new(SimDevice::with_geometry(geometry, 0)), Arc::new(MemKv::new(merge_router()))))
}

fn open(device: &Arc<SimDevice>, kv: &Arc<MemKv>) -> txn::Result<Engine> {
    let mut options = txn::Options::default();
    options.max_delay = Duration::from_secs(3600);
    Engine::open(device.clone(), kv.clone(), JOURNAL, &options, |_| Ok(()))
}

fn body_len(header: &[u8]) -> usize {
    let lengths = get_u64(header, LENGTHS) as usize;
    (lengths & 0xffff_ffff) * 24 + (lengths >> 32)
}

pub(crate) fn seeds() -> Result<Vec<Vec<u8>>> {
    let (device, kv) = parts()?;
    let (engine, table) = (open(&device, &kv)?, Prefix::new(b'O'));
    let mut seed = vec![kv.get(HEAD.0, HEAD.1)?.context("the journal has a head")?];
    let [mut rows, mut direct, mut deferred] = [(); 3].map(|()| Transaction::new());
    rows.batch_mut().set(table, b"key", b"value");
    rows.batch_mut().remove_range(table, b"a", b"b");
    rows.batch_mut().merge(Prefix::new(b'b'), b"key", &[1; 16]);
    direct.write_direct(RING.end, vec![0; 512].into());
    deferred.write_deferred(RING.end + 512, vec![1; 512].into());
    for (block, work) in [rows, deferred, direct].into_iter().enumerate() {
        engine.sequencer().submit(work)?.wait()?;
        let record = device.peek((block * BLOCK) as u64, BLOCK)?;
        seed.push(record[..HEADER + body_len(&record)].to_vec());
    }
    Ok(vec![join(seed)])
}

pub(crate) fn run(input: &[u8]) -> Result<Outcome> {
    let ((device, kv), mut pieces, mut batch) = (parts()?, pieces(input), Batch::new());
    let head = pieces.next().unwrap_or_default();
    batch.set(HEAD.0, HEAD.1, head);
    kv.submit_sync(&batch)?;

    let (epoch, mut link) = (get_u64(&fitted::<32>(head), EPOCH), 0);
    for (piece, offset) in pieces.zip(RING.step_by(BLOCK)) {
        let mut record = fitted::<BLOCK>(piece);
        let body = &record[HEADER..BLOCK.min(HEADER + body_len(&record))];
        let checksum = XxHash3_64::oneshot_with_seed(epoch, body);
        set_u64(&mut record, BODY_CHECKSUM, checksum);
        set_u64(&mut record, LINK, link);
        link = XxHash3_64::oneshot_with_seed(epoch, &record[..HEADER_CHECKSUM]);
        set_u64(&mut record, HEADER_CHECKSUM, link);
        device.poke(offset, &record)?;
    }
    drop(salvage_journal(&*device, &CopyOnWriteKv::new(kv.clone()), &JOURNAL));
    let Ok(engine) = open(&device, &kv) else { return Ok(Outcome::Refused) };
    let recovery = engine.recovery();
    assert_no_worker_panicked(engine.close());
    Ok(Outcome::of(recovery.replayed_records > 0 && recovery.dropped_records == 0))
}
