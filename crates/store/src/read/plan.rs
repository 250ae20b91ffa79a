//! Reading data: first decide, under the collection's lock, where each block comes from; then,
//! without it, fetch, check and put together.

use std::ops::Range;

use bytes::Bytes;

use super::cache_use::CacheUse;
use super::lookup::Lookup;
use super::storage::Storage;
use crate::blockdev::{self, AlignedBuf, IoContext, Purpose, Tag};
use crate::cache::{CachedRun, Caches};
use crate::counters::{Counter, Counters};
use crate::format::keys::ObjectId;
use crate::format::shard::{Blob, Blocks, Shard};
use crate::format::{self, BLOCK, LOST, checksum};
use crate::ranges::{intersection, slice};
use crate::{ErrorKind, Record, Result};

/// Past this, putting blocks together again would cost more than the rest of a hit.
const MAX_BLOCKWISE_READ: u64 = 16 << 10;

/// A longer read is taken for streaming, and is cached only once it is repeated.
pub(crate) const MAX_SHORT_READ: u64 = 128 << 10;

pub(crate) struct ReadPlan {
    /// The bytes of the object to return: whole blocks, unless they come from the onode.
    span: Range<u64>,
    plain: Vec<Run>,
    blobs: Vec<BlobRead>,
    cache: CacheUse,
    tag: Tag,
    found: Found,
}

/// How many blocks are in memory, and how many are not. A plan that is dropped counts for nothing.
#[derive(Default)]
struct Found {
    hits: u64,
    misses: u64,
}

struct BlobRead {
    blob: Blob,
    /// The bytes of the object that it decompresses to, and the parts of them that are wanted.
    span: Range<u64>,
    wanted: Vec<Range<u64>>,
    stored: Vec<Run>,
}

/// Blocks that go to one place, `at` bytes into the buffer being filled.
struct Run {
    at: u64,
    source: Source,
}

enum Source {
    Memory(Bytes),
    Cached { run: CachedRun, addresses: Range<u64> },
    Device { address: u64, checksums: Vec<u32> },
}

impl ReadPlan {
    /// For a writer, who may soon change single blocks of what it reads.
    pub(crate) fn new(lookup: Lookup<'_>, span: Range<u64>) -> Self {
        let cache = match span.end - span.start {
            ..=MAX_SHORT_READ => CacheUse::Blocks(lookup.scope()),
            _ => CacheUse::Passing(lookup.scope()),
        };
        Self { cache, ..Self::uncached(span) }
    }

    /// For a read that is pinned until it has finished, and so may be kept even if it is long.
    pub(crate) fn of_object(lookup: Lookup<'_>, object: ObjectId, span: Range<u64>) -> Self {
        let (scope, caches) = (lookup.scope(), lookup.storage().caches());
        let cache = match span.end - span.start {
            ..=MAX_BLOCKWISE_READ => CacheUse::Blocks(scope),
            len if len <= MAX_SHORT_READ || caches.is_reread(object, span.start) => {
                CacheUse::Runs(scope)
            }
            _ => CacheUse::Passing(scope),
        };
        Self { cache, ..Self::uncached(span) }
    }

    pub(crate) fn uncached(span: Range<u64>) -> Self {
        let (tag, found) = (Purpose::Data.into(), Found::default());
        Self { span, plain: Vec::new(), blobs: Vec::new(), cache: CacheUse::None, tag, found }
    }

    /// Reads `range` of an object that is `data` and then zeros.
    pub(crate) fn inline(data: &Bytes, range: Range<u64>) -> Self {
        let held = intersection(&range, &(0..data.len() as u64));
        let run = (!held.is_empty())
            .then(|| Run { at: 0, source: Source::Memory(slice(data, 0, &held)) });
        Self { plain: run.into_iter().collect(), ..Self::uncached(range) }
    }

    /// Adds blocks of a shard. They lie within the span; what is never added reads as zeros.
    pub(crate) fn add(&mut self, lookup: Lookup<'_>, shard: &Shard, blocks: Blocks) {
        self.tag = lookup.data_tag();
        let blocks = blocks.and(shard.written);
        let plain = blocks.iter().filter_map(|block| {
            let at = shard.range(block..block).start - self.span.start;
            Some((at, (shard.address_of(block)?, shard.checksums[block])))
        });
        locate(lookup, self.cache, plain, &mut self.plain, &mut self.found);

        for (index, from_blob) in shard.live_blobs() {
            let wanted: Vec<_> = from_blob.and(blocks).runs().map(|run| shard.range(run)).collect();
            if !wanted.is_empty() {
                let (blob, mut stored) = (shard.blobs[index].clone(), Vec::new());
                let places = (0..).step_by(BLOCK as usize).zip(blob.stored_blocks(shard.unit));
                locate(lookup, self.cache, places, &mut stored, &mut self.found);
                self.blobs.push(BlobRead {
                    span: shard.range(blob.blocks.clone()),
                    blob,
                    wanted,
                    stored,
                });
            }
        }
    }

    /// The reads whose buffers [`finish`](Self::finish) needs.
    pub(crate) fn io(&self) -> IoContext {
        let mut io = IoContext::tagged(self.tag);
        for run in self.plain.iter().chain(self.blobs.iter().flat_map(|blob| &blob.stored)) {
            if let Source::Device { address, checksums } = &run.source {
                io.read(*address, checksums.len() * BLOCK as usize);
            }
        }
        io
    }

    /// Whether [`finish`](Self::finish) fills the cache, and so must run while the read is pinned.
    pub(crate) fn is_cached(&self) -> bool {
        matches!(self.cache, CacheUse::Blocks(_) | CacheUse::Runs(_))
    }

