//! Carries out a [`Rewrite`].

use super::Stage;
use super::object::IfMissing;
use crate::format::shard::Blocks;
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
                let span = shard.range(job.blocks().span());
                let data = stage.read(shard, job.blocks(), span.clone())?;
                let mut new = stage.allocate(shard.units(job.plain).count())?;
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
