use std::sync::atomic::{AtomicU64, Ordering};

/// Whose entries these are. Each collection sees only its own, so one cannot meet what another
/// cached of space that has since changed hands; and taking a new scope forgets them all.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Scope(u64);

impl Default for Scope {
    fn default() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

impl Scope {
    pub(super) fn to_bytes(self) -> [u8; 8] {
        self.0.to_le_bytes()
    }
}
