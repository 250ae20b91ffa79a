//! What all four allocators share: checking arguments, counting, and gathering pieces.

use std::ops::Range;

use crate::extent::{Extent, Want};
use crate::strategy::Strategy;
use crate::{Allocator, Error, Geometry, Request, Result};

/// Makes an [`Allocator`] of a [`Strategy`], which sees only valid calls, in blocks.
pub(crate) struct Checked<S> {
    geometry: Geometry,
    strategy: S,
    free_blocks: u64,
    /// The block after the last allocation.
    cursor: u64,
}

impl<S: Strategy> Checked<S> {
    pub(crate) fn new(geometry: Geometry, strategy: S) -> Self {
        Self { geometry, strategy, free_blocks: 0, cursor: 0 }
    }

    fn in_blocks(&self, bytes: &Range<u64>) -> Extent {
        Extent::new(self.geometry.to_blocks(bytes.start), self.geometry.to_blocks(bytes.end))
    }

    fn in_bytes(&self, blocks: Extent) -> Range<u64> {
        self.geometry.to_bytes(blocks.start)..self.geometry.to_bytes(blocks.end)
    }

    fn release_by(&mut self, insert: fn(&mut S, Extent), extent: Range<u64>) -> Result<()> {
        self.geometry.check_extent(&extent)?;
        let blocks = self.in_blocks(&extent);
        if blocks.is_empty() {
            return Ok(());
        }
        if self.strategy.any_free(blocks) {
            return Err(Error::DoubleFree(extent));
        }
        insert(&mut self.strategy, blocks);
        self.free_blocks += blocks.len();
        Ok(())
    }

    /// Takes pieces until they add up to a checked `request`, or puts them all back.
    fn gather(&mut self, request: Request) -> Option<Vec<Range<u64>>> {
        let geometry = self.geometry;
        let unit = geometry.to_blocks(request.unit);
        let longest = geometry.to_blocks(request.max_extent);
        let mut missing = geometry.to_blocks(request.len);
        let mut hint =
            request.hint.map_or(self.cursor, |hint| geometry.to_blocks(hint.min(geometry.size())));
        let mut extents: Vec<Range<u64>> = Vec::new();
        while missing > 0 {
            let Some(piece) = self.strategy.take(Want { blocks: missing.min(longest), unit, hint })
            else {
                for extent in &extents {
                    self.strategy.insert(self.in_blocks(extent));
                }
                return None;
            };
            missing -= piece.len();
            hint = piece.end;
            let piece = self.in_bytes(piece);
            match extents.last_mut() {
                Some(last)
                    if last.end == piece.start && piece.end - last.start <= request.max_extent =>
                {
                    last.end = piece.end;
                }
                _ => extents.push(piece),
            }
        }
        if !extents.is_empty() {
            self.cursor = hint;
        }
        self.free_blocks -= geometry.to_blocks(request.len);
        Some(extents)
    }
}

impl<S: Strategy> Allocator for Checked<S> {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn allocate(&mut self, request: Request) -> Result<Vec<Range<u64>>> {
        let request = self.geometry.check_request(request)?;
        let (wanted, free) = (request.len, self.free_bytes());
        let extents = if wanted <= free { self.gather(request) } else { None };
        extents.ok_or(Error::NoSpace { wanted, free })
    }

    fn release(&mut self, extent: Range<u64>) -> Result<()> {
        self.release_by(S::insert, extent)
    }

    fn release_merged(&mut self, extent: Range<u64>) -> Result<()> {
        self.release_by(S::insert_merged, extent)
    }

    fn remove_free(&mut self, extent: Range<u64>) -> Result<()> {
        self.geometry.check_extent(&extent)?;
        let blocks = self.in_blocks(&extent);
        if !blocks.is_empty() && !self.strategy.remove(blocks) {
            return Err(Error::NotFree(extent));
        }
        self.free_blocks -= blocks.len();
        Ok(())
    }

    fn free_bytes(&self) -> u64 {
        self.geometry.to_bytes(self.free_blocks)
    }

    fn free_extents(&self) -> Box<dyn Iterator<Item = Range<u64>> + '_> {
        Box::new(self.strategy.runs().map(|run| self.in_bytes(run)))
    }

    fn memory_bytes(&self) -> u64 {
        (size_of::<Self>() + self.strategy.heap_bytes()) as u64
    }
}
