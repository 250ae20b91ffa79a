//! The sending end of a refill: turns a snapshot into the [parts](Part) that make the receiver's state
//! the same.
//!
//! An object that has not changed since the receiver's basis is only named. Of a large one that has, the
//! blocks go as hashes first. A clone is sent as its difference from a relative, and data that an
//! earlier relative has is cloned from that, so the receiver shares what the sender does.
//!
//! Only a few parts are in memory at a time, and the names of the objects that have shared space.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::mem;
use std::ops::Range;
use std::sync::Arc;

use bluestore::{Bytes, Lineage, Operation, SharedData, Stat, Transaction};
use futures_util::{Stream, stream};
use tokio::sync::mpsc;

use super::blocks::{overwrite, rebuilding};
use super::names::{self, HISTORY, OLD, STATE};
use super::snapshot::StateSnapshot;
use super::view::{TABLES, View};
use crate::model::{BLOCK, Basis, Comparison, Part};

const PART_BYTES: u64 = 1 << 20;
const PARTS_AHEAD: usize = 2;
/// What an operation is taken to cost besides its names and data.
const OVERHEAD: u64 = 256;
/// What a receiver cannot share of a cloned range, it copies in memory. So a range counts a little.
const CLONED_PER_BYTE: u64 = 64;
/// A smaller object is not worth a round trip.
const SMALLEST_COMPARED: u64 = 256 << 10;

impl StateSnapshot {
    pub(crate) fn into_parts(
        self: Arc<Self>,
        basis: Basis,
    ) -> impl Stream<Item = bluestore::Result<Part>> + Send {
        let (parts, mut receiver) = mpsc::channel(PARTS_AHEAD);
        tokio::task::spawn_blocking(move || {
            let (change, bytes, version, comparison) = Default::default();
            let mut packer =
                Packer { snapshot: &self, basis, parts, change, bytes, version, comparison };
            if let Err(Stop::Failed(error)) = packer.pack_all() {
                drop(packer.parts.blocking_send(Err(error)));
            }
        });
        stream::poll_fn(move |context| receiver.poll_recv(context))
    }
}

enum Stop {
    Failed(bluestore::Error),
    ReceiverGone,
}

impl From<bluestore::Error> for Stop {
    fn from(error: bluestore::Error) -> Self {
        Self::Failed(error)
    }
}

struct Object {
    name: Bytes,
    stat: Stat,
    /// Whether the receiver has it already.
    is_kept: bool,
}

/// The members of a family that the receiver has by now, and which of them has which data.
struct Earlier<'a> {
    members: &'a [(Lineage, Object)],
    data: &'a mut SharedData,
}

struct Packer<'a> {
    snapshot: &'a StateSnapshot,
    basis: Basis,
    parts: mpsc::Sender<bluestore::Result<Part>>,
    change: Transaction,
    bytes: u64,
    /// That of the object being packed.
    version: u64,
    /// Its blocks so far, if they go as hashes.
    comparison: Option<Comparison>,
}

