//! Carries out a [`Rewrite`].

use super::Stage;
use super::object::IfMissing;
use crate::format::shard::{Blocks, Shard};
use crate::ranges::slice;
use crate::write::job::Rewrite;
use crate::write::op::Name;
use crate::write::plan::Route;
use crate::write::staged::Staged;
use crate::{Purpose, Result};

impl<'a> Stage<'a, '_> {
    pub(in crate::write) fn rewrite(mut self, job: &Rewrite) -> Result<Staged<'a>> {
        self.staged.retag(|tag| tag.purpose(Purpose::Mover));
        self.edit(Name::listed(&job.name), IfMissing::Fail, |stage, onode| {
            stage.edit_shard(onode, job.from.shard.start, |stage, shard| {
                assert!(is_of_whole_slots(job, shard), "the rest of a slot would be lost");
                let span = shard.range(job.blocks().span());
                let data = stage.read(shard, job.blocks(), span.clone())?;
                let mut new = stage.allocate(shard.slot_count(job.plain))?;
                for run in shard.slot_runs(job.plain) {
                    let blocks = job.plain.and(Blocks::of(run));
                    let data = slice(&data, span.start, &shard.range(blocks.span()));
                    stage.move_to(shard, blocks, &mut new, data, Route::Direct);
                }
                job.packed.iter().try_for_each(|(run, algorithm)| {
                    let range = shard.range(run.clone());
                    let data = slice(&data, span.start, &range);
                    stage.write_compressed(shard, range, data, *algorithm, Route::Direct)
                })
            })
        })?;
        Ok(self.staged)
    }
}

fn is_of_whole_slots(job: &Rewrite, shard: &Shard) -> bool {
    let whole =
        |blocks| shard.slot_runs(blocks).map(Blocks::of).fold(Blocks::default(), Blocks::or);
    let mut packed = job.packed.iter().map(|(run, _)| Blocks::of(run.clone()));
    whole(job.plain).and(shard.written) == job.plain
        && packed.all(|run| whole(run) == run && run.and(shard.written) == run)
}
