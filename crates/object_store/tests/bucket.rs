//! `object_store`'s own suite, and what it leaves open.

use anyhow::Result;
use bluestore::{AsyncStore, Depth, MkfsOptions, Options, Store, Transaction};
use bluestore_object_store::Bucket;
use futures_util::TryStreamExt;
use object_store::integration::*;
use object_store::multipart::MultipartStore;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tempfile::TempDir;

async fn start() -> Result<(TempDir, AsyncStore, Bucket)> {
    let folder = tempfile::tempdir()?;
    Store::mkfs(&folder, 256 << 20, &MkfsOptions::default())?;
    let store = AsyncStore::new(Store::mount(&folder, &Options::default())?);
    Ok((folder, store.clone(), Bucket::open(store, "c").await?))
}

#[tokio::test]
async fn the_integration_suite_passes() -> Result<()> {
    let (_folder, _, bucket) = &start().await?;
    put_get_delete_list(bucket).await;
    list_with_offset_exclusivity(bucket).await;
    get_opts(bucket).await;
    list_uses_directories_correctly(bucket).await;
    list_with_delimiter(bucket).await;
    rename_and_copy(bucket).await;
    copy_if_not_exists(bucket).await;
    copy_rename_nonexistent_object(bucket).await;
    stream_get(bucket).await;
    put_opts(bucket, true).await;
    multipart(bucket, bucket).await;
    multipart_with_opts(bucket, bucket).await;
    multipart_put_part_out_of_order(bucket, bucket).await;
    multipart_race_condition(bucket, true).await;
    multipart_out_of_order(bucket).await;
    put_get_attributes(bucket).await;
    let missing = get_nonexistent_object(bucket, None).await;
    assert!(matches!(missing, Err(object_store::Error::NotFound { .. })));
    Ok(())
}

#[tokio::test]
async fn a_get_outlasts_an_overwrite_and_unfinished_uploads_leave_nothing() -> Result<()> {
    let ((folder, store, bucket), path) = (start().await?, Path::from("a"));
    bucket.put(&path, vec![1; 9 << 20].into()).await?;
    let old = bucket.get(&path).await?;
    bucket.put(&path, vec![2; 9 << 20].into()).await?;
    assert!(old.bytes().await? == vec![1; 9 << 20]);

    let mut upload = bucket.put_multipart(&path).await?;
    let (never_awaited, second) = (upload.put_part("x".into()), upload.put_part("y".into()));
    second.await?;
    assert!(upload.complete().await.unwrap_err().to_string().contains("has not been awaited"));
    upload.abort().await?;
    let id = bucket.create_multipart(&path).await?;
    bucket.put_part(&path, &id, 0, "x".into()).await?;
    assert_eq!(bucket.list(None).try_collect::<Vec<_>>().await?.len(), 1);
    bucket.abort_multipart(&path, &id).await?;
    bucket.put_part(&path, &id, 1, "x".into()).await.unwrap_err();

    drop((upload, never_awaited, bucket));
    store.close().await?;
    let mut store = Store::mount(&folder, &Options::default())?;
    assert_eq!((store.statfs()?.objects, store.fsck(Depth::Deep)?.findings), (1, vec![]));
    Ok(())
}

#[tokio::test]
async fn listings_skip_names_that_are_no_paths() -> Result<()> {
    let (_folder, store, bucket) = start().await?;
    let mut names = Transaction::new();
    names
        .touch("/a")
        .touch("a//b")
        .touch(b"\xff")
        .touch("a.b")
        .touch("a/b/c")
        .touch("a0")
        .touch("b/");
    store.commit("c", names).await?;
    let all: Vec<_> = bucket.list(None).map_ok(|it| it.location.to_string()).try_collect().await?;
    assert_eq!(all, ["a.b", "a/b/c", "a0"]);
    let top = bucket.list_with_delimiter(None).await?;
    assert_eq!((top.common_prefixes, top.objects.len()), (vec!["a".into()], 2));
    assert_eq!(top.objects[0].e_tag, None);
    Ok(())
}
