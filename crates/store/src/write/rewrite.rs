//! Writing a shard's data anew, which no reader can tell: the object keeps its version.
//!
//! It is an ordinary transaction of the object's collection, so it is as safe as any overwrite. It
//! is planned without the writer's lock, and dropped if the shard has changed meanwhile.

use super::job::{Found, Rewrite, Unshared};
use super::policy::WritePolicy;
use super::publish::Locked;
use super::writer::Writer;
use crate::Result;
use crate::format::keys::Key;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rewritten {
    Done,
    /// The shard is no longer as it was, or is about to change.
    Overtaken,
    /// A snapshot would keep the old space.
    InSnapshot,
}

impl Writer<'_> {
    /// Returns once it is durable.
    pub(crate) fn rewrite(mut self, job: &Rewrite) -> Result<Rewritten> {
        self.policy = WritePolicy { keeps_to_quota: false, ..self.policy };
        let locked = Locked::new(self);
        if self.is_in_snapshot(&job.from) {
            return Ok(Rewritten::InSnapshot);
        }
        if !self.is_current(job)? {
            return Ok(Rewritten::Overtaken);
        }
        let ready = locked.prepare(0, |stage| stage.rewrite(job))?;
        locked.publish(ready, false)?.inner.commit()?;
        Ok(Rewritten::Done)
    }

    pub(crate) fn is_in_snapshot(self, shard: &Unshared) -> bool {
        let snapshots = &self.shared.snapshots;
        !if shard.was_shared { snapshots.all() } else { snapshots.watching(self.collection) }
            .is_empty()
    }

    fn is_current(self, Rewrite { name, from, .. }: &Rewrite) -> Result<bool> {
        let in_flight = self.collection.in_flight();
        let lookup = self.shared.lookup(&in_flight);
        let onode = lookup.onode(&Key::onode(lookup.collection()?.id, name))?;
        let Some(onode) = onode.filter(|_| !in_flight.holds().has_any([name].into_iter())) else {
            return Ok(false);
        };
        Ok(match self.shared.unshared(lookup, &onode, from.shard.start)? {
            Found::Unshared(now) => {
                (&now.row, now.blocks) == (&from.row, from.blocks) && now.size >= from.size
            }
            Found::NoneBefore(_) => false,
        })
    }
}
