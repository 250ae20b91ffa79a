//! Reads of an object's data.

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_channel::oneshot;

use super::{Call, ReadPlan};
use crate::blockdev::{self, AlignedBuf, IoContext};
use crate::format::BLOCK;
use crate::shard::{intersection, push_joined, round_outward, shard_starts};
use crate::txn::ReadPin;
use crate::{Limit, Result, Store};

/// A read that needs nothing more of its collection.
struct Planned {
    plan: ReadPlan,
    io: IoContext,
    /// The part of the plan's whole blocks that was asked for.
    wanted: Range<usize>,
    /// Kept until what was read is checked and cached.
    pin: Option<ReadPin>,
}

impl Store {
    /// Reads up to `len` bytes: fewer only at the object's end. Holes read as zeros.
    pub fn read(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        offset: u64,
        len: u64,
    ) -> Result<Bytes> {
        let call = Call::new("read", collection, name.as_ref());
        let Planned { plan, io, wanted, pin: _pin } = self.plan_read(call, offset, len)?;
        let buffers = if io.is_empty() { Ok(Vec::new()) } else { self.device.run(io) };
        let data =
            buffers.map_err(Into::into).and_then(|buffers| plan.finish(buffers, &self.caches));
        Ok(data.map_err(|error| call.blame(error))?.slice(wanted))
    }

    /// Starts a [`read`](Self::read), and returns without waiting for the device. It gives the
    /// object as it is now. Metadata that is not cached is looked up before this returns.
    pub fn read_async(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        offset: u64,
        len: u64,
    ) -> Read {
        let (sender, receiver) = oneshot::channel();
        let name = name.as_ref();
        let Planned { plan, io, wanted, pin } =
            match self.plan_read(Call::new("read", collection, name), offset, len) {
                Ok(planned) => planned,
                Err(error) => {
                    drop(sender.send(Outcome::Ready(Err(error))));
                    return Read(receiver);
                }
            };
        let (caches, collection, name) =
            (self.caches.clone(), collection.to_owned(), name.to_owned());
        let finish = move |buffers: blockdev::Result<Vec<AlignedBuf>>| {
            let is_cached = plan.is_cached();
            let check = move || {
                let data =
                    buffers.map_err(Into::into).and_then(|buffers| plan.finish(buffers, &caches));
                let data = data.map_err(|error| Call::new("read", &collection, &name).blame(error));
                data.map(|data| data.slice(wanted))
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
            self.device.submit(io, Box::new(finish))
        }
        Read(receiver)
    }

    fn plan_read(&self, call: Call<'_>, offset: u64, len: u64) -> Result<Planned> {
        self.with_object(call, |view, onode, collection| {
            let range = intersection(&(offset..offset.saturating_add(len)), &(0..onode.size));
            let range = if range.is_empty() { 0..0 } else { range };
            Limit::Read.check(range.end - range.start)?;
            let span = round_outward(&range, BLOCK);
            let mut plan = ReadPlan::new(view, span.clone());
            for start in shard_starts(&span) {
                let shard = view.shard(onode, start)?;
                plan.add(view, &shard, shard.blocks(&span));
            }
            let io = plan.io();
            let pin = (!io.is_empty()).then(|| collection.sequencer.pin());
            let wanted = (range.start - span.start) as usize..(range.end - span.start) as usize;
            Ok(Planned { plan, io, wanted, pin })
        })
    }

    /// The first `limit` runs of data within `range`, in order; all between them is holes. To go
    /// on, ask again from the end of the last. Holes are whole blocks of 4 KiB.
    pub fn extents(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Range<u64>>> {
        self.with_object(Call::new("extents", collection, name.as_ref()), |view, onode, _| {
            let range = intersection(&range, &(0..onode.size));
            let mut extents = Vec::new();
            for shard in view.shards(onode, &range) {
                let shard = shard?;
                for run in shard.written.and(shard.blocks(&range)).runs() {
                    push_joined(&mut extents, intersection(&shard.range(run), &range));
                }
                // One more than wanted shows that the last wanted one is whole.
                if extents.len() > limit {
                    break;
                }
            }
            extents.truncate(limit);
            Ok(extents)
        })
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
    /// Blocks until the data is there.
    pub fn wait(self) -> Result<Bytes> {
        pollster::block_on(self)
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
