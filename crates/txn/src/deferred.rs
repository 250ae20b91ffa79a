//! Deferred writes: their `L` rows, the batch that writes them in place, and their replay.
//!
//! A row's key is the sequencer's id and the transaction's number, each a big-endian u64, so a
//! sequencer's rows sort in commit order. Its value is a version byte and then, for each write,
//! the offset and the length as little-endian u64s, and the bytes.

use std::collections::BTreeMap;

use bluestore_blockdev::{BlockDevice, IoContext};
use bluestore_kvstore::{Batch, KvStore, Prefix};
use bytes::{Buf, BufMut, Bytes};

use crate::sequencer::{Seq, SequencerId};
use crate::shared::is_whole_sectors;
use crate::transaction::{Write, io_context, total_bytes};
use crate::{Error, Result};

const PREFIX: Prefix = Prefix::new(b'L');
const VERSION: u8 = 1;

/// How much replay holds in memory before it writes.
const REPLAY_BYTES: usize = 16 << 20;

fn key(sequencer: SequencerId, seq: Seq) -> [u8; 16] {
    (u128::from(sequencer.0) << 64 | u128::from(seq.0)).to_be_bytes()
}

/// Adds the row for a transaction's deferred writes, if it has any.
pub(crate) fn add_row(batch: &mut Batch, sequencer: SequencerId, seq: Seq, writes: &[Write]) {
    if !writes.is_empty() {
        batch.set(PREFIX, &key(sequencer, seq), &encode(writes));
    }
}

pub(crate) fn remove_row(batch: &mut Batch, sequencer: SequencerId, seq: Seq) {
    batch.remove(PREFIX, &key(sequencer, seq));
}

fn encode(writes: &[Write]) -> Vec<u8> {
    let mut value = Vec::with_capacity(1 + 16 * writes.len() + total_bytes(writes) as usize);
    value.put_u8(VERSION);
    for write in writes {
        value.put_u64_le(write.offset);
        value.put_u64_le(write.data.len() as u64);
        value.put_slice(&write.data);
    }
    value
}

fn decode(mut value: Bytes) -> Option<Vec<Write>> {
    if value.try_get_u8().ok()? != VERSION {
        return None;
    }
    let mut writes = Vec::new();
    while !value.is_empty() {
        let offset = value.try_get_u64_le().ok()?;
        let len = usize::try_from(value.try_get_u64_le().ok()?).ok()?;
        writes.push(Write { offset, data: (len <= value.len()).then(|| value.split_to(len))? });
    }
    Some(writes)
}

/// Writes to be done in place together. Later bytes win, so no two of them overlap, and the
/// device may do them in any order.
#[derive(Default)]
pub(crate) struct DeferredBatch {
    writes: BTreeMap<u64, Bytes>,
}

impl DeferredBatch {
    pub(crate) fn add(&mut self, write: Write) {
        let new = write.extent();
        while let Some((&start, old)) = self.writes.range(..new.end).next_back() {
            let (old, end) = (old.clone(), start + old.len() as u64);
            if end <= new.start {
                break;
            }
            self.writes.remove(&start);
            if end > new.end {
                self.writes.insert(new.end, old.slice((new.end - start) as usize..));
            }
            if start < new.start {
                self.writes.insert(start, old.slice(..(new.start - start) as usize));
            }
        }
        self.writes.insert(write.offset, write.data);
    }

    pub(crate) fn into_io(self) -> IoContext {
        io_context(self.writes.into_iter().map(|(offset, data)| Write { offset, data }))
    }
}

/// Writes every `L` row in place and removes it. Returns how many there were.
///
/// The rows must be durable, or a write could outlive its own commit.
pub(crate) fn replay(device: &dyn BlockDevice, kv: &dyn KvStore) -> Result<u64> {
    let mut rows = kv.scan(PREFIX, &[], None).peekable();
    if rows.peek().is_none() {
        return Ok(0);
    }

    let (mut removals, mut count) = (Batch::new(), 0);
    while rows.peek().is_some() {
        let (mut batch, mut held) = (DeferredBatch::default(), 0);
        while held < REPLAY_BYTES
            && let Some(row) = rows.next()
        {
            let (key, value) = row?;
            held += value.len();
            for write in decode(value.into()).ok_or(Error::RowDamaged(PREFIX))? {
                if !is_whole_sectors(&write.extent(), device.geometry()) {
                    return Err(Error::BadExtent(write.extent()));
                }
                batch.add(write);
            }
            removals.remove(PREFIX, &key);
            count += 1;
        }
        device.run(batch.into_io())?;
    }
    device.flush()?;
    kv.submit_sync(&removals)?;
    Ok(count)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_row_has_these_bytes() {
        assert_eq!(key(SequencerId(1), Seq(2)), [0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 2]);
        let writes = [Write { offset: 0x1000, data: Bytes::from_static(b"ab") }];
        let value = b"\x01\x00\x10\0\0\0\0\0\0\x02\0\0\0\0\0\0\0ab";
        assert_eq!(encode(&writes), value);
        assert_eq!(decode(Bytes::from_static(value)).unwrap(), writes);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn later_bytes_win_and_nothing_overlaps(writes in vec((0..40usize, 1..12usize), 0..20)) {
            let (mut batch, mut expected) = (DeferredBatch::default(), [0; 52]);
            for (fill, (offset, len)) in (1u8..).zip(writes) {
                batch.add(Write { offset: offset as u64, data: vec![fill; len].into() });
                expected[offset..offset + len].fill(fill);
            }
            let mut written = [0; 52];
            for (offset, data) in batch.writes {
                let place = &mut written[offset as usize..][..data.len()];
                prop_assert!(place.iter().all(|&byte| byte == 0));
                place.copy_from_slice(&data);
            }
            prop_assert_eq!(written, expected);
        }

        #[test]
        fn a_damaged_row_is_refused_or_means_what_it_says(at in 0..25usize, byte: u8, cut in 0..26usize) {
            let mut value = encode(&[Write { offset: 512, data: vec![9; 8].into() }]);
            value[at] = byte;
            value.truncate(cut);
            if let Some(writes) = decode(value.clone().into()) {
                prop_assert_eq!(encode(&writes), value);
            }
        }
    }
}
