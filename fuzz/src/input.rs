//! An input of several pieces. Each has its length before it, as a little-endian u16.

pub(crate) fn join<T: AsRef<[u8]>>(pieces: impl IntoIterator<Item = T>) -> Vec<u8> {
    let framed = |piece: T| [&(piece.as_ref().len() as u16).to_le_bytes(), piece.as_ref()].concat();
    pieces.into_iter().flat_map(framed).collect()
}

/// The last piece may be cut short.
pub(crate) fn pieces(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = u16::from_le_bytes(input.split_off(..2)?.try_into().ok()?);
        input.split_off(..input.len().min(len.into()))
    })
}

/// `bytes`, cut or filled with zeros.
pub(crate) fn fitted<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0))
}

pub(crate) fn get_u64(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(fitted(&bytes[at..]))
}

pub(crate) fn set_u64(bytes: &mut [u8], at: usize, value: u64) {
    bytes[at..at + 8].copy_from_slice(&value.to_le_bytes());
}
