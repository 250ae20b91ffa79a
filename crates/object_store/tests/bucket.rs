//! `object_store`'s own suite, and what it leaves open.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bluestore::{AsyncStore, Depth, MkfsOptions, Options, Store, Transaction};
use bluestore_object_store::Bucket;
use bluestore_replica::{Client, ClusterAddress, Config, Node, Shape};
use futures_util::TryStreamExt;
use object_store::integration::*;
use object_store::multipart::MultipartStore;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tempfile::TempDir;

fn new_store() -> Result<(TempDir, Store)> {
    let folder = tempfile::tempdir()?;
    Store::mkfs(&folder, 512 << 20, &MkfsOptions::default())?;
    Ok(Store::mount(&folder, &Options::default()).map(|store| (folder, store))?)
}

async fn start() -> Result<(TempDir, AsyncStore, Bucket)> {
    let (folder, store) = new_store()?;
    let store = AsyncStore::new(store);
    Ok((folder, store.clone(), Bucket::open(store, "c").await?))
}

#[tokio::test]
async fn the_integration_suite_passes() -> Result<()> {
    let (_folder, _, bucket) = &start().await?;
    integration_suite(bucket).await
}

#[tokio::test]
async fn the_integration_suite_passes_on_a_served_store() -> Result<()> {
    let (folder, store) = new_store()?;
    let _server = bluestore_remote::Server::start(Arc::new(store), &folder)?;
    let client = Arc::new(bluestore_remote::Client::connect(&folder)?);
    integration_suite(&Bucket::open(AsyncStore::over(client), "c").await?).await
}

#[test]
fn the_integration_suite_passes_on_a_cluster() -> Result<()> {
    let ((_folder, store), mut config) = (new_store()?, Config::new("test".parse()?));
    config.listen.set_port(0);
    let node = Node::start(store, config.clone())?;
    let client =
        Client::found(&ClusterAddress::new(config.cluster, [node.address()]), Shape::default())?;
    let store = AsyncStore::over(Arc::new(client));
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    runtime.block_on(async { integration_suite(&Bucket::open(store, "c").await?).await })
}

async fn integration_suite(bucket: &Bucket) -> Result<()> {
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
    assert_eq!(top.objects[0].last_modified.timestamp(), 0);
    Ok(())
}

#[tokio::test]
async fn no_answer_rests_on_a_change_that_is_not_durable() -> Result<()> {
    let (folder, mut options) = (tempfile::tempdir()?, Options::default());
    options.engine.max_delay = Duration::from_secs(3600);
    Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
    let store = Arc::new(Store::mount(&folder, &options)?);
    let (bucket, path) = (Bucket::open(AsyncStore::new(store.clone()), "c").await?, "a".into());
    for call in 0..6 {
        bucket.put(&path, "x".into()).await?;
        let removal = store.submit_lazily("c", Transaction::new().remove("a"))?;
        let is_gone = match call {
            0 => bucket.delete(&path).await.is_ok(),
            1 => bucket.head(&path).await.is_err(),
            2 => bucket.copy(&path, &"b".into()).await.is_err(),
            3 => bucket.list(None).try_collect::<Vec<_>>().await?.is_empty(),
            4 => bucket.list_with_delimiter(None).await?.objects.is_empty(),
            _ => bucket.complete_multipart(&path, &"1-none".into(), vec![]).await.is_err(),
        };
        assert!(is_gone && removal.outcome().is_some(), "call {call}");
    }
    Ok(())
}

#[tokio::test]
async fn a_rename_gives_a_new_time_and_tag() -> Result<()> {
    let ((_folder, _, bucket), from, to) = (start().await?, "a".into(), "b".into());
    bucket.put(&from, "x".into()).await?;
    let old = bucket.head(&from).await?;
    bucket.rename(&from, &to).await?;
    let new = bucket.head(&to).await?;
    assert!(new.last_modified > old.last_modified && new.e_tag != old.e_tag);
    Ok(())
}

#[tokio::test]
async fn abandoned_uploads_and_stray_parts_give_their_space_back() -> Result<()> {
    let ((_folder, store, bucket), path) = (start().await?, Path::from("a"));
    let objects = async || Ok::<_, anyhow::Error>(store.run(|store| store.statfs()).await?.objects);
    let id = bucket.create_multipart(&path).await?;
    bucket.put_part(&path, &id, 0, vec![1; 1 << 20].into()).await?;
    let mut left = Transaction::new();
    left.touch("\0old\x001-0\0").touch("\0old\x001-0\0part-0").touch("\0stray\x002-0\0part-0");
    left.touch("\0not an upload");
    store.commit("c", left).await?;

    let patient = bucket.clone().with_upload_timeout(Duration::from_secs(3600));
    patient.put(&path, "x".into()).await?;
    assert_eq!(objects().await?, 4);
    bucket.clone().with_upload_timeout(Duration::ZERO).put(&path, "x".into()).await?;
    assert_eq!(objects().await?, 2);
    let late = bucket.put_part(&path, &id, 1, "x".into()).await;
    assert!(matches!(late, Err(object_store::Error::NotFound { .. })));
    Ok(())
}

#[tokio::test]
async fn a_change_past_the_bucket_ends_the_entity_tag() -> Result<()> {
    let ((_folder, store, bucket), path) = (start().await?, Path::from("a"));
    let put = bucket.put(&path, "old".into()).await?;
    assert_eq!(bucket.head(&path).await?.e_tag, put.e_tag);
    store.commit("c", Transaction::new().write("a", 0, "new").clone()).await?;
    let update = object_store::PutMode::Update(put.into());
    let refusal = bucket.put_opts(&path, "lost".into(), update.into()).await.unwrap_err();
    assert!(matches!(refusal, object_store::Error::Precondition { .. }), "{refusal}");
    Ok(())
}

#[tokio::test]
async fn an_entity_tag_of_one_store_does_not_hold_in_another() -> Result<()> {
    let ((_first, _, one), (_second, _, other), path) =
        (start().await?, start().await?, Path::from("a"));
    let put = one.put(&path, "one".into()).await?;
    other.put(&path, "other".into()).await?;
    let update = object_store::PutMode::Update(put.into());
    let refusal = other.put_opts(&path, "lost".into(), update.into()).await.unwrap_err();
    assert!(matches!(refusal, object_store::Error::Precondition { .. }), "{refusal}");
    Ok(())
}
