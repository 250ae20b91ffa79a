//! The `L` rows that hold deferred writes until they are in place.
//!
//! A row's key is the sequencer's id and the transaction's number, each a big-endian u64, so a
//! sequencer's rows sort in commit order. Its value is a version byte and then, for each write,
//! the offset and the length as little-endian u64s, and the bytes. A write may be only a part
//! of a sector.

use bluestore_blockdev::{Purpose, Tag};
use bluestore_kvstore::{Batch, Prefix};
use bytes::{Buf, BufMut, Bytes};

use crate::context::TransContext;
use crate::seq::{Seq, SequencerId};
use crate::write::{Write, total_bytes};

pub(super) const PREFIX: Prefix = Prefix::new(b'L');
const VERSION: u8 = 1;

/// A row holds no tag, so this is all that replay knows of a write.
pub(super) const REPLAYED: Tag = Tag::new(Purpose::Deferred);

fn key(sequencer: SequencerId, seq: Seq) -> [u8; 16] {
    (u128::from(sequencer.0) << 64 | u128::from(seq.0)).to_be_bytes()
}

/// Adds the row for a transaction's deferred writes, if it has any.
pub(crate) fn add_row(txc: &mut TransContext) {
    let changes = txc.work.take_changes();
    if !changes.is_empty() {
        let (key, value) = (key(txc.sequencer().id, txc.seq()), encode(&changes));
        txc.work.batch_mut().set(PREFIX, &key, &value);
    }
}

pub(crate) fn remove_row(txc: &TransContext, batch: &mut Batch) {
    batch.remove(PREFIX, &key(txc.sequencer().id, txc.seq()));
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

pub(super) fn decode(mut value: Bytes) -> Option<Vec<Write>> {
    if value.try_get_u8().ok()? != VERSION {
        return None;
    }
    let mut writes = Vec::new();
    while !value.is_empty() {
        let offset = value.try_get_u64_le().ok()?;
        let len = usize::try_from(value.try_get_u64_le().ok()?).ok()?;
        let data = (len <= value.len()).then(|| value.split_to(len))?;
        writes.push(Write { offset, data, tag: REPLAYED });
    }
    Some(writes)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_row_has_these_bytes() {
        assert_eq!(key(SequencerId(1), Seq(2)), [0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 2]);
        let writes = [Write { offset: 0x1000, data: Bytes::from_static(b"ab"), tag: REPLAYED }];
        let value = b"\x01\x00\x10\0\0\0\0\0\0\x02\0\0\0\0\0\0\0ab";
        assert_eq!(encode(&writes), value);
        assert_eq!(decode(Bytes::from_static(value)).unwrap(), writes);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_damaged_row_is_refused_or_means_what_it_says(at in 0..25usize, byte: u8, cut in 0..26usize) {
            let mut value = encode(&[Write { offset: 512, data: vec![9; 8].into(), tag: REPLAYED }]);
            value[at] = byte;
            value.truncate(cut);
            if let Some(writes) = decode(value.clone().into()) {
                prop_assert_eq!(encode(&writes), value);
            }
        }
    }
}
