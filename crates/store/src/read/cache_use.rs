//! What a read takes from the data cache, and what it leaves there.

use bytes::Bytes;

use crate::cache::{CachedRun, Caches, Scope};
use crate::format::BLOCK;

#[derive(Clone, Copy)]
pub(super) enum CacheUse {
    None,
    /// Looks at blocks and runs, and keeps blocks.
    Blocks(Scope),
    /// Looks at runs.
    Passing(Scope),
    /// Looks at runs, and keeps them.
    Runs(Scope),
}

impl CacheUse {
    pub(super) fn block(self, caches: &Caches, address: u64) -> Option<Bytes> {
        let Self::Blocks(scope) = self else { return None };
        caches.block(scope, address)
    }

    pub(super) fn run(self, caches: &Caches, address: u64) -> Option<CachedRun> {
        let (Self::Blocks(scope) | Self::Passing(scope) | Self::Runs(scope)) = self else {
            return None;
        };
        caches.run(scope, address)
    }

    pub(super) fn keep(self, caches: &Caches, start: u64, data: &Bytes) {
        match self {
            Self::None | Self::Passing(_) => {}
            Self::Blocks(scope) => (start..)
                .step_by(BLOCK as usize)
                .zip(data.chunks(BLOCK as usize))
                .for_each(|(address, block)| caches.set_block(scope, address, block)),
            Self::Runs(scope) => caches.set_run(scope, start, data.clone()),
        }
    }
}
