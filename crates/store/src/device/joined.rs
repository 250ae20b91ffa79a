//! Two devices as one, so that the engine can keep its journal on the second.

use std::ops::Range;
use std::sync::Arc;

use bluestore_sync::Mutex;

use crate::blockdev::{
    AlignedBuf, BlockDevice, Completion, Error, Geometry, IoContext, Purpose, Request, Result,
};

/// The address of the second device's first byte. No first device is as large.
pub(super) const SECOND: u64 = 1 << 60;

/// No request spans both, and only the first is ever discarded.
pub(super) struct Joined {
    first: Arc<dyn BlockDevice>,
    second: Arc<dyn BlockDevice>,
}

type Outcome = Result<Vec<AlignedBuf>>;

/// For each read of a context, in order, whether it went to the second device.
struct ReadOrder(Vec<bool>);

impl Joined {
    pub(super) fn new(first: Arc<dyn BlockDevice>, second: Arc<dyn BlockDevice>) -> Self {
        Self { first, second }
    }
}

fn split(io: &IoContext) -> ([IoContext; 2], ReadOrder) {
    let (mut halves, mut order) = ([IoContext::new(), IoContext::new()], Vec::new());
    for request in io.requests() {
        let start = request.range().start;
        halves[usize::from(start >= SECOND)].forward(request, start % SECOND);
        if matches!(request, Request::Read { .. }) {
            order.push(start >= SECOND);
        }
    }
    (halves, ReadOrder(order))
}

impl ReadOrder {
    fn join(self, first: Outcome, second: Outcome) -> Outcome {
        let mut buffers = [first?.into_iter(), second?.into_iter()];
        Ok(self.0.into_iter().filter_map(|second| buffers[usize::from(second)].next()).collect())
    }
}

impl BlockDevice for Joined {
    fn geometry(&self) -> Geometry {
        let (mut joined, second) = (self.first.geometry(), self.second.geometry());
        joined.size = SECOND + second.size;
        joined.sector_size = joined.sector_size.max(second.sector_size);
        joined
    }

    fn submit(&self, io: IoContext, done: Completion) {
        let ([first, second], order) = split(&io);
        if second.is_empty() {
            return self.first.submit(first, done);
        }
        // Whichever half ends last finds the other's outcome here.
        let meeting = Arc::new(Mutex::new(([None, None], Some((order, done)))));
        for (nth, device, io) in [(0, &self.first, first), (1, &self.second, second)] {
            let meeting = meeting.clone();
            let ended = move |outcome| {
                let mut met = meeting.lock();
                met.0[nth] = Some(outcome);
                if met.0.iter().all(Option::is_some)
                    && let ([Some(first), Some(second)], Some((order, done))) =
                        std::mem::take(&mut *met)
                {
                    drop(met);
                    done(order.join(first, second));
                }
            };
            device.submit(io, Box::new(ended));
        }
    }

    fn run(&self, io: IoContext) -> Outcome {
        let ([first, second], order) = split(&io);
        if first.is_empty() {
            return self.second.run(second);
        }
        if second.is_empty() {
            return self.first.run(first);
        }
        let (sender, receiver) = crossbeam::channel::bounded(1);
        self.second.submit(second, Box::new(move |outcome| drop(sender.send(outcome))));
        let first = self.first.run(first);
        order.join(first, receiver.recv().unwrap_or(Err(Error::Abandoned)))
    }

    fn flush(&self) -> Result<()> {
        self.flush_for(Purpose::Other)
    }

    fn flush_for(&self, purpose: Purpose) -> Result<()> {
        self.first.flush_for(purpose).and_then(|()| self.second.flush_for(purpose))
    }

    fn discard(&self, extents: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        self.first.discard(extents, done);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::blockdev::sim::SimDevice;

    #[test]
    fn each_request_goes_to_its_device_and_reads_come_back_in_order() {
        let [first, second] = [1, 2].map(|seed| Arc::new(SimDevice::new(1 << 20, seed)));
        let joined = Joined::new(first.clone(), second.clone());
        let places = [SECOND + 4096, 0, SECOND, 8192];
        let mut writes = IoContext::new();
        (1..).zip(places).for_each(|(fill, at)| writes.write(at, vec![fill; 4096].into()));
        joined.run(writes).unwrap();
        assert_eq!([first.peek(0, 1).unwrap()[0], second.peek(0, 1).unwrap()[0]], [2, 3]);

        let reads = || {
            let mut reads = IoContext::new();
            places.iter().for_each(|&at| reads.read(at, 4096));
            reads
        };
        let (sender, receiver) = std::sync::mpsc::channel();
        joined.submit(reads(), Box::new(move |outcome| sender.send(outcome).unwrap()));
        for buffers in [joined.run(reads()), receiver.recv().unwrap()] {
            assert_eq!(
                buffers.unwrap().iter().map(|read| read[0]).collect::<Vec<_>>(),
                [1, 2, 3, 4]
            );
        }
    }
}
