//! One replica's Raft log, in a collection of its own.
//!
//! The object `log` has a [row] for each entry. Its attributes are the vote, and the id of the last
//! entry that was purged.
//!
//! A failed read would end Raft. So an entry that is damaged, and that no peer gives, is read as
//! [`Command::Unreadable`], and a refill takes whoever needs it past it.

use std::collections::{BTreeSet, HashSet};
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds, RangeInclusive};
use std::sync::Arc;

use bluestore::{Bytes, Query, Store, Transaction};
use futures_util::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, LogState, RaftLogStorage};
use openraft::{EntryPayload, LogIdOptionExt, RaftLogReader};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::directory::Record;
use super::is_damage;
use super::row::{self, Changes, Homes, OBJECT};
use super::tail::{Form, Slot, Tail};
use super::writer::{SharedWriter, Writer};
use crate::blocking::blocking;
use crate::group_peers::GroupPeers;
use crate::model::limits::BATCH_BYTES;
use crate::model::raft::{Entry, LogId, Types, Vote};
use crate::model::{Command, GroupId, LogIndex, decode, encode, payload};

const VOTE: &str = "vote";
const PURGED: &str = "purged";

/// Clones are the same log.
#[derive(Clone)]
pub(crate) struct Log(Arc<Shared>);

struct Shared {
    store: Arc<Store>,
    homes: Arc<Homes>,
    writer: Arc<Writer>,
    peers: Arc<GroupPeers>,
    tail: Mutex<Tail>,
    vote: Mutex<Option<Vote>>,
    purged: Mutex<Option<LogId>>,
    /// The entries that were last read as unreadable. Some may have been removed since.
    unreadable: Mutex<BTreeSet<LogId>>,
    applied_at_start: Mutex<Option<LogId>>,
    group: GroupId,
}

impl Log {
    pub(crate) fn create(store: &Store, collection: &str) -> io::Result<()> {
        Ok(store.commit(collection, Transaction::new().create_collection().create(OBJECT))?)
    }

    pub(crate) fn open(
        store: Arc<Store>,
        shared: Arc<SharedWriter>,
        record: &Record,
        peers: Arc<GroupPeers>,
    ) -> io::Result<Self> {
        fn attribute<T: DeserializeOwned>(value: Option<Bytes>) -> io::Result<Mutex<Option<T>>> {
            value.map(|bytes| decode(&bytes)).transpose().map(Mutex::new)
        }
        let homes = Arc::new(Homes { log: record.log(), state: record.state.clone() });
        let vote = attribute(store.attr_get(&homes.log, OBJECT, VOTE)?)?;
        let purged = attribute(store.attr_get(&homes.log, OBJECT, PURGED)?)?;
        let (mut tail, mut payloads) = (Tail::default(), HashSet::new());
        for entry in Query::all().items(|query| store.omap_list(&homes.log, OBJECT, query)) {
            let slot = row::slot(&entry?.1)?;
            payloads.extend((slot.form == Form::Split).then(|| payload::object_of(slot.id).into()));
            tail.push(slot, None);
        }
        remove_other_payloads(&store, &homes.state, &payloads)?;
        let (tail, writer) = (tail.into(), Writer::new(shared, store.clone(), homes.clone()));
        let ((unreadable, applied_at_start), group) = (Default::default(), record.group);
        let shared = Shared {
            store,
            homes,
            writer,
            peers,
            tail,
            vote,
            purged,
            unreadable,
            applied_at_start,
            group,
        };
        Ok(Self(shared.into()))
    }

    pub(crate) fn vote(&self) -> Option<Vote> {
        *self.0.vote.lock()
    }

    pub(crate) fn last(&self) -> Option<LogId> {
        let last = self.0.tail.lock().last();
        last.or(*self.0.purged.lock())
    }

    pub(crate) fn last_of_each_leader(&self, range: impl RangeBounds<LogIndex>) -> Vec<LogId> {
        self.0.tail.lock().last_of_each_leader(range)
    }

    /// Waits until all that has been appended is durable.
    pub(crate) async fn flush(&self) -> io::Result<()> {
        self.0.writer.commit(Transaction::new()).await
    }

