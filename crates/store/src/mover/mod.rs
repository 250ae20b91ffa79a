//! The mover: it joins fragmented objects, compresses what was written in small pieces, and frees
//! long runs, while the store is in use.
//!
//! Nothing says which object a unit belongs to, so a *pass* walks over all extent maps. When it finds
//! no long run for a shard, it puts a [`Fence`] around the emptiest chunks, walks over all maps to
//! move their data out, and then goes on. A pass keeps nothing on the device.

mod choose;
mod report;
mod shard;
mod walk;

use self::choose::Aim;
pub use self::report::{DefragEffort, Defragged};
use self::shard::{Next, Tried};
use self::walk::Walk;
use crate::Result;
use crate::counters::Counter;
use crate::format::BLOCK;
use crate::format::shard::SHARD;
use crate::shared::Shared;
use crate::space::{Effort, FRAGMENTED, Fence, is_scattered};
use crate::write::WritePolicy;

/// A step ends once it has read this much. To look at a shard or an onode counts for a block.
const STEP: u64 = SHARD;

/// After this many clearings in a row that gave no long run, shards are left in pieces.
const MOST_FRUITLESS: usize = 3;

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
        if let Some((_, fence)) = &pass.clearing {
            outcome = outcome.and_then(|()| Ok(shared.space.pool().keep_up_fence(fence)?));
        }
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
        match shard::try_next(walk, shared, policy, aim, &mut done.read)? {
            Next::Shard(tried) => self.leave_shard(shared, tried, done),
            Next::Nothing => Ok(()),
            Next::End => self.end_walk(shared, done),
        }
    }

    /// Unless it needs a long run: it is then tried again after a clearing.
    fn leave_shard(&mut self, shared: &Shared, tried: Tried, done: &mut Defragged) -> Result<()> {
        let Tried { stored, mut report, lacks_run } = tried;
        shared.storage.counters().add(Counter::MovedBytes, report.moved);
        done.moved += report.moved;
        if let Some((walk, _)) = &mut self.clearing {
            walk.leave_shard();
            return Ok(());
        }
        match lacks_run {
            true if self.fruitless < MOST_FRUITLESS => return self.start_clearing(shared),
            true => report.left_for_space = stored,
            false if report.moved > 0 => (self.fruitless, self.pinned) = Default::default(),
            false => {}
        }
        *done += Defragged { examined: stored, moved: 0, ..report };
        self.tidying.leave_shard();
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
        let share = if self.effort == DefragEffort::Thorough { 2 } else { FRAGMENTED };
        let has_helped = self.gathered.replace(in_long_runs) < Some(in_long_runs);
        done.is_done = !is_scattered(free, in_long_runs, share) || !has_helped;
        if done.is_done { Ok(()) } else { self.start_clearing(shared) }
    }
}