    /// Does the reads in this thread.
    pub(crate) fn run(self, storage: &Storage) -> Result<Bytes> {
        let buffers = storage.fetch(self.io());
        self.finish(buffers, storage.caches(), storage.counters())
    }

    pub(crate) fn finish(
        self,
        buffers: blockdev::Result<Vec<AlignedBuf>>,
        caches: &Caches,
        counters: &Counters,
    ) -> Result<Bytes> {
        let Found { hits, misses } = self.found;
        for (counter, count) in [(Counter::DataCacheHits, hits), (Counter::DataCacheMisses, misses)]
        {
            if count > 0 {
                counters.add(counter, count);
            }
        }
        let data = buffers.map_err(Into::into).and_then(|buffers| self.assemble(buffers, caches));
        data.inspect_err(|error| counters.count_failed_read(error))
    }

    fn assemble(self, buffers: Vec<AlignedBuf>, caches: &Caches) -> Result<Bytes> {
        let mut fetched = Fetched { buffers: buffers.into_iter(), caches, cache: self.cache };
        let start = self.span.start;
        let mut parts = fetched.check(self.plain, |at| start + at)?;

        for BlobRead { blob, span, wanted, stored } in self.blobs {
            let stored = fetched.check(stored, |_| span.start)?;
            let packed = join(stored, blob.len.next_multiple_of(BLOCK));
            let data = blob
                .algorithm
                .decompress(&packed[..blob.len as usize], (span.end - span.start) as usize);
            let data = Bytes::from(data.ok_or(Record::Blob)?);
            for part in wanted {
                let within = (part.start - span.start) as usize..(part.end - span.start) as usize;
                parts.push((part.start - start, data.slice(within)));
            }
        }
        Ok(join(parts, self.span.end - start))
    }
}

/// Finds each block, given as its place in the result, its address and its checksum.
fn locate(
    lookup: Lookup<'_>,
    cache: CacheUse,
    blocks: impl Iterator<Item = (u64, (u64, u32))>,
    runs: &mut Vec<Run>,
    found: &mut Found,
) {
    let caches = lookup.storage().caches();
    for (at, (address, checksum)) in blocks {
        let in_flight = lookup.block_in_flight(address);
        // What is in memory is not checked again.
        if checksum == LOST && in_flight.as_ref().is_none_or(|it| format::checksum(it) != LOST) {
            add_device_block(runs, at, address, checksum);
            continue;
        }
        if let Some(data) = in_flight.or_else(|| cache.block(caches, address)) {
            runs.push(Run { at, source: Source::Memory(data) });
        } else if let Some(Run { at: run_at, source: Source::Cached { run, addresses } }) =
            runs.last_mut()
            && (*run_at + addresses.end - addresses.start, addresses.end) == (at, address)
            && run.addresses().contains(&address)
        {
            addresses.end += BLOCK;
        } else if let Some(run) = cache.run(caches, address) {
            runs.push(Run {
                at,
                source: Source::Cached { run, addresses: address..address + BLOCK },
            });
        } else {
            found.misses += 1;
            add_device_block(runs, at, address, checksum);
            continue;
        }
        found.hits += 1;
    }
}

fn add_device_block(runs: &mut Vec<Run>, at: u64, address: u64, checksum: u32) {
    if let Some(Run { at: run_at, source: Source::Device { address: first, checksums } }) =
        runs.last_mut()
        && let len = checksums.len() as u64 * BLOCK
        && (*run_at + len, *first + len) == (at, address)
    {
        checksums.push(checksum);
    } else {
        runs.push(Run { at, source: Source::Device { address, checksums: vec![checksum] } });
    }
}

/// What the device returned, in the order of [`ReadPlan::io`].
struct Fetched<'a> {
    buffers: std::vec::IntoIter<AlignedBuf>,
    caches: &'a Caches,
    cache: CacheUse,
}

impl Fetched<'_> {
    /// The bytes of each run, checked. `offset` says which part of the object a place serves.
    fn check(&mut self, runs: Vec<Run>, offset: impl Fn(u64) -> u64) -> Result<Vec<(u64, Bytes)>> {
        let check = |Run { at, source }| {
            let (first, checksums) = match source {
                Source::Memory(data) => return Ok((at, data)),
                Source::Cached { run, addresses } => return Ok((at, run.part(addresses))),
                Source::Device { address, checksums } => (address, checksums),
            };
            let buffer = self.buffers.next().expect("the device gives a buffer for each read");
            let blocks = buffer.chunks(BLOCK as usize).zip(checksums);
            for (into, (block, expected)) in (0..).step_by(BLOCK as usize).zip(blocks) {
                let address = first + into;
                if checksum(block) != expected {
                    return Err(ErrorKind::Checksum { offset: offset(at + into), address }.into());
                }
            }
            let data = buffer.freeze();
            self.cache.keep(self.caches, first, &data);
            Ok((at, data))
        };
        runs.into_iter().map(check).collect()
    }
}

/// `len` bytes: the parts at their places, and zeros between. One part that is all is not copied.
fn join(mut parts: Vec<(u64, Bytes)>, len: u64) -> Bytes {
    if let [(0, only)] = &mut parts[..]
        && only.len() as u64 == len
    {
        return std::mem::take(only);
    }
    let mut joined = AlignedBuf::zeroed(len as usize);
    for (at, part) in parts {
        joined[at as usize..][..part.len()].copy_from_slice(&part);
    }
    joined.freeze()
}
