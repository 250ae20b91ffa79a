use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bluestore::Bytes;

use crate::Data;

/// The grain of holes.
pub(crate) const PAGE: u64 = 4096;

pub(crate) type Table = BTreeMap<Bytes, Bytes>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Object {
    pub(crate) size: u64,
    /// What is not a hole, by offset. Bytes past the size are zeros.
    pub(crate) pages: BTreeMap<u64, Bytes>,
    pub(crate) attrs: Table,
    pub(crate) omap: Table,
    pub(crate) header: Option<Bytes>,
    pub(crate) is_frozen: bool,
}

/// The part of `range` in the page that starts at `page`, counted from `origin`.
fn overlap(page: u64, range: &Range<u64>, origin: u64) -> Range<usize> {
    (range.start.max(page) - origin) as usize..(range.end.min(page + PAGE) - origin) as usize
}

impl Object {
    /// The data within `range`, as offsets and bytes.
    pub(crate) fn pieces(&self, range: &Range<u64>) -> Vec<(u64, Bytes)> {
        let range = range.start..range.end.min(self.size);
        if range.is_empty() {
            return Vec::new();
        }
        let pages = self.pages.range(range.start / PAGE * PAGE..range.end);
        pages
            .map(|(&at, page)| (at.max(range.start), page.slice(overlap(at, &range, at))))
            .collect()
    }

    pub(crate) fn read(&self, range: &Range<u64>) -> Vec<u8> {
        let mut bytes = vec![0; range.end.min(self.size).saturating_sub(range.start) as usize];
        for (at, piece) in self.pieces(range) {
            bytes[(at - range.start) as usize..][..piece.len()].copy_from_slice(&piece);
        }
        bytes
    }

    pub(crate) fn extents(&self, range: &Range<u64>) -> Vec<Range<u64>> {
        let mut extents: Vec<Range<u64>> = Vec::new();
        for (at, piece) in self.pieces(range) {
            let end = at + piece.len() as u64;
            match extents.last_mut() {
                Some(last) if last.end == at => last.end = end,
                _ => extents.push(at..end),
            }
        }
        extents
    }

    /// The pages in which it differs from `base`, each with whether it is a hole here.
    pub(crate) fn changed_pages(&self, base: &Self) -> Vec<(u64, bool)> {
        let pages: BTreeSet<_> = self.pages.keys().chain(base.pages.keys()).copied().collect();
        let differs = |at: &u64| *at < self.size && self.pages.get(at) != base.pages.get(at);
        pages.into_iter().filter(differs).map(|at| (at, !self.pages.contains_key(&at))).collect()
    }

    /// A clone of it.
    pub(crate) fn thawed(&self) -> Self {
        Self { is_frozen: false, ..self.clone() }
    }

    pub(crate) fn stored(&self) -> u64 {
        self.pages.keys().map(|at| PAGE.min(self.size - at)).sum()
    }

    pub(crate) fn write(&mut self, offset: u64, data: &Bytes) {
        if data.is_empty() {
            return;
        }
        let range = offset..offset + data.len() as u64;
        for at in (offset / PAGE * PAGE..range.end).step_by(PAGE as usize) {
            let mut piece = data.slice(overlap(at, &range, offset));
            if piece.len() < PAGE as usize {
                let mut page =
                    self.pages.get(&at).map_or(vec![0; PAGE as usize], |old| old.to_vec());
                page[overlap(at, &range, at)].copy_from_slice(&piece);
                piece = page.into();
            }
            self.pages.insert(at, piece);
        }
        self.size = self.size.max(range.end);
    }

    /// A write by a transaction or an upload.
    pub(crate) fn put(&mut self, offset: u64, data: Data) {
        self.write(offset, &data.bytes());
        if matches!(data, Data::Sparse(..)) {
            let is_within = |at: u64| at >= offset && at + PAGE <= offset + data.len();
            self.pages.retain(|&at, page| !is_within(at) || page.iter().any(|&byte| byte != 0));
        }
    }

    /// Makes the bytes from `to` on those of `source` within `range`.
    pub(crate) fn copy(&mut self, to: u64, source: &Self, range: &Range<u64>) {
        self.zero(&(to..to + (range.end - range.start)));
        source
            .pieces(range)
            .iter()
            .for_each(|(at, piece)| self.write(to + (at - range.start), piece));
    }

    /// A page becomes a hole if none of the object's bytes in it is spared.
    pub(crate) fn zero(&mut self, range: &Range<u64>) {
        for (at, piece) in self.pieces(range) {
            if at % PAGE == 0 && piece.len() as u64 == PAGE.min(self.size - at) {
                self.pages.remove(&at);
            } else {
                self.write(at, &vec![0; piece.len()].into());
            }
        }
        if !range.is_empty() {
            self.size = self.size.max(range.end);
        }
    }

    pub(crate) fn truncate(&mut self, size: u64) {
        self.zero(&(size..self.size));
        self.size = size;
    }
}
