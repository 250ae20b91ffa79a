//! The way of every write: to stage and publish it at once, or else to wait, or to take steps.

use super::op::{self, Op};
use super::operation::Operation;
use super::policy::WritePolicy;
use super::publish::Locked;
use super::trend::only_removes;
use super::writer::{Queued, Writer};
use crate::Result;
use crate::shared::Shared;

enum Attempt<'a> {
    Queued(Queued<'a>),
    /// It names an object that is held.
    Held,
    /// It needs steps.
    Long,
}

/// Does `ops` as the next transaction of the collection `name`, and gives it to `then`.
pub(crate) fn queue<T>(
    shared: &Shared,
    policy: WritePolicy,
    name: &str,
    ops: &[Op],
    then: impl FnOnce(Queued<'_>) -> T,
) -> Result<T> {
    let size = op::measure(ops)?;
    let collection = &match ops.first() {
        Some(Op { operation: Operation::CreateCollection, .. }) => {
            shared.collections.get_or_add(name, &shared.engine)
        }
        Some(op) => shared.collections.get(name).map_err(|error| op.blame(error)),
        None => shared.collections.get(name),
    }?;
    let writer = Writer { shared, name, collection, policy };
    match ops.iter().any(|op| op.other_collection().is_some()) {
        true => writer.queue_across(ops, size, then),
        false => writer.queue(ops, size, then),
    }
}

impl Writer<'_> {
    /// Does `ops`, of `size` bytes, as the collection's next transaction. `then` runs without the
    /// writer's lock.
    pub(super) fn queue<T>(
        self,
        ops: &[Op],
        size: u64,
        then: impl FnOnce(Queued<'_>) -> T,
    ) -> Result<T> {
        let collection = self.collection;
        // Neither may happen while another collection takes objects from this one.
        let must_wait = |op: &Op| {
            matches!(op.operation, Operation::RemoveCollection | Operation::SetQuota { .. })
        };
        let mut turn = ops.iter().any(must_wait).then(|| collection.lock_long_turn());
        let attempt = || {
            let locked = Locked::new(self);
            if collection.in_flight().holds().has_any(ops.iter().flat_map(Op::names)) {
                return Ok(Attempt::Held);
            }
            let ready = locked.stage(ops, size)?;
            if !ready.steps.is_empty() {
                return Ok(Attempt::Long);
            }
            locked.publish(ready, only_removes(ops)).map(Attempt::Queued)
        };
        loop {
            match attempt()? {
                Attempt::Queued(queued) => return Ok(then(queued)),
                Attempt::Held => collection.wait_for_holds(),
                Attempt::Long => {
                    drop(turn.take());
                    return self.queue_in_steps(ops, size, then);
                }
            }
        }
    }
}
