//! The traits of `object_store`. Each change is one transaction, or an upload.

use std::fmt;
use std::time::Duration;

use async_trait::async_trait;
use bluestore::{AsyncStore, Bytes, Condition, Transaction, Writable};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{
    CopyMode, CopyOptions, GetOptions, GetResult, ListResult, MultipartId, MultipartUpload,
    ObjectMeta, ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult,
    RenameOptions, RenameTargetMode, Result,
};

use crate::error::generic;
use crate::metadata::{self, TAG, new_tag, put_result};
use crate::parts::Parts;
use crate::place::Place;
use crate::sweeper::Sweeper;
use crate::upload::InOrder;
use crate::{get, list};

/// So many deletions share a flush.
const DELETIONS_IN_FLIGHT: usize = 32;

const UPLOAD_TIMEOUT: Duration = Duration::from_hours(7 * 24);

/// One collection as an [`ObjectStore`] and a [`MultipartStore`]. A single `put` holds up to 1 GiB.
#[derive(Clone, Debug)]
pub struct Bucket {
    place: Place,
    sweeper: Sweeper,
}

impl Bucket {
    /// Opens the collection, and creates it if it is missing.
    pub async fn open(
        store: AsyncStore<impl Writable + 'static>,
        collection: &str,
    ) -> Result<Self> {
        let place = Place::new(store.to_dyn(), collection);
        let create =
            place.answer(|store, collection| store.create_collection_if_missing(collection));
        create.await.map(|()| Self { place, sweeper: Sweeper::new(UPLOAD_TIMEOUT) })
    }

    /// Sets how long an upload of [`MultipartStore`] may go without a new part before it counts as
    /// abandoned, and is aborted. The default is seven days.
    #[must_use]
    pub fn with_upload_timeout(self, timeout: Duration) -> Self {
        Self { sweeper: Sweeper::new(timeout), ..self }
    }
}

impl fmt::Display for Bucket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "bluestore({})", self.place.collection())
    }
}

/// Removes the object, if there is one.
fn clear<'t>(transaction: &'t mut Transaction, path: &Path) -> &'t mut Transaction {
    transaction.vacate(path.as_ref())
}

#[async_trait]
impl ObjectStore for Bucket {
    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.sweeper.sweep_if_due(&self.place).await;
        let (name, tag, mut put) = (path.as_ref(), new_tag(), Transaction::new());
        match options.mode {
            PutMode::Overwrite => clear(&mut put, path),
            PutMode::Create => put.require(name, Condition::Absent),
            PutMode::Update(old) => {
                let old = old.e_tag.ok_or_else(|| generic("an update needs the old entity tag"))?;
                let [version, tag] = metadata::conditions(&old).ok_or_else(|| {
                    object_store::Error::Precondition {
                        path: path.to_string(),
                        source: "no object has that entity tag".into(),
                    }
                })?;
                put.require(name, version).require(name, tag).vacate(name)
            }
        };
        put.write(name, 0, Bytes::from(payload)).attr_set(name, TAG, tag.clone());
        for (key, value) in metadata::encode(&options.attributes)? {
            put.attr_set(name, key, value);
        }
        self.place.commit(put).await.map(|version| put_result(version, &tag))
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.sweeper.sweep_if_due(&self.place).await;
        let attributes = metadata::encode(&options.attributes)?;
        Ok(Box::new(InOrder::start(&self.place, path, attributes).await?))
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        get::get(&self.place, path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let place = self.place.clone();
        let delete = move |path: Result<Path>| {
            let place = place.clone();
            async move {
                let (path, mut deletion) = (path?, Transaction::new());
                deletion.remove(path.as_ref());
                match place.commit(deletion).await {
                    Ok(_) | Err(object_store::Error::NotFound { .. }) => Ok(path),
                    Err(error) => Err(error),
                }
            }
        };
        paths.map(delete).buffered(DELETIONS_IN_FLIGHT).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        list::all(&self.place, prefix, None)
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        list::all(&self.place, prefix, Some(offset))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        list::one_level(&self.place, prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        let (from, to, mut copy) = (from.as_ref(), to.as_ref(), Transaction::new());
        if options.mode == CopyMode::Create {
            copy.require(from, Condition::Exists).require(to, Condition::Absent);
        }
        copy.clone_object(from, to).attr_set(to, TAG, new_tag());
        self.place.commit(copy).await.map(drop)
    }

    async fn rename_opts(&self, from: &Path, to: &Path, options: RenameOptions) -> Result<()> {
        let mut rename = Transaction::new();
        match options.target_mode {
            RenameTargetMode::Overwrite if from == to => {
                rename.require(from.as_ref(), Condition::Exists)
            }
            RenameTargetMode::Overwrite => {
                clear(&mut rename, to).rename(from.as_ref(), to.as_ref())
            }
            RenameTargetMode::Create => rename.rename(from.as_ref(), to.as_ref()),
        };
        if from != to {
            rename.attr_set(to.as_ref(), TAG, new_tag());
        }
        self.place.commit(rename).await.map(drop)
    }
}

/// An upload outlasts a restart, until its [timeout](Bucket::with_upload_timeout).
#[async_trait]
impl MultipartStore for Bucket {
    async fn create_multipart(&self, path: &Path) -> Result<MultipartId> {
        self.create_multipart_opts(path, PutMultipartOptions::default()).await
    }

    async fn create_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<MultipartId> {
        self.sweeper.sweep_if_due(&self.place).await;
        let id = new_tag();
        let creation = Parts::new(path, &id).creation(metadata::encode(&options.attributes)?);
        self.place.commit(creation).await.map(|_| id)
    }

    async fn put_part(
        &self,
        path: &Path,
        id: &MultipartId,
        index: usize,
        data: PutPayload,
    ) -> Result<PartId> {
        let content_id = index.to_string();
        self.place.commit(Parts::new(path, id).addition(&content_id, data.into())).await?;
        Ok(PartId { content_id })
    }

    async fn complete_multipart(
        &self,
        path: &Path,
        id: &MultipartId,
        parts: Vec<PartId>,
    ) -> Result<PutResult> {
        let (upload, path) = (Parts::new(path, id), path.clone());
        let ids = parts.into_iter().map(|part| part.content_id);
        self.place
            .answer(move |store, collection| upload.complete((&**store, collection), &path, ids))
            .await
    }

    async fn abort_multipart(&self, path: &Path, id: &MultipartId) -> Result<()> {
        let upload = Parts::new(path, id);
        self.place.answer(move |store, collection| upload.remove(&**store, collection)).await
    }
}
