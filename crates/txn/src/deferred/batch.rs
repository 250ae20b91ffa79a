//! BlueStore's DeferredBatch.

use std::collections::BTreeMap;

use bluestore_blockdev::IoContext;
use bytes::Bytes;

use crate::write::{Write, io_context};

/// Writes to be done in place together. Later bytes win, so no two of them overlap, and the
/// device may do them in any order.
#[derive(Default)]
pub(super) struct DeferredBatch {
    writes: BTreeMap<u64, Bytes>,
}

impl DeferredBatch {
    pub(super) fn add(&mut self, write: Write) {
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

    pub(super) fn into_io(self) -> IoContext {
        io_context(self.into_writes())
    }

    pub(super) fn into_writes(self) -> impl Iterator<Item = Write> {
        self.writes.into_iter().map(|(offset, data)| Write { offset, data })
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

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
    }
}
