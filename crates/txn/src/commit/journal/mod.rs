//! Journal commit: a group's data and its record go down together, and one flush follows.
//!
//! The device may keep the record and lose the data. So a record lists its direct writes with
//! their checksums, and replay checks them, unless a later record *vouches* for it by saying that
//! it was durable when the later one was written.

mod backlog;
mod head;
mod record;
mod recovery;
mod ring;

use std::ops::Range;
use std::sync::Arc;

use bluestore_blockdev::BlockDevice;
use bluestore_kvstore::{Batch, KvStore};
use parking_lot::{Condvar, Mutex};

use self::backlog::Backlog;
use self::head::{Head, Status};
use self::record::{Cursor, Epoch};
pub(crate) use self::record::{RecordSeq, WriteCheck};
use self::ring::Ring;
use super::{CommitLog, Group, MAX_GROUP_BYTES};
use crate::metrics::{Counter, Recorder};
use crate::shared::Shared;
use crate::threads::{Worker, checkpoint, kv_apply};
use crate::transaction::{Write, io_context};
use crate::{Error, Result};

/// A record in the ring, as the place after it.
pub(crate) type Appended = Cursor;

pub(crate) struct Journal {
    ring: Ring,
    epoch: Epoch,
    marks: Mutex<Marks>,
    /// For the writer, which waits for room or for kv_apply.
    progressed: Condvar,
    /// For the checkpoint thread.
    half_full: Condvar,
    pub(crate) backlog: Backlog,
}

/// How far the records have come. Each of the first four is at or behind the one before.
#[derive(Default)]
struct Marks {
    written: Cursor,
    durable: RecordSeq,
    applied: Cursor,
    /// The ring before this position is covered by a sync of the key-value store.
    reusable: u64,
    /// The last record that holds transactions.
    needs_vouching: RecordSeq,
    vouched: RecordSeq,
    stopped: bool,
}

/// Replays what the last epoch left in the ring, and begins a new one.
pub(super) fn open(
    device: &dyn BlockDevice,
    kv: &dyn KvStore,
    extent: Range<u64>,
    recorder: &Recorder,
) -> Result<(Arc<dyn CommitLog>, Vec<Worker>)> {
    let ring = Ring::new(extent, device.geometry())?;
    if let Some(head) = Head::load(kv)?.filter(|head| head.status == Status::Open) {
        if head.ring != ring.extent() {
            return Err(Error::JournalInUse(head.ring));
        }
        recorder.add(Counter::JournalReplayed, recovery::replay(device, kv, &ring, head)?);
    }

    let journal = Arc::new(Journal {
        backlog: Backlog::new(ring.len() / 8),
        ring,
        epoch: Epoch::random()?,
        marks: Mutex::default(),
        progressed: Condvar::new(),
        half_full: Condvar::new(),
    });
    // Durable before the first record of the new epoch overwrites one of the old.
    journal.save_head(kv, Status::Open)?;

    let (for_apply, for_checkpoint) = (journal.clone(), journal.clone());
    let workers = vec![
        Worker::new("kv_apply", move |shared| kv_apply::run(shared, &for_apply)),
        Worker::new("checkpoint", move |shared| checkpoint::run(shared, &for_checkpoint)),
    ];
    Ok((journal, workers))
}

/// Fails if a journal may hold transactions that the key-value store lacks.
pub(super) fn ensure_closed(kv: &dyn KvStore) -> Result<()> {
    match Head::load(kv)? {
        Some(head) if head.status == Status::Open => Err(Error::JournalInUse(head.ring)),
        _ => Ok(()),
    }
}

impl Journal {
    fn head(&self, applied: Cursor, status: Status) -> Head {
        Head { ring: self.ring.extent(), epoch: self.epoch, applied, status }
    }

    fn save_head(&self, kv: &dyn KvStore, status: Status) -> Result<()> {
        let mut batch = Batch::new();
        self.head(self.marks.lock().applied, status).store(&mut batch);
        Ok(kv.submit_sync(&batch)?)
    }

    /// Gives the batch of the durable records up to `record` to the key-value store. Merges must not happen twice, so the
    /// same batch says where replay starts.
    pub(crate) fn apply(&self, kv: &dyn KvStore, mut batch: Batch, record: Appended) -> Result<()> {
        self.head(record, Status::Open).store(&mut batch);
        kv.submit(&batch)?;
        let mut marks = self.marks.lock();
        marks.applied = record;
        self.progressed.notify_all();
        if self.is_half_full(&marks) {
            self.half_full.notify_one();
        }
        Ok(())
    }

    fn is_half_full(&self, marks: &Marks) -> bool {
        marks.applied.position - marks.reusable >= self.ring.len() / 2
    }

    pub(crate) fn wait_until_half_full(&self) -> Result<()> {
        self.wait(&self.half_full, |marks| self.is_half_full(marks))
    }

