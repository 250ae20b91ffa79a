//! From a store's figures to what is wrong with it.

use std::cmp::Reverse;
use std::time::Duration;

use super::history::{History, PerIncident, Timestamp};
use super::report::Severity::{self, Error, Warning};
use super::report::{Concern, ConcernKind as Kind, Health};
use crate::Statfs;
use crate::space::{FRAGMENTED, is_scattered};

const MIB: u64 = 1 << 20;
const DAY: Duration = Duration::from_secs(86_400);
const OVERDUE_DAYS: u64 = 35;

const LARGE_SNAPSHOT_MEMORY: u64 = 48 * MIB;

pub(crate) struct Facts {
    pub(crate) now: Timestamp,
    pub(crate) history: History,
    pub(crate) space: Statfs,
    /// What the allocator has, and the part of it that is in wholly free chunks of 1 MiB.
    pub(crate) allocatable: u64,
    pub(crate) in_long_runs: u64,
    /// Why the store is poisoned.
    pub(crate) failure: Option<String>,
    pub(crate) needs_repair: bool,
    /// It was mounted read-only for lack of space.
    pub(crate) cannot_write: bool,
    pub(crate) unprotected: u64,
}

#[derive(Default)]
struct Concerns(Vec<Concern>);

pub(crate) fn judge(facts: &Facts) -> Health {
    let mut concerns = Concerns::default();
    concerns.of_damage(facts);
    concerns.of_space(facts);
    concerns.of_upkeep(facts);
    let Concerns(mut concerns) = concerns;
    concerns.sort_by_key(|concern| Reverse(concern.severity));
    let status = concerns.first().map_or(Severity::Ok, |worst| worst.severity);
    Health { status, concerns, last_scrub: facts.history.scrubbed.map(Timestamp::seconds) }
}

impl Concerns {
    fn add(&mut self, kind: Kind, severity: Severity, message: impl Into<String>, advice: &str) {
        self.0.push(Concern { kind, severity, message: message.into(), advice: advice.into() });
    }

    fn of_damage(&mut self, facts: &Facts) {
        let PerIncident { failed_data_reads, failed_metadata_reads, repairs, slow_requests } =
            facts.history.incidents;
        if let Some(failure) = &facts.failure {
            let advice = "check the device, and then mount the store again";
            self.add(Kind::Stopped, Error, format!("the store has stopped: {failure}"), advice);
        }
        if facts.needs_repair {
            let message = "free and used space do not add up, so the store takes only removals";
            self.add(Kind::NeedsRepair, Error, message, "run `bluestore fsck --repair`");
        }
        if failed_data_reads.count > 0 {
            let reads = counted(failed_data_reads.count, "read");
            let message = format!("{reads} of data met a wrong checksum or an I/O error");
            let advice =
                "run `bluestore scrub`, restore the objects that it names, and scrub again";
            self.add(Kind::ChecksumErrors, Error, message, advice);
        }
        if failed_metadata_reads.count > 0 {
            let reads = counted(failed_metadata_reads.count, "read");
            let message = format!("{reads} of metadata met damage that could not be repaired");
            let advice =
                "run `bluestore scrub`; if that fails, `bluestore salvage` to another device";
            self.add(Kind::DamagedMetadata, Error, message, advice);
        }
        if repairs.count > 0 {
            let blocks = counted(repairs.count, "damaged block");
            let message = format!("the store has rebuilt {blocks} of metadata; nothing was lost");
            let advice = "run `bluestore scrub` until it repairs nothing; if damage comes back, \
                          replace the device";
            self.add(Kind::Repairs, Warning, message, advice);
        }
        if slow_requests.count > 0 && facts.now.since(slow_requests.last) < DAY {
            let requests = counted(slow_requests.count, "request");
            let message = format!("{requests} to a device took longer than `slow_io_ms`");
            let advice = "check the device's SMART data, the kernel's log, and what else uses it";
            self.add(Kind::SlowIo, Warning, message, advice);
        }
    }

