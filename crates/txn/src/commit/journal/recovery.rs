//! Replay of a journal that was not closed.
//!
//! | The next record is | and a header or the mark confirms it | and nothing does |
//! |---|---|---|
//! | whole, and its direct writes match | apply it | apply it |
//! | whole, and they do not | apply it: they were overwritten since | stop: never acknowledged |
//! | torn, stale or missing | report damage | stop: never acknowledged |
//! | unreadable | report that | report that: it may have been acknowledged |

use std::borrow::Cow;

use bluestore_blockdev::{self as blockdev, AlignedBuf, BlockDevice, IoContext, Purpose};
use bluestore_kvstore::{Batch, KvStore};

use super::head::{Head, Status};
use super::mark::Mark;
use super::record::{Epoch, Header};
use super::ring::Ring;
use crate::commit::claim;
use crate::commit::cursor::{BLOCK, Cursor, RecordSeq};
use crate::commit::mode::CommitMode;
use crate::commit::recovered::Recovery;
use crate::error::{Error, Result};
use crate::options::Options;
use crate::write::WriteCheck;

/// How many bytes of direct writes are read back at once, give or take one check.
const CHECK_BYTES: u64 = 8 << 20;

/// How often a block of the ring is read by itself before it is called unreadable.
const READ_ATTEMPTS: u32 = 3;

/// Fails if a journal may hold transactions that the key-value store lacks.
pub(crate) fn ensure_closed(kv: &dyn KvStore) -> Result<()> {
    open_head(kv)?.map_or(Ok(()), |head| Err(Error::JournalInUse(head.ring)))
}

fn open_head(kv: &dyn KvStore) -> Result<Option<Head>> {
    Ok(Head::load(kv)?.filter(|head| head.status == Status::Open))
}

/// Gives the key-value store the records that it lacks, unsynced.
pub(super) fn replay(
    device: &dyn BlockDevice,
    kv: &dyn KvStore,
    (ring, mark): (&Ring, Mark),
    options: &Options,
) -> Result<Recovery> {
    let Some(head) = open_head(kv)? else { return Ok(Recovery::default()) };
    if head.ring != ring.extent() {
        return Err(Error::JournalInUse(head.ring));
    }
    let replay = Replay::follow(device, &head, mark)?;
    if !options.accept_journal_gap {
        replay.require_whole()?;
    }
    let applied = replay.reached;
    replay.finish(kv, &Head { applied, ..head })
}

/// Fails if opening an [`Engine`](crate::Engine) would with [`Error::JournalDamaged`]. It only reads,
/// so a caller can ask before it opens the key-value store for writing.
pub fn check_journal(
    device: &dyn BlockDevice,
    kv: &dyn KvStore,
    commit: &CommitMode,
) -> Result<()> {
    let Some((head, mark)) = unclosed(device, kv, commit)? else { return Ok(()) };
    Replay::follow(device, &head, mark)?.require_whole()
}

fn unclosed(
    device: &dyn BlockDevice,
    kv: &dyn KvStore,
    commit: &CommitMode,
) -> Result<Option<(Head, Mark)>> {
    let (CommitMode::Journal { ring, mark }, Some(head)) = (commit, open_head(kv)?) else {
        return Ok(None);
    };
    Ok(Some((head, Mark::new(*mark, ring, device.geometry())?)))
}

/// Gives `kv` every record of an unclosed journal that is still whole, also those after a damaged
/// one, and marks the journal as closed. A custom log that was not closed is given up.
///
/// If any was [lost](Recovery::lost_records), `kv` ends up in a state that never existed. So give
/// this a [copy](bluestore_kvstore::CopyOnWriteKv), and only read from that.
pub fn salvage_journal(
    device: &dyn BlockDevice,
    kv: &dyn KvStore,
    commit: &CommitMode,
) -> Result<Recovery> {
    if claim::holder(kv)?.is_some() {
        return claim::clear(kv).map(|()| Recovery { lost_records: 1, ..Recovery::default() });
    }
    let Some((head, mark)) = unclosed(device, kv, commit)? else { return Ok(Recovery::default()) };
    let mut replay = Replay::follow(device, &head, mark)?;
    let mut starts: Vec<_> = replay.image.headers().map(|header| header.before).collect();
    starts.sort_unstable_by_key(|start| start.seq);
    for start in starts {
        // Past the last record that was durable, a gap is only an unfinished write.
        if (replay.reached.seq.next()..=replay.confirmed).contains(&start.seq) {
            replay.follow_from(start)?;
        }
    }
    let applied = replay.reached;
    replay.finish(kv, &Head { applied, status: Status::Closed, ..head })
}

/// Gathers the records that count.
struct Replay<'a> {
    device: &'a dyn BlockDevice,
    ring: Ring,
    image: Image,
    /// The key-value store has this record and all before it.
    applied: RecordSeq,
    /// The last record that the mark or any header, before a gap or after it, knew to be durable.
    confirmed: RecordSeq,
    reached: Cursor,
    batches: Vec<Batch>,
}

impl<'a> Replay<'a> {
    /// Goes from the head to the first record that does not count.
    fn follow(device: &'a dyn BlockDevice, head: &Head, mark: Mark) -> Result<Self> {
        let ring = Ring::new(head.ring.clone(), device.geometry())?;
        let image = Image::read(device, &ring, head.epoch)?;
        let marked = mark.read(device, head.epoch);
        let confirmed = image.headers().map(|header| header.durable).fold(marked, Ord::max);
        let (applied, reached, batches) = (head.applied.seq, head.applied, Vec::new());
        let mut replay = Self { device, ring, image, applied, confirmed, reached, batches };
        replay.follow_from(head.applied).map(|()| replay)
    }

