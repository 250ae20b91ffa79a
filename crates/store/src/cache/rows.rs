//! The cache of onodes and shards.
//!
//! A row is often under 50 bytes, and a general cache would spend twice that again on its
//! allocation and its entry. So rows lie back to back in a log of segments, and a small index finds
//! them. Room is made at the old end of the log, where a row that was hit gets another round.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::{Mutex, MutexGuard};

use bytes::{Buf, BufMut, Bytes};
use foldhash::fast::RandomState;
use foldhash::quality::FixedState;
use hashbrown::HashMap;

use super::scope::Scope;
use crate::blockdev::AlignedBuf;
use crate::format::keys::Key;

const SEGMENT: usize = 32 << 10;
/// A place in a log must tell all its segments apart.
const MAX_LOG_BYTES: u64 = 1 << 31;

/// Each log has its own lock. There is one for so much memory, up to the limit.
const BYTES_PER_LOG: u64 = 4 << 20;
const MAX_LOGS: u64 = 32;

/// An entry is a byte that says whether it was hit, the lengths of its identity and its value (u16
/// each), and those two. The identity is the scope, the prefix and the key.
const HEADER: usize = 5;
type Identity = smallvec::SmallVec<[u8; 64]>;

/// A part of the hash of an identity. A row pushes out any other with the same.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Tag(u32);

/// Counts a log's bytes from its creation, and wraps.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Place(u32);

pub(super) struct Rows(Vec<Mutex<Log>>);

#[derive(Default)]
struct Log {
    segments: VecDeque<Segment>,
    /// Where the first segment starts.
    start: Place,
    index: HashMap<Tag, Place, RandomState>,
    /// The bytes of the entries that the index leads to.
    live: usize,
    capacity: u64,
}

/// It is not on the heap, so that memory which rows give up can hold data, or leave the process.
struct Segment {
    bytes: AlignedBuf,
    len: usize,
}

fn identity(scope: Scope, key: &Key) -> Identity {
    let mut identity = Identity::from_slice(&scope.to_bytes());
    identity.push(key.prefix.byte());
    identity.extend_from_slice(&key.bytes);
    identity
}

fn hash(identity: &[u8]) -> u64 {
    FixedState::default().hash_one(identity)
}

/// The identity and the value of the entry that `bytes` start with.
fn parts(bytes: &[u8]) -> (&[u8], &[u8]) {
    let mut rest = &bytes[1..];
    let (identity, value) = (usize::from(rest.get_u16_le()), usize::from(rest.get_u16_le()));
    rest[..identity + value].split_at(identity)
}

fn entry_len((identity, value): (&[u8], &[u8])) -> usize {
    HEADER + identity.len() + value.len()
}

impl Rows {
    /// For a capacity of up to `budget`. It starts with none.
    pub(super) fn new(budget: u64) -> Self {
        Self((0..(budget / BYTES_PER_LOG).clamp(1, MAX_LOGS)).map(|_| Mutex::default()).collect())
    }

    fn log_of(&self, identity: &[u8]) -> (MutexGuard<'_, Log>, Tag) {
        let hash = hash(identity);
        (lock(&self.0[(hash >> 32) as usize % self.0.len()]), Tag(hash as u32))
    }

    pub(super) fn get(&self, scope: Scope, key: &Key) -> Option<Bytes> {
        let wanted = identity(scope, key);
        let (mut log, tag) = self.log_of(&wanted);
        let place = *log.index.get(&tag)?;
        let entry = log.entry_at(place);
        let (identity, value) = parts(entry);
        let value = (identity == &wanted[..]).then(|| Bytes::copy_from_slice(value))?;
        entry[0] = 1;
        Some(value)
    }

    pub(super) fn set(&self, scope: Scope, key: &Key, value: Option<&[u8]>) {
        let identity = identity(scope, key);
        let (mut log, tag) = self.log_of(&identity);
        let was_hit = log.remove(tag);
        if let Some(value) = value.filter(|value| entry_len((&identity, value)) <= SEGMENT / 2) {
            log.append(tag, was_hit, (&identity, value));
            log.trim();
        }
    }

    pub(super) fn set_capacity(&self, bytes: u64) {
        for mut log in self.0.iter().map(lock) {
            log.capacity = (bytes / self.0.len() as u64).min(MAX_LOG_BYTES);
            if log.index.len() < log.index.capacity() / 4 {
                log.index.shrink_to_fit();
            }
            log.trim();
        }
    }

    pub(super) fn memory(&self) -> u64 {
        self.0.iter().map(|log| lock(log).memory()).sum()
    }
}

fn lock(log: &Mutex<Log>) -> MutexGuard<'_, Log> {
    log.lock().expect("nothing panics with a log locked")
}

impl Log {
    fn memory(&self) -> u64 {
        (self.segments.len() * SEGMENT + self.index.allocation_size()) as u64
    }