impl Packer<'_> {
    fn pack_all(&mut self) -> Result<(), Stop> {
        let (snapshot, view) = (self.snapshot, self.snapshot.view());
        let (meta, allocated) = (snapshot.meta.clone(), snapshot.allocated);
        self.send(Part::Start { snapshot: snapshot.id, meta, allocated })?;
        self.send_names()?;
        let mut families = BTreeMap::<_, Vec<_>>::new();
        for name in view.contents(b"") {
            let object = self.look_at(name?)?;
            match view.store.lineage(view.state, &object.name)? {
                Some(lineage) => {
                    families.entry(lineage.family).or_default().push((lineage, object))
                }
                None if object.is_kept => {}
                None => self.pack(&object, None, None)?,
            }
        }
        families.into_values().try_for_each(|members| self.pack_family(members))?;
        self.send_change()?;
        self.send(Part::End(ending(view)?))
    }

    fn look_at(&self, name: Bytes) -> bluestore::Result<Object> {
        let View { store, state } = self.snapshot.view();
        let stat = store.stat(state, &name)?;
        let times = stat.version.assigned().zip(self.basis.entry());
        let is_kept = times.is_some_and(|(changed, basis)| changed <= basis.index);
        Ok(Object { is_kept: is_kept && names::has_common_version(&name), name, stat })
    }

    /// They come first, so that the receiver makes room by removing the others.
    fn send_names(&mut self) -> Result<(), Stop> {
        let (mut names, mut bytes) = (Vec::new(), 0);
        for name in self.snapshot.view().contents(b"").take_while(|_| self.basis != Basis::Nothing)
        {
            let Object { name, stat, is_kept } = self.look_at(name?)?;
            bytes += OVERHEAD + name.len() as u64;
            names.push((name, is_kept.then_some(stat.version)));
            if bytes >= PART_BYTES {
                self.send(Part::Names { names: mem::take(&mut names), is_last: false })?;
                bytes = 0;
            }
        }
        self.send(Part::Names { names, is_last: true })
    }

    /// Those that are kept come first. Then each object comes before its clones, and those from the
    /// newest to the oldest. So a disk is followed by its snapshots, each much like the one before.
    fn pack_family(&mut self, mut members: Vec<(Lineage, Object)>) -> Result<(), Stop> {
        match &members[..] {
            _ if members.iter().all(|(_, object)| object.is_kept) => return Ok(()),
            [(_, alone)] => return self.pack(alone, None, None),
            _ => members.sort_by_key(|(it, object)| (!object.is_kept, it.origin, Reverse(it.id))),
        }
        let (mut data, mut indexes, mut newest_clones) =
            (SharedData::default(), HashMap::new(), HashMap::new());
        for (index, (Lineage { id, origin, .. }, object)) in members.iter().enumerate() {
            let parent = origin.and_then(|origin| indexes.get(&origin).copied());
            let guesses = [index.checked_sub(1), parent, newest_clones.get(&Some(*id)).copied()];
            let guesses = guesses.into_iter().flatten().map(|guess| &members[guess].1.name);
            let base = self.best_base(object, guesses);
            if object.is_kept {
                let View { store, state } = self.snapshot.view();
                each_change(self.snapshot.view(), object, base, |range, _| {
                    Ok(data.add(store, (state, &object.name), range).map(drop)?)
                })?;
            } else {
                self.pack(object, base, Some(Earlier { members: &members, data: &mut data }))?;
            }
            data.end_object();
            indexes.insert(*id, index);
            newest_clones.entry(*origin).or_insert(index);
        }
        Ok(())
    }

    /// The one from which the object differs least, if that saves anything.
    fn best_base<'b>(
        &self,
        object: &Object,
        guesses: impl Iterator<Item = &'b Bytes>,
    ) -> Option<&'b Bytes> {
        let View { store, state } = self.snapshot.view();
        let (mut best, mut least) = (None, object.stat.stored);
        for guess in guesses {
            // A comparison that meets a bad block counts as a difference in everything.
            let changed = store.changed_ranges((state, guess), (state, &object.name)).try_fold(
                0,
                |sum, it| {
                    let it = it.ok()?;
                    Some(sum + if it.is_hole { 0 } else { it.range.end - it.range.start })
                        .filter(|&sum| sum < least)
                },
            );
            if let Some(changed) = changed.filter(|&changed| changed < least) {
                (best, least) = (Some(guess), changed);
            }
        }
        best
    }

    fn pack(
        &mut self,
        object: &Object,
        base: Option<&Bytes>,
        mut earlier: Option<Earlier<'_>>,
    ) -> Result<(), Stop> {
        let (view, Object { name, stat, .. }) = (self.snapshot.view(), object);
        let compares = self.basis != Basis::Nothing && stat.size >= SMALLEST_COMPARED;
        // Only objects that no user sees can have a version of the store's.
        self.version = stat.version.assigned().unwrap_or(0);
        let version = self.version;
        let change = self.room_for(name, 0)?.assign_version(version).touch(name);
        match (compares, base) {
            (true, Some(base)) => {
                change.thaw(name).vacate(OLD).rename(name, OLD).clone_object(base, name)
            }
            (true, None) => change.thaw(name),
            (false, Some(base)) => change.remove(name).clone_object(base, name),
            (false, None) => change.remove(name).create(name),
        };
        let has_old_content = compares || base.is_some();
        if has_old_content {
            change.attr_clear(name).omap_clear(name);
        }
        change.truncate(name, stat.size);
        self.comparison = compares.then(|| {
            let old = if base.is_some() { OLD.into() } else { name.clone() };
            Comparison { object: name.clone(), size: stat.size, version, old, blocks: Vec::new() }
        });

        each_change(view, object, base, |range, is_hole| match (is_hole, &mut earlier) {
            (true, _) if !has_old_content => Ok(()),
            (true, _) => self
                .room_for(name, 0)
                .map(|it| _ = it.zero(name, range.start, range.end - range.start)),
            (false, Some(earlier)) => self.pack_shared(object, range, earlier),
            (false, None) => self.pack_data(object, range),
        })?;
        self.send_comparison()?;
        if compares && base.is_some() {
            self.room_for(name, 0)?.remove(OLD);
        }

        for table in TABLES {
            for row in view.entries(name, table) {
                let (key, value) = row?;
                self.room_for(name, (key.len() + value.len()) as u64)?.set(name, table, key, value);
            }
        }
        if let Some(header) = view.store.omap_get_header(view.state, name)? {
            self.room_for(name, header.len() as u64)?.omap_set_header(name, header);
        }
        if stat.frozen.is_some() {
            self.room_for(name, 0)?.push(Operation::Freeze { name: name.clone(), id: stat.frozen });
        }
        Ok(())
    }

    fn pack_shared(
        &mut self,
        object: &Object,
        mut range: Range<u64>,
        earlier: &mut Earlier<'_>,
    ) -> Result<(), Stop> {
        let (View { store, state }, name) = (self.snapshot.view(), &object.name);
        for shared in earlier.data.add(store, (state, name), range.clone())? {
            self.pack_data(object, range.start..shared.offset)?;
            let source = &earlier.members[shared.source as usize].1.name;
            let change = self.room_for(name, source.len() as u64 + shared.len / CLONED_PER_BYTE)?;
            change.clone_range(source, shared.source_offset, shared.len, name, shared.offset);
            range.start = shared.offset + shared.len;
        }
        self.pack_data(object, range)
    }

    fn pack_data(
        &mut self,
        Object { name, stat, .. }: &Object,
        range: Range<u64>,
    ) -> Result<(), Stop> {
        for start in range.clone().step_by(PART_BYTES as usize) {
            let end = range.end.min(start + PART_BYTES);
            let Some(comparison) = &mut self.comparison else {
                let window = self.snapshot.window(name, start..end)?;
                overwrite(self.room_for(name, end - start)?, name, stat.size, window);
                continue;
            };
            let window = self.snapshot.window(name, start..end.next_multiple_of(BLOCK))?;
            let hash = |offset| {
                window.block(offset).map(|block| Comparison::hash(self.snapshot.id, &block))
            };
            comparison.blocks.extend(window.blocks().map(|offset| (offset, hash(offset))));
            if comparison.blocks.len() + (PART_BYTES / BLOCK) as usize > Comparison::MAX_BLOCKS {
                self.send_comparison()?;
            }
        }
        Ok(())
    }

    fn room_for(&mut self, name: &[u8], bytes: u64) -> Result<&mut Transaction, Stop> {
        if self.bytes >= PART_BYTES {
            self.send_change()?;
        }
        if self.change.is_empty() {
            self.change = rebuilding(self.version);
        }
        self.bytes += OVERHEAD + name.len() as u64 + bytes;
        Ok(&mut self.change)
    }

    fn send_change(&mut self) -> Result<(), Stop> {
        self.bytes = 0;
        let change = mem::take(&mut self.change);
        if change.is_empty() { Ok(()) } else { self.send(Part::Change(change)) }
    }

    fn send_comparison(&mut self) -> Result<(), Stop> {
        let Some(all) = self.comparison.as_mut().filter(|it| !it.blocks.is_empty()) else {
            return Ok(());
        };
        let (object, old, blocks) =
            (all.object.clone(), all.old.clone(), mem::take(&mut all.blocks));
        let part = Part::Compare(Comparison { object, old, blocks, ..*all });
        self.send_change().and_then(|()| self.send(part))
    }

    fn send(&self, part: Part) -> Result<(), Stop> {
        self.parts.blocking_send(Ok(part)).map_err(|_| Stop::ReceiverGone)
    }
}

