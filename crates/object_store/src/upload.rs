//! A multipart upload whose parts are given in order, so that each goes straight to its place.

use std::sync::Arc;

use async_trait::async_trait;
use bluestore::{Bytes, Upload};
use futures_util::FutureExt;
use object_store::path::Path;
use object_store::{MultipartUpload, PutPayload, PutResult, Result, UploadPart};
use parking_lot::Mutex;

use crate::error::{convert, generic};
use crate::metadata::{TAG, new_tag, put_result};
use crate::place::{Offloaded, Place};

/// The most that goes into one transaction.
const CHUNK: usize = 16 << 20;

/// If it is dropped or the process dies, its space is freed.
#[derive(Debug)]
pub(crate) struct InOrder {
    place: Place,
    /// Locked only on the pool.
    state: Arc<Mutex<State>>,
    size: u64,
}

#[derive(Debug)]
struct State {
    upload: Offloaded<Upload<'static>>,
    written: u64,
}

impl InOrder {
    pub(crate) async fn start(
        place: &Place,
        path: &Path,
        attributes: Vec<(String, Bytes)>,
    ) -> Result<Self> {
        let path = path.clone();
        let upload = place.run(move |store, collection| {
            let mut upload = store.upload_owned(collection, path.as_ref())?;
            attributes.into_iter().try_for_each(|(key, value)| upload.attr_set(key, value))?;
            Ok(Offloaded::new(upload))
        });
        let state = Arc::new(State { upload: upload.await?, written: 0 }.into());
        Ok(Self { place: place.clone(), state, size: 0 })
    }
}

const ENDED: &str = "the upload has been completed or aborted";

#[async_trait]
impl MultipartUpload for InOrder {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let (place, state, offset) = (self.place.clone(), self.state.clone(), self.size);
        self.size += data.content_length() as u64;
        let write = move |_: &_, _: &_| {
            let (data, State { upload, written }) = (Bytes::from(data), &mut *state.lock());
            let Some(upload) = upload.get_mut() else { return Ok(None) };
            for (at, chunk) in (offset..).step_by(CHUNK).zip(data.chunks(CHUNK)) {
                upload.write_at(at, data.slice_ref(chunk))?;
            }
            *written += data.len() as u64;
            Ok(Some(()))
        };
        async move { place.run(write).await?.ok_or_else(|| generic(ENDED)) }.boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let (state, size, tag) = (self.state.clone(), self.size, new_tag());
        let value = tag.clone();
        let finish = move |_: &_, _: &_| {
            let mut state = state.lock();
            if state.written != size {
                return Ok(Err("a part has failed, or has not been awaited"));
            }
            let Some(mut upload) = state.upload.take() else { return Ok(Err(ENDED)) };
            upload.attr_set(TAG, value)?;
            upload.finish().map(Ok)
        };
        self.place.run(finish).await?.map_err(generic)?.await.map_err(convert)?;
        Ok(put_result(tag))
    }

    async fn abort(&mut self) -> Result<()> {
        let state = self.state.clone();
        let abandon = move |_: &_, _: &_| {
            drop(state.lock().upload.take());
            Ok(())
        };
        self.place.run(abandon).await
    }
}
