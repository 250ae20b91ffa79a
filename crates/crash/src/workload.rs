//! Random steps. Few names and offsets near boundaries make them collide.

use std::ops::Range;

use bluestore::Compression;
use fastrand::Rng;

use crate::model::PAGE;
use crate::{Data, Model, Name, ObjectOp, Op, Restore, Step};

const COLLECTIONS: [Name; 4] = ["a", "b", "c", "d"];
const OBJECTS: [Name; 6] = ["", "o", "o\0", "oo", "p", "é"];
pub(crate) const KEYS: [Name; 6] = ["", "\0", "k", "k5", "k50", "z"];
pub(crate) const COMPRESSIONS: [Compression; 3] =
    [Compression::None, Compression::Lz4, Compression::Zstd];

/// The most that one compressed blob holds.
pub(crate) const BLOB: u64 = 64 << 10;
/// What one row of the extent map covers.
const SHARD: u64 = 256 << 10;
/// The most that format 2 keeps in an onode.
const INLINE: u64 = 2 << 10;
/// Enough for their removal to take a range tombstone.
const MANY_KEYS: u32 = 1100;

pub(crate) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// A seeded source of steps. The same seed and models give the same steps.
#[derive(Clone, Debug)]
pub struct Workload {
    rng: Rng,
    /// The last place that was written or read. Going back there soon is what makes races.
    last: (Name, Name, Range<u64>),
}