    /// How far to purge, if it is time to, so that about `keep` bytes are left.
    pub(crate) fn surplus(&self, keep: u64) -> Option<LogIndex> {
        self.0.tail.lock().surplus(keep)
    }

    /// About how much of it is in the state's collection.
    pub(crate) fn payload_bytes(&self) -> u64 {
        self.0.tail.lock().payload_bytes()
    }

    pub(crate) fn last_unreadable(&self) -> Option<LogId> {
        let mut unreadable = self.0.unreadable.lock();
        unreadable.retain(|&id| self.0.tail.lock().find(id).is_some());
        unreadable.last().copied()
    }

    /// Tries again for an unreadable entry, here and at the peers. `None` if it has been removed.
    pub(crate) async fn reload(&self, id: LogId) -> io::Result<Option<Entry>> {
        let Some((slot, _)) = self.0.tail.lock().find(id) else { return Ok(None) };
        self.load(slot).await
    }

    /// The entry with this id, for a peer whose own is damaged.
    pub(crate) async fn intact_entry(&self, id: LogId) -> Option<Entry> {
        let (slot, cached) = self.0.tail.lock().find(id)?;
        match cached {
            None => self.read(slot).await.ok()?,
            cached => cached,
        }
    }

    /// For before Raft starts. A crash can come between a refill and the purge that follows it, and
    /// openraft notices that only if the log ends in an earlier term.
    pub(crate) async fn catch_up_with(&mut self, applied: Option<LogId>) -> io::Result<()> {
        *self.0.applied_at_start.lock() = applied;
        match applied {
            Some(applied) if self.last().next_index() <= applied.index => self.purge(applied).await,
            _ => Ok(()),
        }
    }

    fn stand_in(&self, id: LogId, damage: &bluestore::Error) -> Entry {
        if self.0.unreadable.lock().insert(id) {
            tracing::warn!(%damage, "a log entry of group {} is unreadable", self.0.group);
        }
        Entry { log_id: id, payload: EntryPayload::Normal(Command::Unreadable) }
    }

    async fn read(&self, slot: Slot) -> bluestore::Result<Option<Entry>> {
        let shared = self.0.clone();
        blocking(move || row::read(&shared.store, &shared.homes, slot)).await
    }

    /// `None` if it has been removed meanwhile.
    async fn load(&self, slot: Slot) -> io::Result<Option<Entry>> {
        let damage = match self.read(slot).await {
            Err(error) if is_damage(&error) => error,
            entry => {
                self.0.unreadable.lock().remove(&slot.id);
                return Ok(entry?);
            }
        };
        let Some(entry) = self.0.peers.entry(slot.id).await else {
            return Ok(Some(self.stand_in(slot.id, &damage)));
        };
        self.0.unreadable.lock().remove(&slot.id);
        let (shared, rewrite) = (self.0.clone(), row::rewrite(&entry));
        let Homes { log, state } = &*self.0.homes;
        let home = if slot.form == Form::Split { state } else { log }.clone();
        // It fails if the entry is gone by now. The store's own failures show elsewhere.
        if blocking(move || shared.store.commit(&home, &rewrite)).await.is_ok() {
            tracing::warn!(%damage, "repaired a log entry from another replica");
        }
        Ok(Some(entry))
    }

    /// For the start, when no peer can be asked yet, and openraft wants only ids and memberships.
    async fn load_alone(&self, slot: Slot) -> io::Result<Option<Entry>> {
        // Only the roster's are too large for a row.
        let may_be_membership = slot.form == Form::Row || self.0.group == GroupId::ROSTER;
        let is_needed = may_be_membership && Some(slot.id) > *self.0.applied_at_start.lock();
        match self.read(slot).await {
            Err(error) if is_damage(&error) && !is_needed => {
                Ok(Some(self.stand_in(slot.id, &error)))
            }
            entry => Ok(entry?),
        }
    }

    async fn entries<F: Future<Output = io::Result<Option<Entry>>>>(
        &self,
        range: impl RangeBounds<LogIndex>,
        bytes: u64,
        load: impl Fn(Slot) -> F,
    ) -> io::Result<Vec<Entry>> {
        let (slots, mut entries) = (self.0.tail.lock().get(range, bytes), Vec::new());
        for (slot, cached) in slots {
            let entry = if cached.is_some() { cached } else { load(slot).await? };
            let Some(entry) = entry else { break };
            entries.push(entry);
        }
        Ok(entries)
    }

