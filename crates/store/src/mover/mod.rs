//! The mover: it joins fragmented objects, compresses what was written in small pieces, and frees
//! long runs, while the store is in use.
//!
//! Nothing says which object a unit belongs to, so a *pass* walks over all extent maps. When it finds
//! no long run for a shard, it puts a [`Fence`] around the emptiest chunks, walks over all maps to
//! move their data out, and then goes on. A pass keeps nothing on the device.

mod choose;
mod report;
mod walk;

use self::choose::{Aim, Chosen};
pub use self::report::{DefragEffort, Defragged};
use self::walk::{Visit, Walk};
use crate::counters::Counter;
use crate::format::BLOCK;
use crate::format::shard::SHARD;
use crate::shared::Shared;
use crate::space::{Effort, Fence};
use crate::write::{Rewritten, WritePolicy};
use crate::{ErrorKind, Result};

/// A step ends once it has read this much. To look at a shard or an onode counts for a block.
const STEP: u64 = SHARD;

/// With less free space than this, the mover would be in a writer's way.
const LEAST_FREE: u64 = 4 * SHARD;

/// Free space is left as it is if there is less of it than this.
const LEAST_TO_GATHER: u64 = 8 << 20;

/// After this many clearings in a row that gave no long run, shards are left in pieces.
const MOST_FRUITLESS: usize = 3;

/// How often a shard is tried that changes under the mover.
const ATTEMPTS: usize = 3;

/// The pass under way, if any.
#[derive(Default)]
pub(crate) struct Mover(Option<Pass>);

struct Pass {
    effort: DefragEffort,
    tidying: Walk,
    /// While it lasts, the other walk waits.
    clearing: Option<(Walk, Fence)>,
    /// The clearings since a shard was last joined.
    fruitless: usize,
    /// The chunks that those have not emptied, as with data that clones share.
    pinned: Fence,
    /// The bytes in wholly free chunks before the last clearing that no shard had asked for.
    gathered: Option<u64>,
}

impl Mover {
    pub(crate) fn is_busy(&self) -> bool {
        self.0.is_some()
    }

    /// A pass that is under way with less effort starts again. An error ends the pass.
    pub(crate) fn step(
        &mut self,
        shared: &Shared,
        policy: WritePolicy,
        effort: DefragEffort,
    ) -> Result<Defragged> {
        if self.0.take_if(|pass| pass.effort < effort).is_some() {
            shared.space.pool().lift_fence()?;
        }
        let pass = self.0.get_or_insert_with(|| {
            let tidying = Walk::new(shared);
            Pass {
                effort,
                tidying,
                clearing: None,
                fruitless: 0,
                pinned: Fence::default(),
                gathered: None,
            }
        });
        let (mut done, mut outcome) = (Defragged::default(), shared.space.check_sound());
        while outcome.is_ok() && done.read < STEP && !done.is_done {
            outcome = pass.advance(shared, policy, &mut done);
        }
        if (outcome.is_err() || done.is_done)
            && self.0.take().is_some_and(|it| it.clearing.is_some())
        {
            shared.space.pool().lift_fence()?;
        }
        outcome.map(|()| done)
    }
}

impl Pass {
    fn advance(
        &mut self,
        shared: &Shared,
        policy: WritePolicy,
        done: &mut Defragged,
    ) -> Result<()> {
        done.read += BLOCK;
        let (walk, aim) = match &mut self.clearing {
            Some((walk, fence)) => (walk, Aim::Clear(fence)),
            None => (&mut self.tidying, Aim::Tidy(self.effort)),
        };
        let is_tidying = matches!(aim, Aim::Tidy(_));
        for attempt in 1..=ATTEMPTS {
            let (writer, name, found) = match walk.visit(shared, policy)? {
                Visit::Shard(writer, name, found) => (writer, name, found),
                Visit::Nothing => return Ok(()),
                Visit::End => return self.end_walk(shared, done),
            };
            let (stored, mut left) = (found.shard.written.bytes(), Defragged::default());
            let chosen = choose::choose(writer, name, found, aim, &mut done.read);
            let outcome = chosen.and_then(|Chosen { job, lacks_run }| {
                let rewritten = job.as_ref().map(|job| {
                    check_room(shared)?;
                    writer.rewrite(job).map(|it| (it, job.blocks().bytes()))
                });
                Ok((rewritten.transpose()?, lacks_run))
            });
            match outcome {
                Ok((Some((Rewritten::Overtaken, _)), _)) if attempt < ATTEMPTS => continue,
                Ok((rewritten, lacks_run)) => {
                    match rewritten {
                        Some((Rewritten::Done, bytes)) => {
                            shared.storage.counters().add(Counter::MovedBytes, bytes);
                            done.moved += bytes;
                            if is_tidying && !lacks_run {
                                (self.fruitless, self.pinned) = Default::default();
                            }
                        }
                        Some((_, bytes)) => left.left_in_use = bytes,
                        None => {}
                    }
                    if lacks_run && is_tidying && self.fruitless < MOST_FRUITLESS {
                        return self.start_clearing(shared);
                    }
                    left.left_for_space = if lacks_run { stored } else { 0 };
                }
                Err(error) if error.is_no_space() => left.left_for_space = stored,
                Err(error) if error.is_unreadable() => left.left_damaged = stored,
                Err(error) if error.is_gone() => {}
                Err(error) => return Err(error),
            }
            if is_tidying {
                *done += Defragged { examined: stored, ..left };
            }
            walk.leave_shard();
            break;
        }
        Ok(())
    }

    fn start_clearing(&mut self, shared: &Shared) -> Result<()> {
        // What has been moved gives its space back first, and so does BlueFS's reserve.
        shared.engine.drain()?;
        shared.space.trim_metadata(Effort::Flush, &shared.engine)?;
        let mut pinned = self.pinned.clone();
        shared.space.with_metadata_extents(|all| all.iter().for_each(|it| pinned.add(it)));
        self.clearing = Some((Walk::new(shared), shared.space.pool().put_up_fence(&pinned)?));
        self.fruitless += 1;
        Ok(())
    }

    fn end_walk(&mut self, shared: &Shared, done: &mut Defragged) -> Result<()> {
        shared.engine.drain()?;
        if let Some((_, fence)) = self.clearing.take() {
            shared.space.pool().note_pinned(&fence, &mut self.pinned);
            return Ok(shared.space.pool().lift_fence()?);
        }
        let (free, in_long_runs) = shared.space.pool().free_and_in_whole_chunks();
        let wanted = free / if self.effort == DefragEffort::Thorough { 2 } else { 5 };
        let has_helped = self.gathered.replace(in_long_runs) < Some(in_long_runs);
        done.is_done = free < LEAST_TO_GATHER || in_long_runs >= wanted || !has_helped;
        if done.is_done { Ok(()) } else { self.start_clearing(shared) }
    }
}

fn check_room(shared: &Shared) -> Result<()> {
    // What has been moved gives its space back only later, and the mover can outrun that.
    if shared.space.pool().free_bytes() < LEAST_FREE {
        shared.engine.drain()?;
    }
    match shared.space.pool().free_bytes() {
        free @ ..LEAST_FREE => Err(ErrorKind::NoSpace { wanted: LEAST_FREE, free }.into()),
        _ => Ok(()),
    }
}
