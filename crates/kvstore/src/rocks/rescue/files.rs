//! Goes through a database's files, and gathers their changes and their damage.

use std::collections::BTreeSet;

use crc_fast::crc32_iscsi;

use super::log::{self, Log};
use super::manifest::LiveFiles;
use super::mutation::{Gap, Mutation};
use super::table;
use crate::rocks::log_format::Framing;
use crate::rocks::manifest::{CURRENT, parse_current};
use crate::rocks::names::{self, Kind};
use crate::rocks::seal::{SEAL, Seal};

/// A file that is missing, or that could not be read in full.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DamagedFile {
    /// Its name.
    pub name: String,
    /// The keys that are in doubt because of it.
    pub gaps: Vec<Gap>,
}

/// Gives as much of a file as can be read: nothing, if it is missing.
pub(super) type ReadFile<'a> = &'a dyn Fn(&str) -> Vec<u8>;

#[derive(Default)]
pub(super) struct Gathered {
    pub(super) changes: Vec<Mutation>,
    pub(super) damaged: Vec<DamagedFile>,
    /// The log before the next, and the sequence number that must follow its whole entries.
    last_log: Option<(String, Option<u64>)>,
}

impl Gathered {
    pub(super) fn from(names: &[String], logs: Framing, read: ReadFile<'_>) -> Self {
        let numbers = |wanted: Kind| {
            let all = names.iter().filter_map(|name| names::numbered(name));
            all.filter(move |&(kind, _)| kind == wanted).map(|(_, number)| number)
        };
        let (mut gathered, seal) = (Self::default(), Seal::decode(&read(SEAL)));
        let manifest = match (parse_current(&read(CURRENT)), numbers(Kind::Manifest).count()) {
            (Some((_, number)), _) => Some(number),
            (None, 1) => numbers(Kind::Manifest).next(),
            (None, _) => None,
        };
        let live =
            manifest.and_then(|number| live_files(number, seal, read)).unwrap_or_else(|| {
                // All that is there, though some of it may be obsolete and more may be gone.
                gathered.note("MANIFEST".into(), vec![Gap::EVERYTHING]);
                LiveFiles {
                    tables: numbers(Kind::Table).map(|it| (it, None)).collect(),
                    first_log: 0,
                }
            });
        for (number, keys) in live.tables {
            let (name, mut changes) = (format!("{number:06}.sst"), Vec::new());
            gathered.note(name.clone(), table::read(&read(&name), &mut changes));
            keys.inspect(|keys| changes.iter_mut().for_each(|change| change.confine_to(keys)));
            gathered.changes.extend(changes);
        }
        for number in numbers(Kind::Log).filter(|&it| it >= live.first_log).collect::<BTreeSet<_>>()
        {
            let name = format!("{number:06}.log");
            let log = Log::read(&read(&name), number, logs);
            gathered.add_log(name, log, logs, seal.map_or(0, |seal| seal.sequence));
        }
        gathered
    }

    /// The changes up to `in_tables` are left out: a compaction may have renumbered later ones.
    fn add_log(&mut self, name: String, log: Log, framing: Framing, in_tables: u64) {
        let entries: Vec<_> = log.entries.iter().map(|entry| log::changes_in(entry)).collect();
        // Only a file that was used before has a right to a loose end. A sync that overtakes a write
        // of 1 MiB leaves one in any file, but a needless doubt is better than a silent loss.
        let is_spoiled = log.has_loose_end && framing == Framing::Plain;
        if log.has_hole || is_spoiled || entries.iter().any(Option::is_none) {
            self.note(name.clone(), vec![Gap::EVERYTHING]);
        }
        let changes: Vec<_> = entries.into_iter().flatten().flatten().collect();
        if let Some(first) = changes.first()
            && let Some((earlier, next)) = self.last_log.take()
            && next != Some(first.sequence)
        {
            self.note(earlier, vec![Gap::EVERYTHING]);
        }
        if !changes.is_empty() || self.last_log.is_none() {
            self.last_log = Some((name, changes.last().and_then(|it| it.sequence.checked_add(1))));
        }
        self.changes.extend(changes.into_iter().filter(|change| change.sequence > in_tables));
    }

    pub(super) fn note(&mut self, name: String, gaps: Vec<Gap>) {
        if !gaps.is_empty() {
            self.damaged.push(DamagedFile { name, gaps });
        }
    }
}

/// `None` if the MANIFEST is damaged, or is less than the last clean close left.
fn live_files(number: u64, seal: Option<Seal>, read: ReadFile<'_>) -> Option<LiveFiles> {
    let manifest = read(&format!("MANIFEST-{number:06}"));
    if let Some(seal) = seal.filter(|seal| seal.manifest >= number) {
        let sealed = manifest.get(..seal.fingerprint.len.try_into().ok()?)?;
        (seal.manifest == number && crc32_iscsi(sealed) == seal.fingerprint.crc32c).then_some(())?;
    }
    LiveFiles::read(&manifest, number)
}
