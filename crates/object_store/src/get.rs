//! Reading an object.

use std::ops::Range;

use bluestore::{Bytes, Snapshot};
use futures_util::{StreamExt, stream};
use object_store::path::Path;
use object_store::{Error, GetOptions, GetResult, GetResultPayload, Result};

use crate::error::generic;
use crate::metadata;
use crate::place::{Offloaded, Place};

const CHUNK: u64 = 4 << 20;

/// What is left of a `get`.
struct Download {
    place: Place,
    snapshot: Offloaded<Snapshot<'static>>,
    path: Path,
    rest: Range<u64>,
}

pub(crate) async fn get(place: &Place, path: &Path, options: GetOptions) -> Result<GetResult> {
    if options.version.is_some() {
        return Err(Error::NotSupported { source: "objects have no versions".into() });
    }
    let location = path.clone();
    let (attributes, meta, snapshot) = place
        .answer(|store, collection| {
            let snapshot = store.snapshot_owned(collection)?;
            let attributes = metadata::attributes(&snapshot, &location)?;
            Ok((attributes, metadata::meta(&snapshot, location)?, Offloaded::new(snapshot)))
        })
        .await?;
    options.check_preconditions(&meta)?;
    let range = options.range.map_or(Ok(0..meta.size), |range| range.as_range(meta.size));
    let range = range.map_err(generic)?;

    let rest = if options.head { 0..0 } else { range.clone() };
    let download = Download { place: place.clone(), snapshot, path: path.clone(), rest };
    let payload = GetResultPayload::Stream(stream::try_unfold(download, Download::next).boxed());
    Ok(GetResult { payload, meta, range, attributes, extensions: Default::default() })
}

impl Download {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let place = self.place.clone();
        let read = move |_: &_, _: &_| {
            let len = CHUNK.min(self.rest.end - self.rest.start);
            let snapshot = self.snapshot.get_mut().expect("it is kept while there is more to read");
            let data = snapshot.read(self.path.as_ref(), self.rest.start, len)?;
            self.rest.start += len;
            if self.rest.is_empty() {
                drop(self.snapshot.take());
            }
            Ok(Some((data, self)))
        };
        place.run(read).await
    }
}
