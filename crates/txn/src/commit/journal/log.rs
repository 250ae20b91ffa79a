//! The journal while it is open: it appends records, and frees the ring behind them.
//!
//! A part of the ring is overwritten only after a sync of the key-value store has covered it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bluestore_blockdev::{BlockDevice, Purpose};
use bluestore_kvstore::{Batch, KvStore};
use bluestore_sync::{Condvar, Mutex, now};

use super::head::{Head, Status};
use super::mark::Mark;
use super::record::{self, Epoch};
use super::recovery;
use super::ring::Ring;
use super::unconfirmed::Unconfirmed;
use crate::commit::backlog::Backlog;
use crate::commit::cursor::{Cursor, RecordSeq};
use crate::commit::group::Group;
use crate::commit::log::{CommitLog, Downstream, LogParts, MAX_GROUP_BYTES, Worker};
use crate::commit::recovered::Recovery;
use crate::error::{Error, Result};
use crate::metrics::{Counter, Meter};
use crate::write::{Write, WriteCheck};

pub(crate) struct Journal {
    device: Arc<dyn BlockDevice>,
    kv: Arc<dyn KvStore>,
    ring: Ring,
    mark: Mark,
    /// While groups keep coming, the mark is written this often.
    mark_interval: Duration,
    epoch: Epoch,
    marks: Mutex<Marks>,
    /// For the writer, which waits for room or for the backlog.
    progressed: Condvar,
    half_full: Condvar,
    backlog: Backlog,
    recovery: Recovery,
    meter: Arc<Meter>,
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
    needs_confirmation: RecordSeq,
    confirmed: RecordSeq,
    /// When the durable mark was last written, or else the first record.
    marked_at: Option<Instant>,
    stopped: bool,
}

impl Journal {
    /// Replays what the last epoch left in the ring, and begins a new one.
    pub(crate) fn open(parts: LogParts, mark: u64) -> Result<Self> {
        let LogParts { device, kv, space: ring, options, urgency, meter } = parts;
        let ring = Ring::new(ring, device.geometry())?;
        let mark = Mark::new(mark, &ring.extent(), device.geometry())?;
        let recovery = recovery::replay(&*device, &*kv, (&ring, mark), &options)?;
        let journal = Self {
            device,
            kv,
            backlog: Backlog::new(ring.len() / 8, &options, urgency),
            recovery,
            ring,
            mark,
            mark_interval: options.max_delay,
            epoch: Epoch::random()?,
            marks: Mutex::default(),
            progressed: Condvar::new(),
            half_full: Condvar::new(),
            meter,
        };
        // This makes the replay durable too, before a new record overwrites one of the old.
        journal.save_head(Status::Open)?;
        Ok(journal)
    }

    fn head(&self, applied: Cursor, status: Status) -> Head {
        Head { ring: self.ring.extent(), epoch: self.epoch, applied, status }
    }

    fn save_head(&self, status: Status) -> Result<()> {
        let mut batch = Batch::new();
        self.head(self.marks.lock().applied, status).store(&mut batch);
        Ok(self.kv.submit_sync(&batch)?)
    }

    /// Gives groups to the key-value store after they are acknowledged, until the engine stops.
    fn apply(&self, engine: &dyn Downstream) -> Result<()> {
        let mut unconfirmed = Unconfirmed::default();
        loop {
            for group in self.apply_backlog()? {
                engine.applied(&group);
                unconfirmed.push(group);
            }
            while let Some(group) = unconfirmed.pop() {
                engine.finalize(group);
            }
        }
    }

    /// Waits until the backlog is due, gives it to the key-value store, and returns its groups.
    fn apply_backlog(&self) -> Result<Vec<Group>> {
        let mut groups = self.backlog.take()?;
        let Some(record) = groups.iter().rev().find_map(Group::record) else { return Ok(groups) };
        let batches: Vec<_> = groups.iter_mut().flat_map(Group::take_batches).collect();
        let mut batch = self.kv.router().fold(&batches)?;
        // Merges must not happen twice, so the same batch says where replay starts.
        self.head(record, Status::Open).store(&mut batch);
        self.kv.submit(&batch)?;

        let mut marks = self.marks.lock();
        marks.applied = record;
        self.progressed.notify_all();
        if self.is_half_full(&marks) {
            self.half_full.notify_one();
        }
        Ok(groups)
    }

    fn is_half_full(&self, marks: &Marks) -> bool {
        marks.applied.position - marks.reusable >= self.ring.len() / 2
    }

    /// Frees the ring whenever it is half full, until the engine stops.
    fn make_room(&self) -> Result<()> {
        loop {
            self.wait(&self.half_full, |marks| self.is_half_full(marks))?;
            self.checkpoint()?;
        }
    }

