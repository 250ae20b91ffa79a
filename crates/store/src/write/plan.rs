//! Decides how each part of a write gets to the device. Nothing here does anything.

use std::ops::Range;

use crate::format::shard::{Shard, Slot};
use crate::ranges::round_inward;

/// How data gets to the device.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    /// Before the commit, to new space.
    Direct,
    /// Inside the commit, and to its place afterwards.
    Deferred,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Method {
    /// Whole units go to new space, and what held them is let go.
    WholeUnits,
    /// Part of a unit that is a hole: it gets a unit, of which only these blocks are written.
    IntoHole,
    /// Merged with the old bytes, and deferred over them.
    InPlace,
    /// Part of a unit that is shared, compressed or in a snapshot: merged with the old bytes, and
    /// written to a new one.
    CopyOnWrite,
}

/// Splits a write within one shard at the allocation unit, into head, middle and tail. `preferred`
/// is deferred for writes so small that they should not move data. `is_in_snapshot` is asked
/// about the addresses of units that could be overwritten.
pub(super) fn plan(
    shard: &Shard,
    range: &Range<u64>,
    preferred: Route,
    is_in_snapshot: &dyn Fn(u64) -> bool,
) -> impl Iterator<Item = (Range<u64>, Method)> + Clone + use<> {
    let middle = round_inward(range, shard.unit);
    let is_own = |slot: &Slot| matches!(*slot, Slot::Plain { address, share: None } if !is_in_snapshot(address));
    let partial = |part: Range<u64>| {
        let method = match &shard.slots[shard.slots_in(&part)] {
            [Slot::Hole] => Method::IntoHole,
            [slot] if is_own(slot) => Method::InPlace,
            _ => Method::CopyOnWrite,
        };
        (part, method)
    };
    let in_place =
        preferred == Route::Deferred && shard.slots[shard.slots_in(&middle)].iter().all(is_own);
    let whole = (middle.clone(), if in_place { Method::InPlace } else { Method::WholeUnits });

    let parts = [partial(range.start..middle.start), whole, partial(middle.end..range.end)];
    parts.into_iter().filter(|(part, _)| !part.is_empty())
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroU64;

    use rstest::rstest;

    use super::Method::*;
    use super::*;
    use crate::format::keys::{Id, ShareId};

    /// Units of 8192 bytes: own, own, shared, hole, compressed.
    fn shard() -> Shard {
        let mut shard = Shard::empty(0, 8192);
        let plain = |share| Slot::Plain { address: 0, share };
        let shared = plain(Some(ShareId(Id(NonZeroU64::MIN))));
        shard.slots[..5].copy_from_slice(&[
            plain(None),
            plain(None),
            shared,
            Slot::Hole,
            Slot::Compressed(0),
        ]);
        shard
    }

    #[rstest]
    #[case::inside_one_unit(10..20, Route::Direct, &[(10..20, InPlace)])]
    #[case::a_whole_block_of_a_unit(0..4096, Route::Direct, &[(0..4096, InPlace)])]
    #[case::across_a_boundary(16000..17000, Route::Direct, &[(16000..16384, InPlace), (16384..17000, CopyOnWrite)])]
    #[case::mixed(100..25000, Route::Direct, &[(100..8192, InPlace), (8192..24576, WholeUnits), (24576..25000, IntoHole)])]
    #[case::compressed(33000..33001, Route::Direct, &[(33000..33001, CopyOnWrite)])]
    #[case::whole_units_move(0..16384, Route::Direct, &[(0..16384, WholeUnits)])]
    #[case::small_ones_stay(0..16384, Route::Deferred, &[(0..16384, InPlace)])]
    #[case::shared_ones_never_stay(8192..24576, Route::Deferred, &[(8192..24576, WholeUnits)])]
    fn splits_into_head_middle_and_tail(
        #[case] range: Range<u64>,
        #[case] preferred: Route,
        #[case] expected: &[(Range<u64>, Method)],
    ) {
        assert_eq!(plan(&shard(), &range, preferred, &|_| false).collect::<Vec<_>>(), expected);
    }
}
