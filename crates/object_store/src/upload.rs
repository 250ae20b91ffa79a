//! A multipart upload whose parts are given in order, so that each goes straight to its place.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use async_trait::async_trait;
use bluestore::{AsyncUpload, Bytes};
use futures_util::{FutureExt, TryFutureExt};
use object_store::path::Path;
use object_store::{MultipartUpload, PutPayload, PutResult, Result, UploadPart};

use crate::error::{convert, generic};
use crate::metadata::{TAG, new_tag, put_result};
use crate::place::Place;

/// The most that goes into one transaction.
const CHUNK: usize = 16 << 20;

/// If it is dropped or the process dies, its space is freed.
#[derive(Debug)]
pub(crate) struct InOrder {
    upload: AsyncUpload,
    /// The bytes of all parts, and of those that are written.
    size: u64,
    written: Arc<AtomicU64>,
}

impl InOrder {
    pub(crate) async fn start(
        place: &Place,
        path: &Path,
        attributes: Vec<(String, Bytes)>,
    ) -> Result<Self> {
        let upload = place.upload(path.as_ref()).await?;
        let set = upload
            .run(|it| attributes.into_iter().try_for_each(|(key, value)| it.attr_set(key, value)));
        set.await.map_err(convert)?;
        Ok(Self { upload, size: 0, written: Arc::default() })
    }
}

#[async_trait]
impl MultipartUpload for InOrder {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let (upload, written, offset) = (self.upload.clone(), self.written.clone(), self.size);
        self.size += data.content_length() as u64;
        let write = move |upload: &mut bluestore::Upload<'_>| {
            let data = Bytes::from(data);
            for (at, chunk) in (offset..).step_by(CHUNK).zip(data.chunks(CHUNK)) {
                upload.write_at(at, data.slice_ref(chunk))?;
            }
            written.fetch_add(data.len() as u64, SeqCst);
            Ok(())
        };
        async move { upload.run(write).await }.map_err(convert).boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        if self.written.load(SeqCst) != self.size {
            return Err(generic("a part has failed, or has not been awaited"));
        }
        let tag = new_tag();
        let value = tag.clone();
        self.upload.run(|upload| upload.attr_set(TAG, value)).await.map_err(convert)?;
        let commit = self.upload.finish().await.map_err(convert)?;
        let result = put_result(commit.version(), &tag);
        commit.await.map(|()| result).map_err(convert)
    }

    async fn abort(&mut self) -> Result<()> {
        self.upload.abandon().await;
        Ok(())
    }
}
