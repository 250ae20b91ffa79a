//! The way of every write: to stage and publish it at once, or else to wait, or to take steps.

use super::long::Target;
use super::op::Op;
use super::writer::{Queued, Writer};
use crate::Result;

enum Attempt<'a> {
    Queued(Queued<'a>),
    /// It names an object that is held.
    Held,
    /// It needs steps.
    Long,
}

impl Writer<'_> {
    /// Does `ops` as the collection's next transaction. `then` runs without the writer's lock.
    pub(super) fn queue<T>(
        &self,
        name: &str,
        ops: &[Op],
        then: impl FnOnce(Queued<'_>) -> T,
    ) -> Result<T> {
        let (collection, size) = self.admit(name, ops)?;
        // Hidden objects would stand in the way of that.
        let removes_collection = ops.iter().any(|op| matches!(op, Op::RemoveCollection));
        let _turn = removes_collection.then(|| collection.lock_long_turn());
        let writer = if removes_collection { self.with_steps_of(usize::MAX) } else { *self };
        let attempt = || {
            let locked = writer.lock(&collection);
            if locked.holds_any_of(ops) {
                return Ok(Attempt::Held);
            }
            let staged = locked.stage(name, ops, size)?;
            if !staged.sequel().is_empty() {
                return Ok(Attempt::Long);
            }
            locked.publish(staged, ops).map(Attempt::Queued)
        };
        loop {
            match self.space.removals().outlast(attempt)? {
                Attempt::Queued(queued) => return Ok(then(queued)),
                Attempt::Held => collection.wait_for_holds(),
                Attempt::Long => {
                    return Target::new(writer, name, &collection).queue(ops, size, then);
                }
            }
        }
    }
}
