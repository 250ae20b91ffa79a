//! Takes steps on a mounted store, and compares each outcome with the model.

use std::collections::{BTreeSet, VecDeque};
use std::io::{Seek, SeekFrom, Write};

use bluestore::{
    Commit, Error, ErrorKind, FreezeId, Read, Store, Transaction, Upload, Writable, bluefs, txn,
};
use bluestore_sync::thread;

use crate::outcome::agree;
use crate::probe::{self, SnapshotChecker};
use crate::rig::Rig;
use crate::watchdog::Log;
use crate::workload::BLOB;
use crate::{
    Data, History, Name, ObjectOp, Op, Refusal, Restore, Step, Ticket, Violation, stall,
    transaction,
};

/// Reads stay under way while later steps overwrite and free what they read.
const READS_IN_FLIGHT: usize = 2;

/// Few, so that other steps come in the middle of a pass.
const DEFRAG_STEPS: usize = 4;

pub(crate) struct Driver<'a> {
    store: &'a Store,
    rig: &'a Rig,
    log: &'a Log,
    pub(crate) history: &'a mut History,
    upload: Option<Upload<'a>>,
    reads: VecDeque<(Read, Result<Vec<u8>, Refusal>)>,
    commits: Vec<(Ticket, Commit)>,
    snapshots: SnapshotChecker<'a>,
}

/// Whether the device or the key-value store failed, as opposed to the store's own logic.
fn is_from_below(error: &Error) -> bool {
    match error.kind() {
        ErrorKind::Engine(txn::Error::Poisoned(cause)) => is_from_below(&(**cause).clone().into()),
        ErrorKind::Engine(txn::Error::Caller(cause)) => {
            cause.downcast_ref().is_some_and(is_from_below)
        }
        ErrorKind::Engine(txn::Error::Device(_) | txn::Error::Kv(_)) => true,
        ErrorKind::Device(_) | ErrorKind::Kv(_) | ErrorKind::Freelist(_) => true,
        ErrorKind::BlueFs(bluefs::Error::Device(_) | bluefs::Error::Poisoned(_)) => true,
        _ => false,
    }
}

/// Lets an error pass if a power cut or an injected fault explains it.
pub(crate) fn allow_injected(rig: &Rig, outcome: Result<(), Violation>) -> Result<(), Violation> {
    match outcome {
        Err(Violation::Error(error)) if is_from_below(&error) && rig.is_troubled() => Ok(()),
        // A record that cannot be read in any attempt. The next mount must find it.
        Err(Violation::Error(error))
            if matches!(error.kind(), ErrorKind::Engine(txn::Error::JournalDamaged { .. }))
                && rig.errors() > 2 =>
        {
            Ok(())
        }
        other => other,
    }
}

/// The most space that a step can need: its data, with a unit and a rewritten blob at each end.
fn most_space(step: &Step) -> u64 {
    let edges = 4 * BLOB;
    let of_op = |op: &Op| match op {
        Op::Object(_, ObjectOp::Write(_, data)) => data.len() + edges,
        Op::Object(_, ObjectOp::CloneRange(range, ..))
        | Op::From(.., ObjectOp::CloneRange(range, ..)) => range.end - range.start + 2 * edges,
        Op::Object(_, ObjectOp::Zero(_) | ObjectOp::Truncate(_)) => edges,
        _ => 0,
    };
    match step {
        Step::Submit(_, ops) | Step::Commit(_, ops) => ops.iter().map(of_op).sum(),
        Step::Append(_, data) | Step::WriteFile(.., data) => data.len() + edges,
        Step::Restore(Restore { change: (_, data), .. }) => data.len() + edges,
        Step::AppendClone(.., range) => range.end - range.start + 2 * edges,
        _ => 0,
    }
}

/// The collections that a transaction of `name` changes.
fn changed_by(name: Name, ops: &[Op]) -> Vec<Name> {
    match ops.first() {
        Some(&Op::From(from, _, ObjectOp::Rename(_))) if from != name => vec![name, from],
        _ => vec![name],
    }
}

/// Returns a handle only if there was nothing to flush.
fn write_as_file(
    store: &Store,
    (collection, name): (Name, Name),
    offset: u64,
    data: Data,
) -> bluestore::Result<Option<Commit>> {
    let mut file = store.open_file(collection, name)?;
    if data.len() == 0 {
        return store.submit(collection, &Transaction::new()).map(Some);
    }
    let written = file.seek(SeekFrom::Start(offset)).and_then(|_| {
        data.bytes().chunks(1000).try_for_each(|part| file.write_all(part))?;
        file.flush()
    });
    if written.is_err() {
        // Dropping it would try again.
        std::mem::forget(file);
    }
    written.map(|()| None).map_err(|error| error.downcast().expect("only the store fails"))
}

