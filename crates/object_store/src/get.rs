//! Reading an object.

use std::ops::Range;
use std::sync::Arc;

use bluestore::{Bytes, Readable, Writable};
use futures_util::{StreamExt, stream};
use object_store::path::Path;
use object_store::{Error, GetOptions, GetResult, GetResultPayload, Result};

use crate::error::generic;
use crate::metadata;
use crate::place::{Place, anew_if_overtaken};

const CHUNK: u64 = 4 << 20;

/// What is left of a `get`.
struct Download {
    place: Place,
    /// `None` once all is read.
    view: Option<Box<dyn Readable>>,
    path: Path,
    rest: Range<u64>,
}

pub(crate) async fn get(place: &Place, path: &Path, options: GetOptions) -> Result<GetResult> {
    if options.version.is_some() {
        return Err(Error::NotSupported { source: "objects have no versions".into() });
    }
    let (owner, path) = (place.clone(), path.clone());
    let attempts = move |store: &Arc<dyn Writable>, _: &str| {
        anew_if_overtaken(|| start(store, &owner, &path, &options))
    };
    place.answer(attempts).await?
}

/// Reads the metadata and the first chunk. The inner error is a refusal of the options.
fn start(
    store: &Arc<dyn Writable>,
    place: &Place,
    path: &Path,
    options: &GetOptions,
) -> bluestore::Result<Result<GetResult>> {
    let view = store.clone().snapshot_owned(Some(place.collection()))?;
    let attributes = metadata::attributes(&*view, place.collection(), path)?;
    let meta = metadata::meta(&*view, place.collection(), path.clone())?;
    let range = options.range.as_ref().map_or(Ok(0..meta.size), |it| it.as_range(meta.size));
    let range = match options.check_preconditions(&meta).and_then(|()| range.map_err(generic)) {
        Ok(range) => range,
        Err(refusal) => return Ok(Err(refusal)),
    };
    let rest = if options.head { 0..0 } else { range.clone() };
    let mut download =
        Download { place: place.clone(), view: Some(view), path: path.clone(), rest };
    let first = stream::iter(download.read()?.map(Ok));
    let payload =
        GetResultPayload::Stream(first.chain(stream::try_unfold(download, Download::next)).boxed());
    Ok(Ok(GetResult { payload, meta, range, attributes, extensions: Default::default() }))
}

impl Download {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        self.place.clone().run(move |_, _| Ok(self.read()?.map(|data| (data, self)))).await
    }

    /// Blocks for the next chunk.
    fn read(&mut self) -> bluestore::Result<Option<Bytes>> {
        let (view, len) = (self.view.take(), CHUNK.min(self.rest.end - self.rest.start));
        let Some(view) = view.filter(|_| len > 0) else { return Ok(None) };
        let data = view.read(self.place.collection(), self.path.as_ref(), self.rest.start, len)?;
        self.rest.start += len;
        self.view = Some(view).filter(|_| !self.rest.is_empty());
        Ok(Some(data))
    }
}

/// The end of a snapshot may wait for the store, so it is left to the pool.
impl Drop for Download {
    fn drop(&mut self) {
        if let Some(view) = self.view.take() {
            blocking::unblock(move || drop(view)).detach();
        }
    }
}