    /// The bytes from `place` to the end of its segment.
    fn entry_at(&mut self, place: Place) -> &mut [u8] {
        let offset = place.0.wrapping_sub(self.start.0) as usize;
        &mut self.segments[offset / SEGMENT].bytes[offset % SEGMENT..]
    }

    /// Says whether there was an entry that had been hit.
    fn remove(&mut self, tag: Tag) -> bool {
        let Some(place) = self.index.remove(&tag) else { return false };
        let entry = self.entry_at(place);
        let (was_hit, len) = (entry[0] != 0, entry_len(parts(entry)));
        self.live -= len;
        was_hit
    }

    fn append(&mut self, tag: Tag, was_hit: bool, (identity, value): (&[u8], &[u8])) {
        let len = entry_len((identity, value));
        if self.segments.back().is_none_or(|last| last.len + len > SEGMENT) {
            self.segments.push_back(Segment { bytes: AlignedBuf::zeroed(SEGMENT), len: 0 });
        }
        let before = (self.segments.len() - 1) * SEGMENT;
        let last = self.segments.back_mut().expect("there is one now");
        self.index.insert(tag, Place(self.start.0.wrapping_add((before + last.len) as u32)));
        let mut entry = &mut last.bytes[last.len..];
        entry.put_u8(was_hit.into());
        entry.put_u16_le(identity.len() as u16);
        entry.put_u16_le(value.len() as u16);
        entry.put_slice(identity);
        entry.put_slice(value);
        last.len += len;
        self.live += len;
    }

    /// Fits the log to its capacity, and compacts it if replaced rows are most of it.
    fn trim(&mut self) {
        loop {
            let is_too_large = self.memory() > self.capacity;
            let is_wasteful = self.segments.len() > 3 * self.live / SEGMENT + 2;
            let Some(oldest) = self.segments.pop_front_if(|_| is_too_large || is_wasteful) else {
                if is_too_large {
                    self.index.shrink_to_fit();
                }
                return;
            };
            let start = self.start;
            self.start = Place(start.0.wrapping_add(SEGMENT as u32));
            let mut at = 0;
            while at < oldest.len {
                let (entry, was_hit) = (parts(&oldest.bytes[at..]), oldest.bytes[at] != 0);
                let tag = Tag(hash(entry.0) as u32);
                if self.index.get(&tag) == Some(&Place(start.0.wrapping_add(at as u32))) {
                    self.index.remove(&tag);
                    self.live -= entry_len(entry);
                    if was_hit || !is_too_large {
                        self.append(tag, was_hit && !is_too_large, entry);
                    }
                }
                at += entry_len(entry);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::format::keys::{ONODES, SHARDS};

    fn key(nth: u32) -> Key {
        Key::new([ONODES, SHARDS][nth as usize % 2], &[&(nth / 2).to_be_bytes()])
    }

    fn rows_of(capacity: u64) -> (Rows, Scope) {
        let rows = Rows::new(0);
        rows.set_capacity(capacity);
        // So that the places wrap.
        lock(&rows.0[0]).start = Place(0u32.wrapping_sub(5 * SEGMENT as u32));
        (rows, Scope::default())
    }

    #[test]
    fn it_gives_the_last_value_or_none_and_stays_within_its_capacity() {
        let (mut rng, mut model) = (fastrand::Rng::with_seed(1), BTreeMap::new());
        let ((rows, scope), mut hits) = (rows_of(0), 0);
        for capacity in [200_000, 0, 1 << 20, 70_000] {
            rows.set_capacity(capacity);
            for _ in 0..20_000 {
                let (written, read) = (rng.u32(..3000), rng.u32(..3000));
                let len = if rng.u8(..) == 0 { rng.usize(..70_000) } else { rng.usize(..100) };
                let value = (rng.u8(..8) > 0).then(|| vec![rng.u8(..); len]);
                rows.set(scope, &key(written), value.as_deref());
                model.insert(written, value);
                if let Some(found) = rows.get(scope, &key(read)) {
                    assert_eq!(Some(&found[..]), model[&read].as_deref());
                    hits += 1;
                }
                assert!(rows.memory() <= capacity);
                assert_eq!(rows.get(Scope::default(), &key(written)), None);
            }
        }
        assert!(hits > 20_000, "{hits}");
    }

    #[test]
    fn a_row_in_use_outlasts_a_stream_of_others() {
        let (rows, scope) = rows_of(200_000);
        for nth in 0..50_000 {
            rows.set(scope, &key(nth), Some(&[0; 30]));
            assert!(rows.get(scope, &key(0)).is_some());
        }
        assert_eq!(rows.get(scope, &key(1)), None);
    }

    #[test]
    fn rewriting_a_row_loses_no_other_and_takes_no_more_memory() {
        let (rows, scope) = rows_of(1 << 30);
        rows.set(scope, &key(0), Some(b"kept"));
        (0..10_000).for_each(|_| rows.set(scope, &key(1), Some(&[0; 300])));
        assert_eq!(rows.get(scope, &key(0)).unwrap(), "kept");
        assert!(rows.memory() < 4 * SEGMENT as u64);
    }
}
