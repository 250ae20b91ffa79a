//! What a model is, and the device that shows it the requests to another.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use bluestore_blockdev::{
    AlignedBuf, BlockDevice, Completion, DeviceKind, Geometry, IoContext, Purpose, Request, Result,
};
use parking_lot::Mutex;

/// Works out what requests cost.
pub trait Model: Send {
    /// What the device says that it is. A store defers more of its writes on a disk.
    fn kind(&self) -> DeviceKind;

    /// Is shown requests that were submitted together. All are aligned, and within the device.
    fn serve(&mut self, requests: &[Request]);

    /// Is shown a discard. Its extent is within the device, at any alignment.
    fn discard(&mut self, _extent: Range<u64>) {}
}

/// Options that describe no device that could work.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct BadOptions(String);

pub(crate) fn require(is_good: bool, otherwise: impl Into<String>) -> Result<(), BadOptions> {
    is_good.then_some(()).ok_or_else(|| BadOptions(otherwise.into()))
}

/// Passes every call on to another device, and shows it to a model first.
pub struct Modelled<M> {
    inner: Arc<dyn BlockDevice>,
    geometry: Geometry,
    model: Mutex<M>,
}

impl<M: Model> Modelled<M> {
    /// Its size stays what that of `inner` is now.
    pub fn new(inner: Arc<dyn BlockDevice>, model: M) -> Self {
        let mut geometry = inner.geometry();
        geometry.kind = model.kind();
        Self { inner, geometry, model: Mutex::new(model) }
    }

    /// Looks at the model. Requests wait meanwhile.
    pub fn with<T>(&self, look: impl FnOnce(&M) -> T) -> T {
        look(&self.model.lock())
    }

    /// A context with a bad request is refused whole, and costs nothing.
    fn show(&self, io: &IoContext) {
        let is_good = |request: &Request| {
            let Range { start, end } = request.range();
            end <= self.geometry.size
                && (start | end).is_multiple_of(self.geometry.sector_size.into())
        };
        if io.requests().iter().all(is_good) {
            self.model.lock().serve(io.requests());
        }
    }
}

impl<M: Model> BlockDevice for Modelled<M> {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn submit(&self, io: IoContext, done: Completion) {
        self.show(&io);
        self.inner.submit(io, done);
    }

    fn run(&self, io: IoContext) -> Result<Vec<AlignedBuf>> {
        self.show(&io);
        self.inner.run(io)
    }

    fn flush(&self) -> Result<()> {
        self.inner.flush()
    }

    fn flush_for(&self, purpose: Purpose) -> Result<()> {
        self.inner.flush_for(purpose)
    }

    fn discard(&self, extents: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        let within = extents.iter().map(|extent| extent.start..extent.end.min(self.geometry.size));
        within.filter(|it| !it.is_empty()).for_each(|extent| self.model.lock().discard(extent));
        self.inner.discard(extents, done);
    }

    fn preallocate(&self, extents: &[Range<u64>]) -> Result<()> {
        self.inner.preallocate(extents)
    }
}

impl<M> fmt::Debug for Modelled<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Modelled({:?})", self.geometry)
    }
}
