//! Where a transaction whose writes have ended waits for the earlier ones of its sequencer.

use bluestore_sync::Mutex;

use crate::context::Txc;
use crate::error::Result;
use crate::in_order::InOrder;
use crate::seq::Seq;

/// There is one for each sequencer.
pub(crate) struct IoOrder(Mutex<InOrder<Txc>>);

impl IoOrder {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(InOrder::starting_at(Seq::default().next())))
    }

    /// Takes `txc`, and gives to `next` each transaction whose turn has come. `next` runs under
    /// the lock, so it sees them in order whichever threads call this.
    pub(crate) fn pass(&self, txc: Txc, next: impl FnMut(Txc) -> Result<()>) -> Result<()> {
        let mut waiting = self.0.lock();
        waiting.insert(txc.seq(), txc);
        std::iter::from_fn(|| waiting.pop()).try_for_each(next)
    }
}
