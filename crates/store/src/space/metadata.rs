//! Keeps room for RocksDB when it shares the device with the objects.
//!
//! RocksDB writes long after a transaction was acknowledged, and needs space even to get rid of
//! rows. If it ever found none, the store could neither go on nor be emptied. So BlueFS holds a
//! *reserve*, and a transaction is let in only if the reserve then still covers:
//!
//! - a margin, for RocksDB's small files and for removals;
//! - a second copy of its files, for a compaction;
//! - all rows that are not in a table yet, several times over: in a log, in a table, and compacted;
//! - the redundancy that files from an earlier format will get at the next mount.

use std::cell::LazyCell;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};

use bluestore_sync::Mutex;

use super::lender::Lender;
use crate::bluefs::{self, BlueFs, SpaceSource};
use crate::kvstore::{self, KvStore};
use crate::txn::Engine;
use crate::{ErrorKind, Result};

const MIB: u64 = 1 << 20;

/// What the reserve holds when there is no metadata at all. What adds none may use half of it.
const MARGIN: u64 = 4 * MIB;

/// Two in a mirrored log and one in a table, or later one in a table and one in its successor.
pub(crate) const COPIES_OF_A_ROW: u64 = 3;

/// More than a row's share of a table's index and filter, and than a transaction's of a log.
const OVERHEAD: u64 = 128;

/// RocksDB compacts a large database a part at a time, and no part is as large as this.
const MAX_COMPACTION: u64 = 2 << 30;

/// Up to this size, a lack of space is reason enough to wait for a compaction of everything.
const MAX_FORCED_COMPACTION: u64 = 1 << 30;

/// The reserve grows by up to this much at a time, so that most transactions need not look at it.
const STEP: u64 = 8 * MIB;

/// What a trimmed reserve keeps for the next few transactions.
const SLACK: u64 = MIB / 4;

/// A key-value store in BlueFS.
pub(crate) trait EmbeddedKv: KvStore {
    /// Moves all rows from memory and logs into tables.
    fn flush(&self) -> kvstore::Result<()>;

    fn start_compactions(&self) -> kvstore::Result<()>;
}

/// BlueFS, and the key-value store in it.
#[derive(Clone)]
pub(crate) struct Embedded {
    pub(crate) fs: BlueFs,
    pub(crate) kv: Arc<dyn EmbeddedKv>,
}

/// What a transaction does to the amount of metadata, in the end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trend {
    /// It needs the reserve whole.
    Grows,
    /// It replaces as much as it adds, so a compaction gives back what it takes of the margin.
    Holds,
    /// It writes no data, and removes more than it writes. Whatever it takes of the reserve, the
    /// next compaction needs that much less.
    Shrinks,
}

/// Ways to need less of a reserve, the cheapest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Effort {
    None,
    Flush,
    Compact,
}

impl Effort {
    pub(super) const ALL: [Self; 3] = [Self::None, Self::Flush, Self::Compact];
}

pub(crate) struct MetadataSpace {
    fs: BlueFs,
    kv: Arc<dyn EmbeddedKv>,
    lender: Arc<Lender>,
    /// What transactions may cost before the reserve is looked at again.
    credit: AtomicI64,
    /// The cost of those that are let in, and that the engine does not have yet.
    unqueued: AtomicU64,
    /// The cost of all that were ever let in.
    admitted: AtomicU64,
    /// Locked while the reserve is being changed.
    efforts: Mutex<LastEfforts>,
}

/// The value of `admitted` at each. To repeat one before that has changed would gain nothing.
#[derive(Default)]
struct LastEfforts {
    flush: Option<u64>,
    compaction: Option<u64>,
}

/// Keeps a transaction's rows counted until the engine has them.
pub(crate) struct Admitted<'a> {
    unqueued: &'a AtomicU64,
    cost: u64,
}

impl MetadataSpace {
    pub(super) fn new(Embedded { fs, kv }: Embedded, lender: Lender) -> Result<Self> {
        let lender = Arc::new(lender);
        fs.attach(lender.clone())?;
        let (credit, unqueued, admitted, efforts) = Default::default();
        Ok(Self { fs, kv, lender, credit, unqueued, admitted, efforts })
    }

    pub(super) fn start_compactions(&self) -> Result<()> {
        Ok(self.kv.start_compactions()?)
    }

    /// Runs `look` on the extents that BlueFS holds, while they cannot change.
    pub(super) fn with_extents<T>(&self, look: impl FnOnce(&[Range<u64>]) -> T) -> T {
        self.fs.with_owned(look)
    }

    pub(super) fn set_lending(&self, lending: bool) {
        self.lender.set_lending(lending);
    }

    pub(crate) fn fs(&self) -> &BlueFs {
        &self.fs
    }

    pub(crate) fn usage(&self) -> bluefs::Usage {
        self.fs.usage()
    }