fn restore_atomically(store: &Store, restore: &Restore) -> bluestore::Result<()> {
    let Restore { base, change: (offset, data), targets: [first, second], removal } = *restore;
    let mut changed = store.upload(first.0, first.1)?;
    changed.clone_object(base.0, base.1)?;
    changed.write_at(offset, data.bytes())?;
    let mut frozen = store.upload(second.0, second.1)?;
    frozen.clone_upload(&changed)?;
    frozen.freeze(FreezeId::random());
    <dyn Writable>::finish_uploads(
        store,
        vec![changed, frozen],
        vec![(removal.0.into(), removal.1.into())],
        vec![],
    )
}

impl<'a> Driver<'a> {
    pub(crate) fn new(
        store: &'a Store,
        rig: &'a Rig,
        log: &'a Log,
        history: &'a mut History,
    ) -> Self {
        let (upload, reads, commits) = Default::default();
        Self {
            store,
            rig,
            log,
            history,
            upload,
            reads,
            commits,
            snapshots: SnapshotChecker::new(store, log),
        }
    }

    /// Whether there is a point in taking more steps.
    pub(crate) fn is_alive(&self) -> bool {
        self.rig.power().is_on() && self.store.statfs().is_ok()
    }

    pub(crate) fn take(&mut self, step: &Step) -> Result<(), Violation> {
        self.log.step(step);
        let outcome = self.keeping_to_quota(step);
        allow_injected(self.rig, outcome)
    }

    /// Collects the reads, and returns the transactions that nobody waited for.
    pub(crate) fn finish(mut self) -> Result<Vec<(Ticket, Commit)>, Violation> {
        allow_injected(self.rig, self.snapshots.end_snapshots())?;
        for (read, expected) in self.reads {
            allow_injected(self.rig, probe::data(read.wait(), expected))?;
        }
        Ok(self.commits)
    }

    /// The model does not know what is allocated, so it cannot say when a quota is reached. It can say
    /// that no transaction takes its collection past one.
    fn keeping_to_quota(&mut self, step: &Step) -> Result<(), Violation> {
        let (store, sets_quota) = (self.store, |op: &Op| matches!(op, Op::SetQuota(_)));
        let is_cut =
            |op: &Op| matches!(op, Op::Object(_, ObjectOp::Zero(_) | ObjectOp::Truncate(_)));
        let usage = || match step {
            // A long one may copy the units at its edges.
            Step::Submit(_, ops) | Step::Commit(_, ops) if ops.iter().all(is_cut) => None,
            Step::Submit(name, ops) | Step::Commit(name, ops) if !ops.iter().any(sets_quota) => {
                store.usage(name).ok()
            }
            _ => None,
        };
        let before = usage();
        self.try_take(step)?;
        let is_past = before.zip(usage()).is_some_and(|(before, after)| {
            after.quota.is_some_and(|quota| after.charged() > quota.max(before.charged()))
        });
        agree("whether a collection has grown past its quota", is_past, false)
    }