/// Gives `each` the ranges in which the object differs from its base, or else all of it, and whether
/// they are holes.
fn each_change(
    view @ View { store, state }: View<'_>,
    Object { name, stat, .. }: &Object,
    base: Option<&Bytes>,
    mut each: impl FnMut(Range<u64>, bool) -> Result<(), Stop>,
) -> Result<(), Stop> {
    if let Some(base) = base {
        let mut changes = store.changed_ranges((state, base), (state, name));
        return changes
            .try_for_each(|it| it.map_err(Stop::from).and_then(|it| each(it.range, it.is_hole)));
    }
    let mut done = 0;
    view.each_extent(name, 0..stat.size, |run| {
        let hole = mem::replace(&mut done, run.end)..run.start;
        if hole.is_empty() { Ok(()) } else { each(hole, true) }.and_then(|()| each(run, false))
    })?;
    if done < stat.size { each(done..stat.size, true) } else { Ok(()) }
}

/// Replaces the objects that say how far a state has come.
fn ending(view: View<'_>) -> bluestore::Result<Transaction> {
    let mut change = rebuilding(0);
    for name in [STATE, HISTORY] {
        change.vacate(name);
        if view.store.exists(view.state, name)? {
            change.create(name);
            for table in TABLES {
                for row in view.entries(name.as_bytes(), table) {
                    row.map(|(key, value)| _ = change.set(name, table, key, value))?;
                }
            }
        }
    }
    Ok(change)
}
