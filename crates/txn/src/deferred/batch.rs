//! BlueStore's DeferredBatch.

use std::collections::BTreeMap;
use std::ops::Range;

use bluestore_blockdev::IoContext;

use crate::write::{Write, io_context};

/// Writes to be done in place together. Later bytes win, so no two of them overlap, and the
/// device may do them in any order.
#[derive(Default)]
pub(super) struct DeferredBatch {
    writes: BTreeMap<u64, Write>,
}

impl DeferredBatch {
    pub(super) fn add(&mut self, write: Write) {
        let new = write.extent();
        while let Some((_, old)) = self.writes.range(..new.end).next_back() {
            let Range { start, end } = old.extent();
            if end <= new.start {
                break;
            }
            let rests = [start..new.start, new.end..end];
            let rests = rests.map(|rest| (!rest.is_empty()).then(|| old.slice(rest)));
            self.writes.remove(&start);
            self.writes.extend(rests.into_iter().flatten().map(|rest| (rest.offset, rest)));
        }
        self.writes.insert(write.offset, write);
    }

    pub(super) fn into_io(self) -> IoContext {
        io_context(self.into_writes())
    }

    pub(super) fn into_writes(self) -> impl Iterator<Item = Write> {
        self.writes.into_values()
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
                batch.add(Write { offset: offset as u64, data: vec![fill; len].into(), tag: Default::default() });
                expected[offset..offset + len].fill(fill);
            }
            let mut written = [0; 52];
            for Write { offset, data, .. } in batch.into_writes() {
                let place = &mut written[offset as usize..][..data.len()];
                prop_assert!(place.iter().all(|&byte| byte == 0));
                place.copy_from_slice(&data);
            }
            prop_assert_eq!(written, expected);
        }
    }
}