    pub(crate) fn problems(&self) -> Vec<bluefs::Problem> {
        self.fs.check()
    }

    /// Makes room for a transaction with this many bytes of rows.
    pub(super) fn admit(
        &self,
        rows: u64,
        trend: &dyn Fn() -> Result<Trend>,
        engine: &Engine,
    ) -> Result<Admitted<'_>> {
        let cost = cost_of(rows + OVERHEAD);
        // Counted first, so that whoever works out the next credit sees it.
        self.unqueued.fetch_add(cost, SeqCst);
        let admitted = Admitted { unqueued: &self.unqueued, cost };
        if self.credit.fetch_sub(cost as i64, SeqCst) < cost as i64 {
            self.grow_reserve(cost, trend, engine)?;
        }
        self.admitted.fetch_add(cost, SeqCst);
        Ok(admitted)
    }

    fn grow_reserve(
        &self,
        cost: u64,
        trend: &dyn Fn() -> Result<Trend>,
        engine: &Engine,
    ) -> Result<()> {
        let mut efforts = self.efforts.lock();
        let (mut needed, mut spare, trend) = (0, 0, LazyCell::new(trend));
        for effort in Effort::ALL {
            self.make(effort, &mut efforts, engine)?;
            (needed, spare) = (self.needed(engine), self.fs.usage().spare);
            let step = self.step();
            if spare < needed + step / 2 || spare > 2 * needed + 16 * STEP {
                spare = self.fs.set_reserve(needed + step)?;
            }
            let credit = spare as i64 - needed as i64;
            self.credit.store(credit.min(STEP as i64), SeqCst);
            if credit >= 0 || (spare + MARGIN / 2 >= needed && (*trend).clone()? != Trend::Grows) {
                return Ok(());
            }
        }
        // Removals are the way out of a full store, so they go ahead while their own rows fit.
        if spare >= cost && (*trend).clone()? == Trend::Shrinks {
            return Ok(());
        }
        let free = (spare + cost).saturating_sub(needed);
        Err(ErrorKind::NoSpace { wanted: cost, free }.into())
    }

    /// How much more than it needs the reserve takes. That starts small, and is little of what is
    /// free: the data may need the last of the device, or of the filesystem under it.
    fn step(&self) -> u64 {
        self.admitted.load(SeqCst).clamp(SLACK, STEP).min(self.lender.available() / 8)
    }

    /// Gives the pool all of the reserve that is not needed after `effort`.
    pub(crate) fn trim_reserve(&self, effort: Effort, engine: &Engine) -> Result<()> {
        let mut efforts = self.efforts.lock();
        self.make(effort, &mut efforts, engine)?;
        self.credit.store(0, SeqCst);
        let kept = self.needed(engine) + SLACK;
        if self.fs.usage().spare > kept + SLACK {
            self.fs.set_reserve(kept)?;
        }
        Ok(())
    }

    fn make(&self, effort: Effort, last: &mut LastEfforts, engine: &Engine) -> Result<()> {
        let now = Some(self.admitted.load(SeqCst));
        if effort >= Effort::Flush {
            // That also brings back the space that has been released.
            engine.drain()?;
            if last.flush != now {
                self.kv.flush()?;
                last.flush = now;
            }
            // Frees the space of the files that have become obsolete.
            self.fs.sync()?;
        }
        let is_soon_over = || self.fs.usage().files <= MAX_FORCED_COMPACTION;
        if effort == Effort::Compact && last.compaction != now && is_soon_over() {
            // The reserve covers the rows that stay, although the files may be larger than it. If it
            // does not, further removals will see to that.
            self.kv
                .compact()
                .or_else(|error| if error.is_no_space() { Ok(()) } else { Err(error) })?;
            self.fs.sync()?;
            last.compaction = now;
        }
        Ok(())
    }

    fn needed(&self, engine: &Engine) -> u64 {
        // In the order in which rows move: each leaves a count only once it is in the next.
        let unqueued = self.unqueued.load(SeqCst);
        let rows = engine.unapplied_row_bytes() + self.kv.stats().unflushed_bytes;
        let bluefs::Usage { files, unprotected, .. } = self.fs.usage();
        reserve_for(files) + unprotected / 4 + cost_of(rows) + unqueued
    }
}

/// The most space that `rows` take on their way into tables, with those tables' parity.
fn cost_of(rows: u64) -> u64 {
    COPIES_OF_A_ROW * rows + rows / 4
}

/// The reserve of a database whose rows are all in `files` bytes of tables.
pub(crate) fn reserve_for(files: u64) -> u64 {
    MARGIN + files.min(MAX_COMPACTION)
}

impl Drop for Admitted<'_> {
    fn drop(&mut self) {
        self.unqueued.fetch_sub(self.cost, SeqCst);
    }
}
