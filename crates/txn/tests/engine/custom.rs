//! Commit logs from outside the crate, and the suite that judges them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

use bluestore_blockdev::sim::Unflushed;
use bluestore_kvstore::{Batch, KvStore};
use bluestore_txn::{
    CommitLog, CommitMode, Downstream, Error, Group, LOG_PREFIX, LogFactory, LogParts, Result,
    Worker, conformance, salvage_journal,
};
use rstest::rstest;

use crate::rig::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    None,
    NoFlush,
    FlushesOnlyDirectWrites,
    RowsBeforeFlush,
    NoSync,
    AppliesTwice,
    WritesPastItsSpace,
}

/// Commits in the key-value store, and hands groups back from a thread of its own.
struct Flawed {
    parts: LogParts,
    flaw: Flaw,
    to_worker: Mutex<Option<std::sync::mpsc::Sender<Group>>>,
}

impl CommitLog for Flawed {
    fn write(&self, group: &mut Group) -> Result<()> {
        let mut io = group.take_writes();
        if self.flaw == Flaw::WritesPastItsSpace {
            io.write(self.parts.space.end, vec![1; 4096].into());
        }
        Ok(self.parts.device.run(io).map(drop)?)
    }

    fn sync(&self, group: &mut Group) -> Result<()> {
        let (LogParts { device, kv, .. }, flaw) = (&self.parts, self.flaw);
        let mut rows = group.take_rows(kv.router())?;
        match flaw {
            Flaw::RowsBeforeFlush => kv.submit(&std::mem::take(&mut rows))?,
            Flaw::AppliesTwice => rows.append(&rows.clone()),
            _ => {}
        }
        let skips = group.flush_purpose() == bluestore_blockdev::Purpose::Deferred;
        if flaw != Flaw::NoFlush && !(flaw == Flaw::FlushesOnlyDirectWrites && skips) {
            device.flush()?;
        }
        Ok(if flaw == Flaw::NoSync { kv.submit(&rows) } else { kv.submit_sync(&rows) }?)
    }

    fn acknowledged(&self, group: Group, _: &dyn Downstream) {
        if let Some(worker) = &*self.to_worker.lock().unwrap() {
            drop(worker.send(group));
        }
    }

    fn workers(self: Arc<Self>) -> Vec<Worker> {
        let (sender, groups) = std::sync::mpsc::channel();
        *self.to_worker.lock().unwrap() = Some(sender);
        vec![Worker::new("hand_back", |engine| {
            for group in groups {
                engine.applied(&group);
                engine.finalize(group);
            }
            Ok(())
        })]
    }

    fn stop(&self) {
        self.to_worker.lock().unwrap().take();
    }
}

fn factory(name: &'static str, flaw: Flaw) -> LogFactory {
    LogFactory::new(name, move |parts| Ok(Flawed { parts, flaw, to_worker: Mutex::default() }))
}

#[test]
fn both_built_in_logs_and_a_sound_custom_one_conform() {
    conformance::run(|_| KV_LOG);
    conformance::run(|space| {
        let mark = space.end - 4096;
        CommitMode::Journal { ring: space.start..mark, mark }
    });
    conformance::run(|space| factory("sound", Flaw::None).in_space(space));
}

#[rstest]
#[case(Flaw::NoFlush, "its data is not")]
#[case(Flaw::FlushesOnlyDirectWrites, "its data is not")]
#[case(Flaw::RowsBeforeFlush, "its data is not")]
#[case(Flaw::NoSync, "were durable")]
#[case(Flaw::AppliesTwice, "were applied")]
#[case(Flaw::WritesPastItsSpace, "outside its space")]
fn the_suite_names_each_flaw(#[case] flaw: Flaw, #[case] expected: &str) {
    let suite = || conformance::run(|space| factory("flawed", flaw).in_space(space));
    // The order of the threads is not seeded, so one run can miss a flaw with a short window.
    let panic = (0..20).find_map(|_| catch_unwind(AssertUnwindSafe(suite)).err());
    let panic = panic.expect("the flaw went unnoticed");
    let message = panic.downcast_ref::<String>().unwrap();
    // Rows that are lost after their space was reused show as wrong data.
    let as_data = flaw == Flaw::NoSync && message.contains("its data is not");
    assert!(message.contains(expected) || as_data, "{message}");
}

fn crashed_with_custom_log() -> Rig {
    let rig = Rig::new(factory("mine", Flaw::None).in_space(RING));
    let engine = rig.open();
    engine.sequencer().submit(direct("a", 1, 1)).unwrap().wait().unwrap();
    let mut own_row = Batch::new();
    own_row.set(LOG_PREFIX, b"position", b"7");
    rig.kv.submit_sync(&own_row).unwrap();
    rig.crash(engine, Unflushed::Lost, 0);
    rig
}

#[test]
fn only_its_own_log_opens_after_a_crash_and_any_after_a_close() {
    let mut rig = crashed_with_custom_log();
    let mine = rig.commit.clone();
    let others = [KV_LOG, JOURNAL, factory("theirs", Flaw::None).in_space(RING)];
    for other in others.clone() {
        rig.commit = other;
        assert!(matches!(rig.try_open(), Err(Error::LogInUse(name)) if name == "mine"));
    }
    for mode in [mine].into_iter().chain(others) {
        rig.commit = mode;
        rig.open().close().unwrap();
        assert_eq!((rig.applied(), rig.kv.scan(LOG_PREFIX, &[], None).count()), (1, 0));
    }
}

#[test]
fn giving_up_a_custom_log_counts_as_a_loss() {
    let mut rig = crashed_with_custom_log();
    (rig.commit, rig.options.accept_journal_gap) = (JOURNAL, true);
    assert_eq!(rig.open().recovery().lost_records, 1);
    assert_eq!(rig.open().recovery().lost_records, 0);

    let mut rig = crashed_with_custom_log();
    assert_eq!(salvage_journal(&*rig.device, &*rig.kv, &JOURNAL).unwrap().lost_records, 1);
    rig.commit = JOURNAL;
    rig.open().close().unwrap();
}

#[test]
fn a_custom_log_waits_for_the_journal_to_be_closed_and_keeps_its_space() {
    let mut rig = Rig::new(JOURNAL);
    rig.crash(rig.open(), Unflushed::Lost, 0);
    let mine = factory("mine", Flaw::None);
    rig.commit = mine.in_space(RING);
    assert!(matches!(rig.try_open(), Err(Error::JournalInUse(RING))));

    let engine = Rig::new(mine.in_space(RING)).open();
    let refusal = engine.sequencer().submit(direct("a", RING.start / 4096, 1));
    assert!(matches!(refusal, Err(Error::BadExtent(_))));
    assert!(matches!(Rig::new(mine.in_space(1..4096)).try_open(), Err(Error::BadExtent(_))));
}

#[test]
fn a_log_that_never_opened_keeps_no_other_out() {
    let failing = LogFactory::new("failing", |_| Err::<Flawed, _>(Error::other("too small")));
    let mut rig = Rig::new(failing.in_space(0..0));
    assert_eq!(rig.try_open().unwrap_err().to_string(), "too small");
    rig.commit = KV_LOG;
    rig.open().close().unwrap();
}
