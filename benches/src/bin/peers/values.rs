//! The keys and values. Both follow from a number, so a reader knows what it must find.

use bytes::Bytes;

/// Far more than the processor's cache holds.
const NOISE: usize = 64 << 20;

/// Sixteen hexadecimal digits, in no order.
#[derive(Clone, Copy)]
pub(crate) struct Key {
    number: u64,
    digits: [u8; 16],
}

fn scatter(number: u64) -> u64 {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Key {
    pub(crate) fn nth(number: u64) -> Self {
        let digit = |at: usize| (scatter(number) >> (60 - 4 * at)) as usize % 16;
        Self { number, digits: std::array::from_fn(|at| b"0123456789abcdef"[digit(at)]) }
    }

    pub(crate) fn number(&self) -> u64 {
        self.number
    }

    pub(crate) fn as_str(&self) -> &str {
        str::from_utf8(&self.digits).expect("digits are text")
    }
}

impl AsRef<[u8]> for Key {
    fn as_ref(&self) -> &[u8] {
        &self.digits
    }
}

pub(crate) struct Values(Bytes);

impl Values {
    pub(crate) fn new() -> Self {
        let mut noise = vec![0; NOISE];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        Self(noise.into())
    }

    /// Like most programs' data, it is not aligned for `O_DIRECT`.
    pub(crate) fn nth(&self, number: u64, len: usize) -> Bytes {
        let start = (scatter(number) >> 32) as usize % (NOISE - len);
        self.0.slice(start..start + len)
    }
}