impl Workload {
    /// A new workload.
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), last: (COLLECTIONS[0], OBJECTS[0], 0..0) }
    }

    /// `count` steps for a store that starts empty.
    pub fn script(&mut self, count: usize) -> Vec<Step> {
        let mut model = Model::default();
        let next = |_| {
            let step = self.step(&model);
            if let Ok(after) = model.after(&step) {
                model = after;
            }
            step
        };
        (0..count).map(next).collect()
    }

    /// Any step. Now and then it is one that a store in this state must refuse.
    pub fn step(&mut self, model: &Model) -> Step {
        let (collection, other) = (self.collection(), pick(&mut self.rng, &COLLECTIONS));
        let name = self.object(model, collection);
        match self.rng.u8(..100) {
            0..4 => Step::Split(collection, other, pick(&mut self.rng, &OBJECTS)),
            4..6 => Step::Merge(other, collection),
            6..8 => Step::StartUpload(collection, name),
            8..10 if model.upload.is_some() => {
                Step::AppendClone(collection, name, self.range_within(model, collection, name))
            }
            10..14 if model.upload.is_some() => {
                Step::Append(pick(&mut self.rng, &[0, 0, 1, BLOB]), self.data())
            }
            14..20 if model.upload.is_some() => Step::FinishUpload,
            20..30 => Step::Read(collection, name, self.window(model, collection, name)),
            30..36 => Step::Probe(collection, name, self.window(model, collection, name)),
            36..38 => Step::Drain,
            38..40 => Step::Idle,
            40..42 => Step::Snapshot(collection),
            42 => Step::EndSnapshot,
            43..45 => Step::Version(collection, name),
            45 => Step::WriteFile(collection, name, self.offset() % (3 * SHARD), self.data()),
            46..50 => self.across(model, (collection, name), other),
            50..52 => Step::Diff((other, self.object(model, other)), (collection, name)),
            53..56 => Step::Defrag,
            52 => {
                let [first, second, removal] =
                    [(); 3].map(|()| (self.collection(), pick(&mut self.rng, &OBJECTS)));
                let change = (
                    self.range(model, collection, name).start,
                    Data::Noise(self.rng.u16(..), self.len()),
                );
                Step::Restore(Restore {
                    base: (collection, name),
                    change,
                    targets: [first, second],
                    removal,
                })
            }
            dice => {
                let (collection, ops) = self.transaction(model);
                if dice < 84 {
                    Step::Submit(collection, ops)
                } else {
                    Step::Commit(collection, ops)
                }
            }
        }
    }

    /// Renames or clones an object into `other`, and often changes it there at once.
    fn across(&mut self, model: &Model, (collection, name): (Name, Name), other: Name) -> Step {
        let (target, range) =
            (pick(&mut self.rng, &OBJECTS), self.range_within(model, collection, name));
        let change = match self.rng.u8(..4) {
            0 => ObjectOp::Clone(target),
            1 => {
                ObjectOp::CloneRange(range.clone(), target, pick(&mut self.rng, &[range.start, 1]))
            }
            _ => ObjectOp::Rename(target),
        };
        let mut ops = vec![Op::From(collection, name, change)];
        if self.rng.bool() {
            ops.push(Op::Object(target, ObjectOp::Write(range.start, self.data())));
        }
        self.last = (other, target, range);
        Step::Submit(other, ops)
    }

    /// A collection and operations for it. Now and then the last one must be refused.
    pub fn transaction(&mut self, model: &Model) -> (Name, Vec<Op>) {
        let collection = self.collection();
        let (mut model, mut ops) = (model.clone(), Vec::new());
        for _ in 0..pick(&mut self.rng, &[0, 1, 1, 1, 1, 2, 2, 3, 3, 4, 6, 9]) {
            for op in self.ops(&model, collection) {
                let accepted = model.apply(collection, &op).is_ok();
                if accepted || self.rng.u8(..3) == 0 {
                    ops.push(op);
                    if !accepted {
                        return (collection, ops);
                    }
                }
            }
        }
        (collection, ops)
    }

    /// Mostly the first two, so that each has several transactions in flight.
    fn collection(&mut self) -> Name {
        let any = COLLECTIONS[pick(&mut self.rng, &[0, 0, 0, 0, 1, 1, 1, 2, 3])];
        pick(&mut self.rng, &[any, any, self.last.0])
    }

    /// Mostly one that exists.
    fn object(&mut self, model: &Model, collection: Name) -> Name {
        if collection == self.last.0 && self.rng.bool() {
            return self.last.1;
        }
        let tries = [(); 3].map(|()| pick(&mut self.rng, &OBJECTS));
        tries.into_iter().find(|name| model.object(collection, name).is_ok()).unwrap_or(tries[0])
    }

    fn ops(&mut self, model: &Model, collection: Name) -> Vec<Op> {
        match self.rng.u8(..100) {
            0 => vec![Op::CreateCollection],
            1 => vec![Op::RemoveCollection],
            2 => {
                let live =
                    OBJECTS.into_iter().filter(|name| model.object(collection, name).is_ok());
                let removals = live.map(|name| Op::Object(name, ObjectOp::Remove));
                removals.chain([Op::RemoveCollection]).collect()
            }
            3..6 => vec![Op::SetCompression(COMPRESSIONS.get(self.rng.usize(..4)).copied())],
            6 => vec![Op::SetQuota(pick(
                &mut self.rng,
                &[None, None, Some(SHARD), Some(16 * SHARD)],
            ))],
            10.. if model.collection(collection).is_err() => vec![Op::CreateCollection],
            _ => {
                let name = self.object(model, collection);
                vec![Op::Object(name, self.change(model, collection, name))]
            }
        }
    }

    fn change(&mut self, model: &Model, collection: Name, name: Name) -> ObjectOp {
        let size = model.object(collection, name).map_or(0, |object| object.size);
        if self.rng.u8(..if size <= INLINE { 3 } else { 20 }) == 0 {
            return self.small_change(collection, name, size);
        }
        let range = self.range(model, collection, name);
        let (target, key) = (pick(&mut self.rng, &OBJECTS), pick(&mut self.rng, &KEYS));
        let value = Data::Noise(self.rng.u16(..), pick(&mut self.rng, &[0, 3, 40, 3000]));
        match self.rng.u8(..100) {
            0 => ObjectOp::Touch,
            1..3 => ObjectOp::Create,
            3..9 => ObjectOp::Remove,
            9..16 => ObjectOp::Zero(range),
            16..21 => ObjectOp::Truncate(range.start),
            21..24 => ObjectOp::Rename(target),
            24..30 => ObjectOp::Clone(target),
            30..39 => {
                let end = if self.rng.u8(..8) == 0 { range.end } else { range.end.min(size) };
                let start = range.start.min(end);
                let grain = pick(&mut self.rng, &[1, PAGE, BLOB, BLOB]);
                ObjectOp::CloneRange(
                    start..end,
                    target,
                    self.offset() / grain * grain + start % grain,
                )
            }
            39..42 => ObjectOp::AttrSet(key, value),
            42 => ObjectOp::AttrRemove(key),
            43 => ObjectOp::AttrClear,
            44..48 => ObjectOp::OmapSet(key, value),
            48 if self.rng.u8(..3) == 0 => ObjectOp::OmapFill(MANY_KEYS),
            49 => ObjectOp::OmapRemove(key),
            50..52 => ObjectOp::OmapRemoveRange(key..pick(&mut self.rng, &KEYS)),
            52 => ObjectOp::OmapClear,
            53 => ObjectOp::OmapSetHeader(value),
            54 => ObjectOp::RequireExistence(self.rng.bool()),
            55 => ObjectOp::RequireAttr(key, self.rng.bool().then_some(Data::Noise(0, 0))),
            56 => ObjectOp::RequireOmap(key, self.rng.bool().then_some(Data::Noise(0, 0))),
            57 => ObjectOp::Freeze,
            58..61 => ObjectOp::Thaw,
            61..65 => ObjectOp::Clone(target),
            _ => ObjectOp::Write(range.start, self.data()),
        }
    }

    /// One near the start of an object of `size`, which often ends at the limit of inline data.
    fn small_change(&mut self, collection: Name, name: Name, size: u64) -> ObjectOp {
        let starts = [0, 0, size.min(INLINE), self.rng.u64(..INLINE)];
        let start = pick(&mut self.rng, &starts);
        let ends = [start + self.rng.u64(1..200), self.rng.u64(start..=INLINE), INLINE, INLINE + 1];
        let end = pick(&mut self.rng, &ends);
        self.last = (collection, name, start..end);
        match self.rng.u8(..8) {
            0 => ObjectOp::Zero(start..end),
            1 => ObjectOp::Truncate(end),
            2 => {
                let (target, to) = (pick(&mut self.rng, &OBJECTS), pick(&mut self.rng, &starts));
                ObjectOp::CloneRange(start.min(size)..end.min(size), target, to)
            }
            _ => ObjectOp::Write(start, Data::Noise(self.rng.u16(..), end - start)),
        }
    }

    /// Mostly near a boundary of blobs or shards, and seldom very far out.
    fn offset(&mut self) -> u64 {
        // Each is the end of a subtree of a cloned extent map.
        let far =
            [1 << 40, 1 << 30, 1 << 24, 1 << 24].get(self.rng.usize(..50)).copied().unwrap_or(0);
        let boundary = far + pick(&mut self.rng, &[0, 0, BLOB, SHARD, SHARD, 2 * SHARD]);
        if self.rng.bool() {
            boundary.saturating_sub(self.len())
        } else {
            boundary + self.len() / 2
        }
    }

    fn len(&mut self) -> u64 {
        match self.rng.u8(..20) {
            0 => 0,
            1..6 => self.rng.u64(1..PAGE),
            6..11 => self.rng.u64(1..5) * PAGE,
            11..15 => self.rng.u64(1..6 * PAGE),
            15..17 => self.rng.u64(1..3) * BLOB,
            17..19 => self.rng.u64(1..24) * PAGE,
            _ => self.rng.u64(1..3 * BLOB),
        }
    }

    fn data(&mut self) -> Data {
        let (seed, len) = (self.rng.u16(..), self.len());
        pick(&mut self.rng, &[Data::Text, Data::Text, Data::Noise, Data::Noise, Data::Sparse])(
            seed, len,
        )
    }

    fn range_within(&mut self, model: &Model, collection: Name, name: Name) -> Range<u64> {
        let size = model.object(collection, name).map_or(0, |object| object.size);
        let range = self.range(model, collection, name);
        range.start.min(size)..range.end.min(size)
    }

    /// Mostly one that starts in the object's data.
    fn range(&mut self, model: &Model, collection: Name, name: Name) -> Range<u64> {
        let pages = model.object(collection, name).map(|object| object.pages.keys());
        let start = match pages.ok().and_then(|pages| self.rng.choice(pages)) {
            _ if (collection, name) == (self.last.0, self.last.1) && self.rng.bool() => {
                self.rng.u64(self.last.2.start..=self.last.2.end)
            }
            Some(&page) if self.rng.u8(..4) > 0 => {
                let starts = [page, page + self.rng.u64(..PAGE), page / BLOB * BLOB];
                pick(&mut self.rng, &starts)
            }
            _ => self.offset(),
        };
        self.last = (collection, name, start..start + self.len());
        self.last.2.clone()
    }

    /// A range to read, often with the holes around the data.
    fn window(&mut self, model: &Model, collection: Name, name: Name) -> Range<u64> {
        let range = self.range(model, collection, name);
        let margin = pick(&mut self.rng, &[0, 0, 5000, SHARD]);
        range.start.saturating_sub(margin)..range.end + margin
    }
}
