//! Rewrites the shard that a walk has come to.

use super::choose::{Aim, Chosen, choose};
use super::report::Defragged;
use super::walk::{Visit, Walk};
use crate::format::shard::SHARD;
use crate::shared::Shared;
use crate::write::{Rewritten, WritePolicy, Writer};
use crate::{Error, ErrorKind, Result};

/// With less free space than this, the mover would be in a writer's way.
const LEAST_FREE: u64 = 4 * SHARD;

/// How often a shard is tried that changes under the mover.
const ATTEMPTS: usize = 3;

pub(super) enum Next {
    /// The walk is still there.
    Shard(Tried),
    /// It has moved on.
    Nothing,
    End,
}

#[derive(Default)]
pub(super) struct Tried {
    /// The shard's data.
    pub(super) stored: u64,
    /// What was moved, and what was left.
    pub(super) report: Defragged,
    /// Whether more would have moved if there were a long run.
    pub(super) lacks_run: bool,
}

/// What this reads is added to `read`.
pub(super) fn try_next(
    walk: &mut Walk,
    shared: &Shared,
    policy: WritePolicy,
    aim: Aim<'_>,
    read: &mut u64,
) -> Result<Next> {
    let mut tried = Tried::default();
    for _ in 0..ATTEMPTS {
        let (writer, name, found) = match walk.visit(shared, policy)? {
            Visit::Shard(writer, name, found) => (writer, name, found),
            Visit::Nothing => return Ok(Next::Nothing),
            Visit::End => return Ok(Next::End),
        };
        tried = Tried { stored: found.shard.written.bytes(), ..Tried::default() };
        match choose(writer, name, found, aim, read).and_then(|it| tried.rewrite(writer, it)) {
            Ok(Some(Rewritten::Overtaken)) => continue,
            Ok(_) => {}
            Err(error) => tried.leave_for(error)?,
        }
        break;
    }
    Ok(Next::Shard(tried))
}

impl Tried {
    fn rewrite(&mut self, writer: Writer<'_>, chosen: Chosen) -> Result<Option<Rewritten>> {
        let mut rewritten = None;
        if let Some(job) = chosen.job {
            check_room(writer.shared)?;
            match rewritten.insert(writer.rewrite(&job)?) {
                Rewritten::Done => self.report.moved = job.blocks().bytes(),
                _ => self.report.left_in_use = job.blocks().bytes(),
            }
        }
        self.lacks_run = chosen.lacks_run;
        Ok(rewritten)
    }

    /// Fails unless `error` is about this shard alone.
    fn leave_for(&mut self, error: Error) -> Result<()> {
        match error {
            _ if error.is_no_space() => self.report.left_for_space = self.stored,
            _ if error.is_unreadable() => self.report.left_damaged = self.stored,
            _ if error.is_gone() => {}
            _ => return Err(error),
        }
        Ok(())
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