    /// Frees the ring up to the last applied record.
    pub(crate) fn checkpoint(&self, shared: &Shared) -> Result<()> {
        let covered = self.marks.lock().applied.position;
        shared.kv.sync()?;
        shared.recorder.add(Counter::JournalCheckpoints, 1);
        let mut marks = self.marks.lock();
        marks.reusable = marks.reusable.max(covered);
        self.progressed.notify_all();
        Ok(())
    }

    fn wait(&self, on: &Condvar, until: impl Fn(&Marks) -> bool) -> Result<()> {
        let mut marks = self.marks.lock();
        on.wait_while(&mut marks, |marks| !marks.stopped && !until(marks));
        if marks.stopped { Err(Error::Closed) } else { Ok(()) }
    }

    fn hurry_until(&self, shared: &Shared, until: impl Fn(&Marks) -> bool) -> Result<()> {
        let _hurry = shared.hurry();
        self.wait(&self.progressed, until)
    }

    /// Writes the group's record, of `len` bytes, along with its gathered data.
    fn append(&self, shared: &Shared, group: &mut Group, len: u64) -> Result<()> {
        // A record is at most half the ring. So if it does not fit, the ring is more than half
        // full, and a checkpoint comes.
        let fits = |marks: &Marks| marks.written.position + len - marks.reusable <= self.ring.len();
        if !fits(&self.marks.lock()) {
            shared.recorder.add(Counter::JournalFullWaits, 1);
            self.hurry_until(shared, fits)?;
        }
        let marks = self.marks.lock();
        let (at, durable) = (marks.written, marks.durable);
        drop(marks);

        let checks = group.txcs.iter().flat_map(|txc| &txc.checks);
        let (bytes, after) = record::encode(self.epoch, at, durable, checks, &group.batch);
        let data = group.take_gathered();
        shared
            .device
            .run(io_context(data.into_iter().chain(self.ring.place(at.position, bytes))))?;

        self.marks.lock().written = after;
        (group.record, group.vouches) = (Some(after), durable);
        shared.recorder.add(Counter::JournalRecords, 1);
        shared.recorder.add(Counter::JournalBytes, len);
        Ok(())
    }

    /// Commits a group that is too large for the ring by a checkpoint that includes it.
    fn bypass(&self, shared: &Shared, group: &mut Group) -> Result<()> {
        let data = io_context(group.take_gathered());
        if !data.is_empty() {
            shared.device.run(data)?;
        }
        self.hurry_until(shared, |marks| marks.applied == marks.written)?;
        let last = self.marks.lock().written;
        shared.device.flush()?;
        shared.kv.submit(&std::mem::take(&mut group.batch))?;
        self.checkpoint(shared)?;
        // Replay will never look at those records again.
        group.vouches = last.seq;
        shared.recorder.add(Counter::JournalBypasses, 1);
        Ok(())
    }
}

impl CommitLog for Journal {
    fn write(&self, shared: &Shared, group: &mut Group) -> Result<()> {
        if group.txcs.is_empty() && self.wants_seal() {
            shared.recorder.add(Counter::JournalSeals, 1);
        } else if group.txcs.is_empty() && group.batch.is_empty() {
            return Ok(());
        }
        let checks = group.txcs.iter().map(|txc| txc.checks.len()).sum();
        match record::encoded_len(checks, &group.batch) {
            len if len <= self.ring.len() / 2 => self.append(shared, group, len),
            _ => self.bypass(shared, group),
        }
    }

    fn sync(&self, shared: &Shared, group: &mut Group) -> Result<()> {
        shared.device.flush()?;
        let mut marks = self.marks.lock();
        marks.vouched = marks.vouched.max(group.vouches);
        if let Some(record) = group.record {
            marks.durable = record.seq;
            if !group.txcs.is_empty() {
                marks.needs_vouching = record.seq;
            }
        }
        Ok(())
    }

    fn hand_over(&self, shared: &Shared, group: Group) {
        self.backlog.push(shared, group);
    }

    fn checks(&self, direct: &[Write]) -> Vec<WriteCheck> {
        WriteCheck::of(self.epoch, direct)
    }

    fn max_group_bytes(&self) -> u64 {
        MAX_GROUP_BYTES.min(self.ring.len() / 8)
    }

    fn wants_seal(&self) -> bool {
        let marks = self.marks.lock();
        marks.needs_vouching > marks.vouched
    }

    fn hurry(&self) {
        self.backlog.wake();
    }

    fn interrupt(&self) {
        self.marks.lock().stopped = true;
        self.progressed.notify_all();
        self.half_full.notify_all();
        self.backlog.wake();
    }

    fn close(&self, shared: &Shared) -> Result<()> {
        // A submitter that raced with the close may have been acknowledged for a record that was
        // never applied. Then the next open must replay.
        let marks = self.marks.lock();
        let complete = marks.applied.seq >= marks.needs_vouching;
        drop(marks);
        self.save_head(&*shared.kv, if complete { Status::Closed } else { Status::Open })
    }
}
