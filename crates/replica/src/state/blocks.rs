//! Reading around bad blocks, writing over them, and telling which blocks a change builds on.

use std::collections::HashSet;
use std::ops::Range;

use bluestore::{Bytes, ErrorKind, Operation, Result, Transaction};

use super::view::View;
use crate::model::{BLOCK, Change, Window};

impl View<'_> {
    /// `range` starts at a block. A missing object has no data.
    pub(super) fn window(self, object: &[u8], range: Range<u64>) -> Result<Window> {
        let (offset, mut bad) = (range.start, Vec::new());
        let read = |offset, len| self.store.read(self.state, object, offset, len);
        match read(offset, range.end.saturating_sub(offset)) {
            Ok(data) => return Ok(Window { offset, data, bad }),
            Err(error) if matches!(error.kind(), ErrorKind::NoSuchObject) => {
                return Ok(Window { offset, ..Window::default() });
            }
            Err(error) if !error.is_bad_block() => return Err(error),
            Err(_) => {}
        }
        let (end, mut data) =
            (range.end.min(self.store.stat(self.state, object)?.size), Vec::new());
        for block in (offset..end).step_by(BLOCK as usize) {
            let len = BLOCK.min(end - block);
            match read(block, len) {
                Err(error) if error.is_bad_block() => bad.push(block),
                read => data.extend(read?),
            }
            data.resize((block + len - offset) as usize, 0);
        }
        Ok(Window { offset, data: data.into(), bad })
    }
}

/// Starts a transaction that changes no version but to this one, and that no bad block stops.
pub(super) fn rebuilding(version: u64) -> Transaction {
    let mut change = Transaction::new();
    change.assign_version(version).tolerate_damage();
    change
}

/// Writes a window over whatever an object of this size has there. Its bad blocks are bad there too.
pub(super) fn overwrite(change: &mut Transaction, object: &[u8], size: u64, window: Window) {
    let Window { offset, data, bad } = window;
    // The store would read the rest of the last block.
    if !data.is_empty() && offset + data.len() as u64 == size && !size.is_multiple_of(BLOCK) {
        change.truncate(object, size - size % BLOCK);
    }
    change.write(object, offset, data);
    bad.into_iter().for_each(|block| _ = change.mark_lost(object, block, BLOCK));
}

/// Whether [`old_data_needed`] may find anything.
pub(crate) fn may_need_old_data(change: &Change) -> bool {
    change.operations().any(|operation| !needed_by(&operation).is_empty())
}

/// The parts of objects that a transaction cannot replace without reading them, under all names that
/// they have before and after it.
pub(super) fn old_data_needed(transaction: &Transaction) -> Vec<(Bytes, Range<u64>)> {
    let (mut needed, mut removed, mut moves) = (Vec::new(), HashSet::new(), Vec::new());
    for operation in transaction.operations() {
        needed
            .extend(needed_by(&operation).into_iter().filter(|(name, _)| !removed.contains(name)));
        match operation {
            Operation::Remove { name } => _ = removed.insert(name),
            Operation::Rename { name, target } | Operation::CloneObject { name, target } => {
                removed.remove(&target);
                moves.push([name, target]);
            }
            _ => {}
        }
    }
    // More would take time by the square. A read or the scrub finds what this leaves.
    for pair in moves.iter().take(16) {
        let other = |(name, range): &(Bytes, Range<u64>)| {
            let at = pair.iter().position(|it| it == name)?;
            Some((pair[1 - at].clone(), range.clone()))
        };
        needed.extend(Vec::from_iter(needed.iter().filter_map(other).take(1024)));
        needed.sort_by_key(|(name, range)| (name.clone(), range.start, range.end));
        needed.dedup();
    }
    needed
}

fn needed_by(operation: &Operation) -> Vec<(Bytes, Range<u64>)> {
    // The pieces of this size that a range covers in part.
    let edges = |name: &Bytes, offset: u64, len: u64, size: u64| {
        let inner =
            [offset, offset.saturating_add(len)].into_iter().filter(move |at| at % size != 0);
        let name = name.clone();
        inner.map(move |at| (name.clone(), at - at % size..(at - at % size).saturating_add(size)))
    };
    match *operation {
        Operation::Write { ref name, offset, ref data } => {
            edges(name, offset, data.len() as u64, BLOCK).collect()
        }
        Operation::Zero { ref name, offset, len } => edges(name, offset, len, BLOCK).collect(),
        Operation::Truncate { ref name, size } => edges(name, size, 0, BLOCK).take(1).collect(),
        Operation::CloneRange { ref name, offset, len, ref target, target_offset }
        | Operation::CloneRangeFrom { ref name, offset, len, ref target, target_offset, .. } => {
            let sides = [(name, offset), (target, target_offset)].into_iter();
            match offset % Window::SIZE == target_offset % Window::SIZE {
                true => sides.flat_map(|(name, at)| edges(name, at, len, Window::SIZE)).collect(),
                false => {
                    sides.map(|(name, at)| (name.clone(), at..at.saturating_add(len))).collect()
                }
            }
        }
        _ => Vec::new(),
    }
}