    fn of_space(&mut self, facts: &Facts) {
        let Statfs { total, free, metadata_spilled, snapshot_space, snapshot_memory, .. } =
            facts.space;
        if facts.cannot_write {
            let message = "there is no space left to write in, so the store is read-only";
            self.add(
                Kind::NearlyFull,
                Error,
                message,
                "free some of its filesystem, or grow its device",
            );
        } else if free < total / 10 {
            let message =
                format!("the store is nearly full: {} of {} is free", size(free), size(total));
            self.add(
                Kind::NearlyFull,
                Warning,
                message,
                "remove objects, or run `bluestore expand`",
            );
        }
        if metadata_spilled > 0 {
            let message =
                format!("{} of metadata did not fit on the db device", size(metadata_spilled));
            let advice = "grow that and run `bluestore expand`, or run `bluestore db replace`";
            self.add(Kind::Spill, Warning, message, advice);
        }
        if is_scattered(facts.allocatable, facts.in_long_runs, FRAGMENTED) {
            let (long, all) = (size(facts.in_long_runs), size(facts.allocatable));
            let message = format!("free space is fragmented: {long} of {all} is in whole MiBs");
            self.add(Kind::Fragmentation, Warning, message, "run `bluestore defrag`");
        }
        if snapshot_space > total / 10 || snapshot_memory > LARGE_SNAPSHOT_MEMORY {
            let (space, memory) = (size(snapshot_space), size(snapshot_memory));
            let message = format!("snapshots hold {space} of space and {memory} of memory");
            let advice = "end the export or other reader that has one, or it may expire";
            self.add(Kind::LargeSnapshot, Warning, message, advice);
        }
    }

    fn of_upkeep(&mut self, Facts { now, history, unprotected, .. }: &Facts) {
        let days = now.since(history.scrubbed.unwrap_or(history.made)).as_secs() / DAY.as_secs();
        if days >= OVERDUE_DAYS {
            let message = match history.scrubbed {
                Some(_) => format!("the last scrub ended {days} days ago"),
                None => "no scrub is on record".into(),
            };
            self.add(Kind::ScrubOverdue, Warning, message, "run `bluestore scrub`");
        }
        if *unprotected > 0 {
            let message = format!("{} of metadata has no redundancy yet", size(*unprotected));
            let advice = "make sure that there is free space, and run `bluestore compact`";
            self.add(Kind::NoRedundancy, Warning, message, advice);
        }
    }
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn size(bytes: u64) -> String {
    let power = bytes.max(1024).ilog(1024);
    let unit = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize - 1];
    format!("{:.1} {unit}", bytes as f64 / 1024_f64.powi(power as i32))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The concerns of a healthy store, after `change`.
    fn kinds(change: impl FnOnce(&mut Facts)) -> Vec<Kind> {
        let mut facts = Facts {
            now: Timestamp::of_day(100),
            history: History { made: Timestamp::of_day(66), ..History::default() },
            space: Statfs::new(Default::default(), &(0..100 * MIB), None),
            allocatable: 100 * MIB,
            in_long_runs: 20 * MIB,
            failure: None,
            needs_repair: false,
            cannot_write: false,
            unprotected: 0,
        };
        change(&mut facts);
        judge(&facts).concerns.iter().map(|concern| concern.kind).collect()
    }

    #[test]
    fn a_scrub_is_overdue_35_days_after_the_last_or_after_mkfs() {
        assert_eq!(kinds(|_| ()), []);
        assert_eq!(kinds(|it| it.now = Timestamp::of_day(101)), [Kind::ScrubOverdue]);
        assert_eq!(kinds(|it| it.history = History::default()), [Kind::ScrubOverdue]);
        assert_eq!(kinds(|it| it.history.scrubbed = Some(Timestamp::of_day(500))), []);
    }

    #[test]
    fn slow_requests_are_forgotten_after_a_day() {
        let once = PerIncident { slow_requests: 1, ..Default::default() };
        for (day, expected) in [(100, &[Kind::SlowIo][..]), (99, &[])] {
            let slow =
                |it: &mut Facts| it.history.add(Default::default(), once, Timestamp::of_day(day));
            assert_eq!(kinds(slow), expected);
        }
    }

    #[test]
    fn the_worst_comes_first() {
        let found = kinds(|it| (it.history.incidents.repairs.count, it.cannot_write) = (1, true));
        assert_eq!(found, [Kind::NearlyFull, Kind::Repairs]);
    }
}