    async fn batch(&self, range: impl RangeBounds<LogIndex>) -> io::Result<Vec<Entry>> {
        self.entries(range, BATCH_BYTES, |slot| self.load(slot)).await
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<LogIndex> + Clone + Debug + Send,
    {
        self.entries(range, u64::MAX, |slot| self.load_alone(slot)).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.batch(start..end).await
    }

    /// The default reads the whole range into memory.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<LogIndex> + Clone + Debug + Send,
    {
        let (log, end) = (&*self, range.end_bound().cloned());
        let batches = stream::try_unfold(range.start_bound().cloned(), move |start| async move {
            let batch = log.batch((start, end)).await?;
            let next = batch.last().map(|last| Bound::Excluded(last.log_id.index));
            io::Result::Ok(next.map(|next| (stream::iter(batch.into_iter().map(Ok)), next)))
        });
        batches.try_flatten()
    }

    /// The default reads whole entries, some of which may be damaged and never needed again.
    async fn get_key_log_ids(&mut self, range: RangeInclusive<LogId>) -> io::Result<Vec<LogId>> {
        Ok(self.last_of_each_leader(range.start().index..=range.end().index))
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.vote())
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let purged = *self.0.purged.lock();
        Ok(LogState { last_purged_log_id: purged, last_log_id: self.last() })
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let mut change = Transaction::new();
        change.attr_set(OBJECT, VOTE, encode(vote));
        self.0.writer.commit(change).await?;
        *self.0.vote.lock() = Some(*vote);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry, IntoIter: Send> + Send,
    {
        let (mut change, mut last) = (Changes::default(), 0);
        for entry in entries {
            let slot = row::add(&mut change, &entry);
            last = slot.id.index;
            self.0.tail.lock().push(slot, Some(entry));
        }
        // The writer keeps the closure for ever if the runtime ends first.
        let shared = Arc::downgrade(&self.0);
        self.0.writer.start(change, move |outcome| {
            if let (Ok(()), Some(shared)) = (&outcome, shared.upgrade()) {
                shared.tail.lock().shrink_cache(last);
            }
            flushed.io_completed(outcome.map_err(io::Error::from));
        });
        Ok(())
    }

    /// It is durable on return, so no state that follows the new entries is found with the old.
    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let slots = self.0.tail.lock().remove(last.next_index()..);
        let (Changes { rows, payloads }, shared) = (row::removal(&slots), self.0.clone());
        self.0.writer.commit(rows).await?;
        Ok(blocking(move || remove_payloads(&shared.store, &shared.homes, &payloads)).await?)
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        *self.0.purged.lock() = Some(last);
        let Changes { mut rows, payloads } =
            row::removal(&self.0.tail.lock().remove(..=last.index));
        rows.attr_set(OBJECT, PURGED, encode(&last));
        // Nothing depends on it. A failure of the store shows with the next append.
        let shared = Arc::downgrade(&self.0);
        self.0.writer.start(Changes { rows, ..Changes::default() }, move |outcome| {
            if let (Ok(()), Some(shared)) = (outcome, shared.upgrade()) {
                drop(remove_payloads(&shared.store, &shared.homes, &payloads));
            }
        });
        Ok(())
    }
}

fn remove_payloads(store: &Store, homes: &Homes, removal: &Transaction) -> bluestore::Result<()> {
    if removal.is_empty() { Ok(()) } else { store.submit(&homes.state, removal).map(drop) }
}

/// A crash can leave payloads that have no row yet, or no longer.
fn remove_other_payloads(store: &Store, state: &str, used: &HashSet<Vec<u8>>) -> io::Result<()> {
    for name in Query::all().starting_at(payload::PREFIX).items(|query| store.list(state, query)) {
        match name? {
            name if !name.starts_with(payload::PREFIX.as_bytes()) => break,
            name if used.contains(&name) => {}
            name => drop(store.submit(state, Transaction::new().remove(name))?),
        }
    }
    Ok(())
}
