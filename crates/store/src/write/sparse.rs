//! Writes that make holes of their zeros.

use bytes::Bytes;

use super::op::Change;
use crate::format::BLOCK;
use crate::ranges::{push_joined, round_inward, slice};

/// What a write of `data` comes to, if each whole block of zeros is to be a hole.
pub(crate) fn sparse_changes(offset: u64, data: Bytes) -> Vec<Change> {
    let Some(end) = offset.checked_add(data.len() as u64).filter(|&end| end < u64::MAX - BLOCK)
    else {
        // This is refused, as any write past the limit is.
        return vec![Change::Write { offset, data }];
    };
    let mut holes = Vec::new();
    for start in round_inward(&(offset..end), BLOCK).step_by(BLOCK as usize) {
        if data[(start - offset) as usize..][..BLOCK as usize] == [0; BLOCK as usize] {
            push_joined(&mut holes, start..start + BLOCK);
        }
    }
    let write =
        |start, end| Change::Write { offset: start, data: slice(&data, offset, &(start..end)) };
    let (mut changes, mut done) = (Vec::new(), offset);
    for hole in holes {
        changes.extend((done < hole.start).then(|| write(done, hole.start)));
        changes.push(Change::Zero { offset: hole.start, len: hole.end - hole.start });
        done = hole.end;
    }
    changes.extend((done < end || changes.is_empty()).then(|| write(done, end)));
    changes
}