    fn try_take(&mut self, step: &Step) -> Result<(), Violation> {
        let (store, model) = (self.store, self.history.model());
        match *step {
            Step::Submit(name, ref ops) => {
                // By way of its encoding, which must lose nothing.
                let decoded = Transaction::from_bytes(&transaction(ops).to_bytes())?;
                let is_lazy = ops.len() % 3 == 0;
                let submit = if is_lazy { Store::submit_lazily } else { Store::submit };
                self.change(step, &changed_by(name, ops), submit(store, name, &decoded).map(Some))
            }
            Step::Commit(name, ref ops) => {
                let outcome = store.commit(name, &transaction(ops));
                self.change(step, &changed_by(name, ops), outcome.map(|()| None))
            }
            Step::WriteFile(collection, name, offset, data) => {
                let outcome = write_as_file(store, (collection, name), offset, data);
                self.change(step, &[collection], outcome)
            }
            Step::Snapshot(collection) => self.snapshots.snapshot(model, collection),
            Step::EndSnapshot => self.snapshots.end(0),
            Step::Version(collection, name) => self.snapshots.version(model, collection, name),
            Step::Split(source, target, last) => {
                let outcome =
                    store.split_collection(source, target, |name| name <= last.as_bytes());
                self.change(step, &[source, target], outcome.map(|()| None))
            }
            Step::Merge(source, target) => {
                let outcome = store.merge_collection(source, target);
                self.change(step, &[source, target], outcome.map(|()| None))
            }
            Step::StartUpload(collection, name) => {
                self.take_upload();
                let outcome = store.upload(collection, name).map(|new| self.upload = Some(new));
                self.change(step, &[], outcome.map(|()| None))
            }
            Step::Append(hole, data) => self.append(step, |upload| {
                upload.skip(hole)?;
                match data {
                    Data::Sparse(..) => upload.append_sparse(data.bytes()),
                    _ => upload.append(data.bytes()),
                }
            }),
            Step::AppendClone(collection, name, ref range) => self.append(step, |upload| {
                upload.append_clone(collection, name, range.start, range.end - range.start)
            }),
            Step::FinishUpload => {
                let Some((upload, &(collection, ..))) =
                    self.upload.take().zip(model.upload.as_ref())
                else {
                    return Ok(());
                };
                let judged = self.change(step, &[collection], upload.finish().map(Some));
                self.take_upload();
                judged
            }
            Step::Read(collection, name, ref range) => {
                let expected = model.object(collection, name).map(|object| object.read(range));
                let start =
                    || store.read_async(collection, name, range.start, range.end - range.start);
                let read = stall::slow_reads(self.rig, start);
                self.reads.push_back((read, expected));
                let due = self.reads.len() > READS_IN_FLIGHT;
                let oldest = self.reads.pop_front_if(|_| due);
                oldest.map_or(Ok(()), |(read, expected)| probe::data(read.wait(), expected))
            }
            Step::Probe(collection, name, ref range) => {
                let has_no_uploads = !self.rig.is_troubled() && model.upload.is_none();
                probe::collection(store, model, collection, has_no_uploads)?;
                probe::object(store, model, (collection, name), range)?;
                let statfs = store.statfs()?;
                // The size of an upload that ends in a hole is not the store's until it finishes.
                if !has_no_uploads {
                    return Ok(());
                }
                agree("statfs", (statfs.objects, statfs.stored), model.totals())
            }
            Step::Diff(base, object) => {
                self.log.count("diffs", 1);
                probe::diff(store, model, [base, object])
            }
            Step::Restore(ref restore) => {
                let places = restore.targets.iter().chain([&restore.removal]);
                let collections = Vec::from_iter(BTreeSet::from_iter(places.map(|place| place.0)));
                let outcome = restore_atomically(store, restore);
                self.log.count("restores", outcome.is_ok().into());
                self.change(step, &collections, outcome.map(|()| None))
            }
            Step::Defrag => {
                for _ in 0..DEFRAG_STEPS {
                    let step = store.defrag_step(bluestore::DefragEffort::Thorough)?;
                    self.log.count("moves", (step.moved > 0).into());
                    if step.is_done {
                        break;
                    }
                }
                Ok(())
            }
            Step::Idle => {
                thread::sleep(stall::MOMENT);
                Ok(())
            }
            Step::Drain => Ok(store.drain().map(|()| self.history.acknowledge_all())?),
        }
    }

    fn append(
        &mut self,
        step: &Step,
        append: impl FnOnce(&mut Upload<'a>) -> bluestore::Result<()>,
    ) -> Result<(), Violation> {
        let Some(outcome) = self.upload.as_mut().map(append) else { return Ok(()) };
        let failed = outcome.is_err();
        let judged = self.change(step, &[], outcome.map(|()| None));
        if failed {
            self.take_upload();
        }
        judged
    }

    /// Takes the upload from the store and the model.
    fn take_upload(&mut self) {
        self.upload = None;
        let mut model = self.history.model().clone();
        model.upload = None;
        self.history.record(&[], model);
    }

    /// Judges a step that changes `collections`. Without a handle, success means durable.
    fn change(
        &mut self,
        step: &Step,
        collections: &[Name],
        outcome: bluestore::Result<Option<Commit>>,
    ) -> Result<(), Violation> {
        let expected = self.history.model().after(step);
        let error = match outcome {
            Ok(commit) => {
                let accepted =
                    |refusal| Violation::WrongAnswer(format!("success, not {refusal:?}"));
                let ticket = self.history.record(collections, expected.map_err(accepted)?);
                match commit {
                    Some(commit) => self.commits.push((ticket, commit)),
                    None => self.history.acknowledge(ticket),
                }
                return Ok(());
            }
            Err(error) => error,
        };
        self.log.note(format!("  {error}"));
        match (error.kind(), Refusal::of(&error)) {
            // An injected fault can keep an abandoned upload until the next mount.
            (ErrorKind::UploadInProgress, _) if self.rig.is_troubled() => Ok(()),
            (_, Some(refusal)) => {
                self.log.count("refusals", 1);
                agree("the refusal", Some(refusal), expected.err())
            }
            (&ErrorKind::NoSpace { wanted, free, .. }, _) => {
                self.log.count("no_space", 1);
                let has_room = self.store.statfs()?.free >= most_space(step);
                if wanted > free && !has_room { Ok(()) } else { Err(error.into()) }
            }
            (&ErrorKind::OverQuota { quota, used, wanted, .. }, _) => {
                self.log.count("over_quota", 1);
                if wanted > 0 && used + wanted > quota { Ok(()) } else { Err(error.into()) }
            }
            (ErrorKind::Engine(_), _) => {
                // The engine stopped with the step on its way: the next mount may have it.
                if let Ok(after) = expected {
                    self.history.record(collections, after);
                }
                Err(error.into())
            }
            _ => Err(error.into()),
        }
    }
}
