//! Lets a store in a sparse file be mounted and emptied when the filesystem under it is full.
//!
//! All that a mount and a removal write to is allocated in advance. But a sparse copy has holes
//! there, and a reflink copy or a snapshot makes overwrites need new space. So each mount allocates
//! it again if there is room. For when there is none, the file holds *ballast*: blocks that are of no
//! use, and that a mount can give to the filesystem.

use std::ops::Range;
use std::sync::Arc;

use super::files::Files;
use super::labels::{self, read_sector};
use crate::blockdev::{BlockDevice, FileDevice, IoContext, Purpose};
use crate::format::BLOCK;
use crate::format::header::{Header, UNWRITTEN_BALLAST, WRITTEN_BALLAST};
use crate::ranges::total_len;
use crate::space::{LAST_RESORT, is_sparse, punch, room_to_grow};
use crate::{Label, Result};

/// Ballast that a mount has given up. Dropping this takes back what the filesystem still has, so
/// that the next mount finds it whatever else is written there meanwhile.
pub(crate) struct SpentBallast(Arc<FileDevice>);

impl SpentBallast {
    /// Call this before anything is written.
    pub(crate) fn of_full_filesystems(files: &Files, label: &Label) -> Vec<Self> {
        let is_due = |file: &&Arc<FileDevice>| {
            file.filesystem_free_bytes().is_some_and(|free| free < LAST_RESORT / 2)
                && has_ballast(file, label)
                && labels::read(&***file).is_ok_and(|(found, _)| found.uuid == label.uuid)
        };
        let due = files.db.iter().chain([&files.main]).filter(is_due);
        due.inspect(|file| punch(file, ballast().collect())).cloned().map(Self).collect()
    }
}

impl Drop for SpentBallast {
    fn drop(&mut self) {
        const PIECE: u64 = 64 << 10;
        let pieces = |all: Range<u64>| {
            all.clone().step_by(PIECE as usize).map(move |start| start..all.end.min(start + PIECE))
        };
        _ = ballast().flat_map(pieces).try_for_each(|piece| self.0.preallocate(&[piece]));
    }
}

fn ballast() -> impl Iterator<Item = Range<u64>> {
    [WRITTEN_BALLAST].into_iter().chain(UNWRITTEN_BALLAST)
}

/// Allocates all that a mount and a removal write to. BlueFS has `owned` of the main device.
pub(crate) fn secure(files: &Files, label: &Label, mut owned: Vec<Range<u64>>) {
    owned.push(0..label.data().start);
    owned.extend(label.moved_journal.map(|_| label.journal()));
    secure_one(&files.main, label, &owned);
    if let Some((file, db)) = files.db.as_ref().zip(label.db_device.as_ref()) {
        secure_one(file, label, &[Range { start: 0, end: db.size }]);
    }
}

/// Restores the ballast and allocates `vital`, as far as the filesystem has room.
fn secure_one(file: &FileDevice, label: &Label, vital: &[Range<u64>]) {
    let secure = || -> Result<()> {
        if has_ballast(file, label) && room_to_grow(file) >= label.header.end {
            lay_ballast(file)?;
        }
        if room_to_grow(file) >= total_len(vital) {
            file.preallocate(vital)?;
        }
        Ok(())
    };
    // No data depends on it.
    if let Err(error) = secure() {
        tracing::warn!(%error, "cannot set space aside for when the filesystem is full");
    }
}

fn has_ballast(file: &FileDevice, label: &Label) -> bool {
    label.header == Header::LONG && is_sparse(file, label.sparse)
}

/// A sparse copy keeps the part that is written, and a reflink copy does not share the other.
fn lay_ballast(file: &FileDevice) -> Result<()> {
    let last = read_sector(file, WRITTEN_BALLAST.end - BLOCK);
    if last.is_ok_and(|sector| sector != [0; _]) {
        return Ok(());
    }
    punch(file, UNWRITTEN_BALLAST.to_vec());
    file.preallocate(&UNWRITTEN_BALLAST)?;
    // A filesystem that compresses must gain nothing by it.
    let mut noise = vec![0; total_len([&WRITTEN_BALLAST]) as usize];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    let mut io = IoContext::tagged(Purpose::Label);
    io.write(WRITTEN_BALLAST.start, noise.into());
    Ok(file.run(io).map(drop)?)
}