    /// Frees the ring up to the last applied record.
    fn checkpoint(&self) -> Result<()> {
        let covered = self.marks.lock().applied.position;
        self.kv.sync()?;
        self.meter.add(Counter::JournalCheckpoints, 1);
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

    fn wait_for_backlog(&self, until: impl Fn(&Marks) -> bool) -> Result<()> {
        let _urgent = self.backlog.expedite();
        self.wait(&self.progressed, until)
    }

    /// Writes the group's record, of `len` bytes, along with its gathered data.
    fn append(&self, group: &mut Group, len: u64) -> Result<()> {
        // A record is at most half the ring. So if it does not fit, the ring is more than half
        // full, and a checkpoint comes.
        let fits = |marks: &Marks| marks.written.position + len - marks.reusable <= self.ring.len();
        if !fits(&self.marks.lock()) {
            self.meter.add(Counter::JournalFullWaits, 1);
            self.wait_for_backlog(fits)?;
        }
        let mut marks = self.marks.lock();
        let (at, durable) = (marks.written, marks.durable);
        let is_marked = self.is_mark_due(&mut marks, group);
        drop(marks);

        let (bytes, after) =
            record::encode(self.epoch, at, durable, group.checks(), group.batches());
        let mark = is_marked.then(|| self.mark.write(self.epoch, durable));
        let mut io = group.take_writes();
        self.ring.place(at.position, bytes).chain(mark).for_each(|write| write.add_to(&mut io));
        self.device.run(io)?;

        self.marks.lock().written = after;
        group.set_journalled(Some(after), durable);
        self.meter.add(Counter::JournalRecords, 1);
        self.meter.add(Counter::JournalBytes, len);
        Ok(())
    }

    /// The mark travels with a record, so it costs no flush. The last transactions before a pause
    /// are always followed by a record without any, which takes the mark past them.
    fn is_mark_due(&self, marks: &mut Marks, group: &Group) -> bool {
        let now = now();
        let last = marks.marked_at.get_or_insert(now);
        let is_due = group.txcs().is_empty() || now - *last >= self.mark_interval;
        if is_due {
            *last = now;
        }
        is_due
    }

    /// Commits a group that is too large for the ring by a checkpoint that includes it.
    fn bypass(&self, group: &mut Group) -> Result<()> {
        let data = group.take_writes();
        if !data.is_empty() {
            self.device.run(data)?;
        }
        self.wait_for_backlog(|marks| marks.applied == marks.written)?;
        let last = self.marks.lock().written;
        let batch = group.take_rows(self.kv.router())?;
        self.device.flush_for(Purpose::Data)?;
        self.kv.submit(&batch)?;
        self.checkpoint()?;
        // Replay will never look at those records again.
        group.set_journalled(None, last.seq);
        self.meter.add(Counter::JournalBypasses, 1);
        Ok(())
    }
}

impl CommitLog for Journal {
    fn write(&self, group: &mut Group) -> Result<()> {
        if group.txcs().is_empty() && self.wants_seal() {
            self.meter.add(Counter::JournalSeals, 1);
        } else if group.txcs().is_empty() && group.batch_bytes() == 0 {
            return Ok(());
        }
        let checks = group.txcs().iter().map(|txc| txc.checks().len()).sum();
        match record::encoded_len(checks, group.batch_bytes()) {
            len if len <= self.ring.len() / 2 => self.append(group, len),
            _ => self.bypass(group),
        }
    }

    fn sync(&self, group: &mut Group) -> Result<()> {
        self.device.flush_for(Purpose::Journal)?;
        let mut marks = self.marks.lock();
        marks.confirmed = marks.confirmed.max(group.confirms());
        if let Some(record) = group.record() {
            marks.durable = record.seq;
            if !group.txcs().is_empty() {
                marks.needs_confirmation = record.seq;
            }
        }
        Ok(())
    }

    fn acknowledged(&self, group: Group, _: &dyn Downstream) {
        self.backlog.push(group);
    }

    fn workers(self: Arc<Self>) -> Vec<Worker> {
        let same = self.clone();
        vec![
            Worker::new("kv_apply", move |engine| self.apply(engine)),
            Worker::new("checkpoint", move |_| same.make_room()),
        ]
    }

    fn recovery(&self) -> Recovery {
        self.recovery
    }

    fn checks(&self, direct: &[Write]) -> Vec<WriteCheck> {
        record::checks(self.epoch, direct)
    }

    fn max_group_bytes(&self) -> u64 {
        MAX_GROUP_BYTES.min(self.ring.len() / 8)
    }

    fn wants_seal(&self) -> bool {
        let marks = self.marks.lock();
        marks.needs_confirmation > marks.confirmed
    }

    fn expedite(&self) {
        self.backlog.wake();
    }

    fn stop(&self) {
        self.marks.lock().stopped = true;
        self.progressed.notify_all();
        self.half_full.notify_all();
        self.backlog.stop();
    }

    fn close(&self) -> Result<()> {
        // A submitter that raced with the close may have been acknowledged for a record that was
        // never applied. Then the next open must replay.
        let marks = self.marks.lock();
        let complete = marks.applied.seq >= marks.needs_confirmation;
        drop(marks);
        self.save_head(if complete { Status::Closed } else { Status::Open })
    }
}
