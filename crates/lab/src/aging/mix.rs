use fastrand::Rng;

const KIB: u64 = 1024;
const MIB: u64 = 1024 * KIB;

/// A distribution of object sizes.
#[derive(Clone, Copy, PartialEq, Eq, strum::Display, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub(super) enum Mix {
    /// 4 to 64 KiB, each doubling equally likely
    Small,
    /// 4 KiB to 4 MiB, each doubling equally likely
    Wide,
    /// Nine in ten are 4 KiB, and the rest 4 MiB
    Bimodal,
    /// 1 to 4 MiB, uniformly
    Large,
}

impl Mix {
    /// One size, rounded up to whole blocks.
    pub(super) fn draw(self, rng: &mut Rng, block_size: u64) -> u64 {
        let bytes = match self {
            Self::Small => up_to_a_power_of_two(rng, 4),
            Self::Wide => up_to_a_power_of_two(rng, 10),
            Self::Bimodal if rng.u8(..10) == 0 => 4 * MIB,
            Self::Bimodal => 4 * KIB,
            Self::Large => rng.u64(MIB..=4 * MIB),
        };
        bytes.next_multiple_of(block_size)
    }
}

/// 4 KiB, or a size within one of the next `doublings` doublings.
fn up_to_a_power_of_two(rng: &mut Rng, doublings: u32) -> u64 {
    let top = (4 * KIB) << rng.u32(..=doublings);
    rng.u64(top / 2 + 1..=top).max(4 * KIB)
}