    fn require_whole(&self) -> Result<()> {
        let Cursor { seq, position, .. } = self.reached;
        if seq < self.confirmed {
            let offset = self.ring.offset_of(position);
            return Err(Error::JournalDamaged { record: seq.next().0, offset });
        }
        self.image.failure_after(self.reached).map_or(Ok(()), |failure| Err(failure.into()))
    }

    /// Takes the unbroken chain of records that starts at `at`.
    fn follow_from(&mut self, mut at: Cursor) -> Result<()> {
        while let Some((after, checks, batch)) = self.image.record_after(at) {
            if after.seq > self.confirmed && !landed(self.device, self.image.epoch, &checks)? {
                break;
            }
            self.batches.push(batch);
            (at, self.reached) = (after, after);
        }
        Ok(())
    }

    fn finish(self, kv: &dyn KvStore, head: &Head) -> Result<Recovery> {
        let (last, replayed) = (self.reached.seq.max(self.confirmed), self.batches.len() as u64);
        let dropped = self.image.headers().filter(|header| header.after.seq > last).count();
        drop(self.image);

        let mut batch = kv.router().fold(&self.batches)?;
        head.store(&mut batch);
        kv.submit(&batch)?;
        Ok(Recovery {
            replayed_records: replayed,
            dropped_records: dropped as u64,
            lost_records: last.0 - self.applied.0 - replayed,
            redone_transactions: 0,
        })
    }
}

/// Whether the device holds what the checks describe.
fn landed(device: &dyn BlockDevice, epoch: Epoch, mut checks: &[WriteCheck]) -> Result<bool> {
    while !checks.is_empty() {
        let (mut io, mut bytes) = (IoContext::tagged(Purpose::Data), 0);
        for check in checks {
            io.read(check.offset, check.len as usize);
            bytes += check.len;
            if bytes >= CHECK_BYTES {
                break;
            }
        }
        let found = device.run(io)?;
        if found.iter().zip(checks).any(|(data, check)| epoch.checksum(data) != check.checksum) {
            return Ok(false);
        }
        checks = &checks[found.len()..];
    }
    Ok(true)
}

/// The ring's bytes, as one epoch sees them.
struct Image {
    /// Zeros stand for what cannot be read.
    bytes: AlignedBuf,
    epoch: Epoch,
    /// Where in the ring those blocks are.
    unreadable: Vec<(u64, blockdev::Error)>,
}

impl Image {
    fn read(device: &dyn BlockDevice, ring: &Ring, epoch: Epoch) -> Result<Self> {
        let read = |start: u64, len: u64| {
            let mut io = IoContext::tagged(Purpose::Journal);
            io.read(ring.extent().start + start, len as usize);
            device.run(io).map(|mut buffers| buffers.pop().expect("a read gives a buffer"))
        };
        let mut bytes = match read(0, ring.len()) {
            Err(blockdev::Error::Read { .. }) => AlignedBuf::zeroed(ring.len() as usize),
            whole => return Ok(Self { bytes: whole?, epoch, unreadable: Vec::new() }),
        };
        // Most of the ring holds nothing that is still needed.
        let mut unreadable = Vec::new();
        for (start, block) in (0..).step_by(BLOCK as usize).zip(bytes.chunks_mut(BLOCK as usize)) {
            // A passing error must not look like a lost record, whose cure is to give that up.
            match (1..READ_ATTEMPTS)
                .fold(read(start, BLOCK), |it, _| it.or_else(|_| read(start, BLOCK)))
            {
                Err(failure @ blockdev::Error::Read { .. }) => unreadable.push((start, failure)),
                found => block.copy_from_slice(&found?),
            }
        }
        Ok(Self { bytes, epoch, unreadable })
    }

    /// The failed read, if any, of a block that the record after `at` has or would have.
    fn failure_after(&self, at: Cursor) -> Option<blockdev::Error> {
        let ring = self.bytes.len() as u64;
        let header = Header::decode(self.epoch, &self.bytes[(at.position % ring) as usize..]);
        let len =
            header.filter(|it| it.before == at).map_or(BLOCK, |it| it.after.position - at.position);
        let is_inside = |start: u64| (start + ring - at.position % ring) % ring < len;
        self.unreadable.iter().find(|(start, _)| is_inside(*start)).map(|(_, why)| why.clone())
    }

    fn headers(&self) -> impl Iterator<Item = Header> {
        self.bytes.chunks(BLOCK as usize).filter_map(|block| Header::decode(self.epoch, block))
    }

    fn record_after(&self, at: Cursor) -> Option<(Cursor, Vec<WriteCheck>, Batch)> {
        let (wrapped, first) =
            self.bytes.split_at((at.position % self.bytes.len() as u64) as usize);
        let header = Header::decode(self.epoch, first).filter(|header| header.before == at)?;
        let record = match ((header.after.position - at.position) as usize).checked_sub(first.len())
        {
            None => Cow::Borrowed(first),
            Some(rest) => Cow::Owned([first, wrapped.get(..rest)?].concat()),
        };
        let (checks, batch) = header.body(self.epoch, &record)?;
        Some((header.after, checks, batch))
    }
}
