//! What a connection adds to the store's interface: it can end, and its client may lack rights.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use bluestore::{
    Error, ErrorKind, MkfsOptions, Options, RemoteCause, Store, Transaction, blockdev,
};
use bluestore_remote::{Access, Client, Server};
use tempfile::TempDir;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

fn served() -> Result<(Server, Arc<Store>, TempDir)> {
    let folder = tempfile::tempdir()?;
    Store::mkfs(&folder, 32 << 20, &MkfsOptions::default())?;
    let store = Arc::new(Store::mount(&folder, &Options::default())?);
    store.commit("c", Transaction::new().create_collection().write("o", 0, vec![1; 8192]))?;
    Ok((Server::start(store.clone(), &folder)?, store, folder))
}

#[test]
fn a_server_that_is_dropped_frees_what_its_clients_held_and_fails_their_calls() -> Result {
    let (server, store, folder) = served()?;
    let client = Client::connect(&folder)?;
    let (snapshot, mut upload) = (client.snapshot(Some("c"))?, client.upload("c", "new")?);
    upload.append("data")?;
    store.commit("c", Transaction::new().remove("o"))?;
    assert_eq!((store.statfs()?.objects, store.kept_by_snapshots()), (1, 8192));

    drop(server);
    assert_eq!((store.statfs()?.objects, store.kept_by_snapshots()), (0, 0));
    Arc::into_inner(store).expect("the server has let go").unmount()?;
    assert!(matches!(snapshot.stat("c", "o").unwrap_err().kind(), ErrorKind::Unavailable(_)));
    assert!(matches!(upload.finish().unwrap_err().kind(), ErrorKind::OutcomeUnknown(_)));
    assert!(Client::find(&folder, Access::Read)?.is_none());
    assert!(Client::connect(&folder).unwrap_err().to_string().contains("no process of this user"));
    Ok(())
}

#[test]
fn a_snapshot_ends_when_its_client_drops_it() -> Result {
    let (_server, store, folder) = served()?;
    let client = Client::connect(&folder)?;
    let snapshot = client.snapshot(Some("c"))?;
    client.commit("c", Transaction::new().remove("o"))?;
    assert_eq!((snapshot.stat("c", "o")?.size, store.kept_by_snapshots()), (8192, 8192));
    drop(snapshot);
    assert_eq!(store.kept_by_snapshots(), 0);
    Ok(())
}

#[test]
fn an_idle_client_does_not_hold_the_store() -> Result {
    let (_server, store, folder) = served()?;
    let (idle, client) = (Arc::strong_count(&store), Client::connect(&folder)?);
    client.upload("c", "new")?.finish()?.wait()?;
    // Its session has the host, which here is the store itself.
    assert_eq!(Arc::strong_count(&store), idle + 1);
    drop(client);
    let started = Instant::now();
    while Arc::strong_count(&store) > idle {
        assert!(started.elapsed() < Duration::from_secs(60), "the session outlives its client");
        thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

#[test]
fn a_client_that_asked_to_read_changes_nothing() -> Result {
    let (_server, store, folder) = served()?;
    let client = Client::find(&folder, Access::Read)?.unwrap();
    for refusal in [
        client.commit("c", Transaction::new().remove("o")).err(),
        client.upload("c", "o").err(),
        client.compact().err(),
        client.expand(None).err(),
    ] {
        assert!(matches!(refusal.unwrap().kind(), ErrorKind::ReadOnly));
    }
    assert!(client.exists("c", "o")? && store.exists("c", "o")?);
    Ok(())
}

#[test]
fn an_error_arrives_with_its_kind_or_else_with_its_class() -> Result {
    let (_server, store, folder) = served()?;
    let (client, mut large) = (Client::connect(&folder)?, Transaction::new());
    large.write("large", 0, vec![1; 40 << 20]);
    let error = client.commit("c", &large).unwrap_err();
    assert!(matches!(error.kind(), ErrorKind::NoSpace { .. }));
    assert_eq!((error.collection(), error.object()), (Some("c"), Some(&b"large"[..])));
    assert_eq!(
        client.stat("c", "none").unwrap_err().to_string(),
        store.stat("c", "none").unwrap_err().to_string()
    );

    let sent = Error::from(blockdev::Error::Abandoned);
    let received: Error = postcard::from_bytes(&postcard::to_stdvec(&sent)?)?;
    assert!(matches!(received.kind(), ErrorKind::Remote { cause: RemoteCause::Other, .. }));
    assert_eq!(received.to_string(), sent.to_string());
    Ok(())
}
