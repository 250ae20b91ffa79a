//! The sectors, and the volatile cache in front of them.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;

/// What becomes of the writes in the volatile cache when power is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unflushed {
    /// Each sector is settled on its own, by the seed.
    Random,
    /// None of them reached the medium.
    Lost,
    /// All of them did.
    Kept,
}

/// The chance that a sector keeps its newest contents, drawn once per power cut. At even odds
/// alone, a long write would never survive whole, nor lack just one sector.
const SURVIVAL_ODDS: [f64; 7] = [0.0, 0.1, 0.5, 0.5, 0.9, 0.98, 1.0];

type Sector = Box<[u8]>;

/// One unflushed state of a sector.
struct Version {
    written_at: Moment,
    contents: Sector,
}

/// A place in the order in which sectors reach the cache.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) struct Moment(u64);

/// Both maps are keyed by a sector's byte offset. A sector in neither holds zeros.
pub(super) struct Medium {
    sector_size: usize,
    durable: BTreeMap<u64, Sector>,
    /// Oldest version first, and never empty.
    cache: BTreeMap<u64, Vec<Version>>,
    now: Moment,
}

impl Medium {
    pub(super) fn new(sector_size: usize) -> Self {
        Self { sector_size, durable: BTreeMap::new(), cache: BTreeMap::new(), now: Moment(0) }
    }

    pub(super) fn now(&self) -> Moment {
        self.now
    }

    pub(super) fn read(&self, offset: u64, into: &mut [u8]) {
        for (sector, inside, part) in self.parts(offset, into.len()) {
            let cached = self.cache.get(&sector).and_then(|versions| versions.last());
            match cached.map(|newest| &newest.contents).or_else(|| self.durable.get(&sector)) {
                Some(contents) => into[part].copy_from_slice(&contents[inside]),
                None => into[part].fill(0),
            }
        }
    }

    /// Puts whole sectors in the cache.
    pub(super) fn write(&mut self, offset: u64, data: &[u8]) {
        for (sector, _, part) in self.parts(offset, data.len()) {
            self.now.0 += 1;
            let version = Version { written_at: self.now, contents: data[part].into() };
            self.cache.entry(sector).or_default().push(version);
        }
    }

    /// Touches only sectors that were ever written, so that a huge extent costs no memory.
    pub(super) fn discard(&mut self, extent: Range<u64>, rng: &mut Rng) {
        let durable = self.durable.range(extent.clone()).map(|(&sector, _)| sector);
        let only_cached = self.cache.range(extent).map(|(&sector, _)| sector);
        let only_cached = only_cached.filter(|sector| !self.durable.contains_key(sector));
        let sectors: Vec<_> = durable.chain(only_cached).collect();
        let (mut contents, garbage) = (vec![0; self.sector_size], rng.bool());
        for sector in sectors {
            if garbage {
                rng.fill(&mut contents);
            }
            self.write(sector, &contents);
        }
    }

    /// Changes bytes in every version of their sectors, so that no flush or power cut undoes it.
    pub(super) fn poke(&mut self, offset: u64, data: &[u8]) {
        for (sector, inside, part) in self.parts(offset, data.len()) {
            let durable = self.durable.entry(sector);
            let durable = durable.or_insert_with(|| vec![0; self.sector_size].into());
            let cached = self.cache.get_mut(&sector).into_iter().flatten();
            for contents in cached.map(|version| &mut version.contents).chain([durable]) {
                contents[inside.clone()].copy_from_slice(&data[part.clone()]);
            }
        }
    }

    pub(super) fn has_cached(&self, range: Range<u64>) -> bool {
        let first = range.start - range.start % self.sector_size as u64;
        !range.is_empty() && self.cache.range(first..range.end).next().is_some()
    }

    /// Makes durable what was in the cache at `began`.
    pub(super) fn flush(&mut self, began: Moment) {
        self.cache.retain(|&sector, versions| {
            let covered = versions.partition_point(|version| version.written_at <= began);
            if let Some(newest) = versions.drain(..covered).next_back() {
                self.durable.insert(sector, newest.contents);
            }
            !versions.is_empty()
        });
    }

    /// Empties the cache as a power cut does.
    pub(super) fn settle(&mut self, fate: Unflushed, rng: &mut Rng) {
        let odds = match fate {
            Unflushed::Random => SURVIVAL_ODDS[rng.usize(..SURVIVAL_ODDS.len())],
            Unflushed::Lost => return self.cache.clear(),
            Unflushed::Kept => return self.flush(self.now),
        };
        for (sector, mut versions) in std::mem::take(&mut self.cache) {
            let landed =
                if rng.f64() < odds { versions.len() } else { rng.usize(..versions.len()) };
            versions.truncate(landed);
            if let Some(survivor) = versions.pop() {
                self.durable.insert(sector, survivor.contents);
            }
        }
    }

    /// Cuts `len` bytes at `offset` along sectors. Yields each sector's offset, the range inside
    /// that sector, and the same bytes as a range of `0..len`.
    fn parts(
        &self,
        offset: u64,
        len: usize,
    ) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> + use<> {
        let (sector_size, mut done) = (self.sector_size, 0);
        std::iter::from_fn(move || {
            let position = offset + done as u64;
            let skip = (position % sector_size as u64) as usize;
            let take = (sector_size - skip).min(len - done);
            done += take;
            (take > 0).then(|| (position - skip as u64, skip..skip + take, done - take..done))
        })
    }
}
