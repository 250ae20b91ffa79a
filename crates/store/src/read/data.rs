//! A read of an object's data, in this thread or in the background.

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_channel::oneshot;
use smallvec::SmallVec;

use super::call::Call;
use super::lookup::Lookup;
use super::map::Leaf;
use super::plan::ReadPlan;
use super::storage::Storage;
use crate::blockdev::{self, AlignedBuf, IoContext};
use crate::format::records::Onode;
use crate::format::shard::{Shard, shard_starts};
use crate::format::{BLOCK, shard_row};
use crate::ranges::{intersection, round_outward};
use crate::txn::{OpSequencer, ReadPin};
use crate::{Limit, Result};

/// A read that needs nothing more of its collection, and so none of its locks.
pub(crate) struct DataRead {
    plan: ReadPlan,
    io: IoContext,
    /// The part of the plan's bytes that was asked for.
    wanted: Range<usize>,
    /// Kept until what was read is checked and cached.
    pin: Option<ReadPin>,
}

impl DataRead {
    pub(crate) fn plan(
        lookup: Lookup<'_>,
        onode: &Onode,
        range: Range<u64>,
        sequencer: &OpSequencer,
    ) -> Result<Self> {
        let new_plan = |span| ReadPlan::of_object(lookup, onode.id, span);
        Self::plan_with(new_plan, lookup, onode, range, sequencer)
    }

    /// A read that neither looks in the data cache nor fills it.
    pub(crate) fn plan_uncached(
        lookup: Lookup<'_>,
        onode: &Onode,
        range: Range<u64>,
        sequencer: &OpSequencer,
    ) -> Result<Self> {
        Self::plan_with(ReadPlan::uncached, lookup, onode, range, sequencer)
    }

    fn plan_with(
        new_plan: impl FnOnce(Range<u64>) -> ReadPlan,
        lookup: Lookup<'_>,
        onode: &Onode,
        range: Range<u64>,
        sequencer: &OpSequencer,
    ) -> Result<Self> {
        let range = intersection(&range, &(0..onode.size));
        let range = if range.is_empty() { 0..0 } else { range };
        Limit::Read.check(range.end - range.start)?;
        if let Some(data) = onode.inline_data() {
            return Ok(Self::inline(data, range));
        }
        let span = round_outward(&range, BLOCK);
        let leaves = shard_starts(&span).filter_map(|start| lookup.leaf(onode, start).transpose());
        let leaves = leaves.collect::<Result<SmallVec<[_; 2]>>>()?;
        if !lookup.is_complete() {
            // A plan that is thrown away must not count as a read of the data.
            return Ok(Self::inline(&Bytes::new(), 0..0));
        }
        let mut plan = new_plan(span.clone());
        for Leaf { place, row } in leaves {
            let mut shard = Shard::empty(place.start, lookup.layout().unit);
            shard_row::decode_part(&mut shard, row, &span, lookup.layout())?;
            plan.add(lookup, &shard, shard.blocks(&span));
        }
        let io = plan.io();
        let pin = (!io.is_empty()).then(|| sequencer.pin());
        let wanted = (range.start - span.start) as usize..(range.end - span.start) as usize;
        Ok(Self { plan, io, wanted, pin })
    }

    fn inline(data: &Bytes, range: Range<u64>) -> Self {
        let wanted = 0..(range.end - range.start) as usize;
        Self { plan: ReadPlan::inline(data, range), io: IoContext::new(), wanted, pin: None }
    }

    pub(crate) fn needs_device(&self) -> bool {
        !self.io.is_empty()
    }

    pub(crate) fn run(self, storage: &Storage) -> Result<Bytes> {
        let Self { plan, io, wanted, pin: _pin } = self;
        Ok(plan.finish(storage.fetch(io), storage.caches(), storage.counters())?.slice(wanted))
    }

    pub(crate) fn start(self, storage: &Storage, call: Call<'_>) -> Read {
        let Self { plan, io, wanted, pin } = self;
        let (sender, receiver) = oneshot::channel();
        let (caches, counters) = (storage.caches().clone(), storage.counters().clone());
        let (operation, collection, object) =
            (call.operation, call.collection.to_owned(), call.object.to_owned());
        let finish = move |buffers: blockdev::Result<Vec<AlignedBuf>>| {
            let is_cached = plan.is_cached();
            let check = move || {
                let data = plan.finish(buffers, &caches, &counters);
                let call = Call::new(operation, &collection, &object);
                Ok(data.map_err(|error| call.blame(error))?.slice(wanted))
            };
            let outcome = if is_cached {
                Outcome::Ready(check())
            } else {
                Outcome::Unchecked(Box::new(check))
            };
            drop(pin);
            // The reader may have lost interest.
            drop(sender.send(outcome));
        };
        if io.is_empty() {
            finish(Ok(Vec::new()))
        } else {
            storage.device().submit(io, Box::new(finish))
        }
        Read(receiver)
    }
}

/// A read under way. Wait for it, or await it under any executor.
#[derive(Debug)]
#[must_use = "a read does nothing but return its data"]
pub struct Read(oneshot::Receiver<Outcome>);

enum Outcome {
    Ready(Result<Bytes>),
    /// A long read is checked by whoever takes it, so that it does not hold up the device's thread.
    Unchecked(Box<dyn FnOnce() -> Result<Bytes> + Send>),
}

impl Read {
    /// For a [`Readable`](crate::Readable) that has the outcome already.
    pub fn ready(outcome: Result<Bytes>) -> Self {
        let (sender, receiver) = oneshot::channel();
        drop(sender.send(Outcome::Ready(outcome)));
        Self(receiver)
    }

    /// Blocks until the data is there.
    pub fn wait(self) -> Result<Bytes> {
        bluestore_sync::block_on(self)
    }
}

impl Future for Read {
    type Output = Result<Bytes>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<Bytes>> {
        Pin::new(&mut self.0).poll(context).map(|sent| match sent {
            Ok(Outcome::Ready(data)) => data,
            Ok(Outcome::Unchecked(check)) => check(),
            Err(oneshot::Canceled) => Err(blockdev::Error::Abandoned.into()),
        })
    }
}
