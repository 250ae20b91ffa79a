//! Writers go on while a reader waits for the key-value store, and the reader still sees one moment.

use std::sync::Arc;

use bluestore::kvstore::{self, Batch, KvStore, MemKv, MergeRouter, Prefix, Rows};
use bluestore::{Parts, Query, Readable, Store};
use parking_lot::Mutex;
use rstest::rstest;

use crate::rig::*;

type Action = Box<dyn FnOnce() + Send>;

/// After the first few reads of this test's thread it lets an action run, so what they give is stale.
struct Interrupted {
    kv: Arc<MemKv>,
    reader: std::thread::ThreadId,
    actions: Mutex<Vec<Action>>,
}

impl Interrupted {
    fn interrupt(&self) {
        if std::thread::current().id() == self.reader {
            // With the collection's lock held, this would never end.
            let action = self.actions.lock().pop();
            action.into_iter().for_each(|action| std::thread::spawn(action).join().unwrap());
        }
    }
}

impl KvStore for Interrupted {
    fn router(&self) -> &MergeRouter {
        self.kv.router()
    }

    fn get(&self, prefix: Prefix, key: &[u8]) -> kvstore::Result<Option<Vec<u8>>> {
        self.kv.get(prefix, key).inspect(|_| self.interrupt())
    }

    fn scan(&self, prefix: Prefix, first: &[u8], end: Option<&[u8]>) -> Rows<'_> {
        let rows: Vec<_> = self.kv.scan(prefix, first, end).collect();
        self.interrupt();
        Box::new(rows.into_iter())
    }

    fn submit(&self, batch: &Batch) -> kvstore::Result<()> {
        self.kv.submit(batch)
    }

    fn sync(&self) -> kvstore::Result<()> {
        self.kv.sync()
    }
}

fn key(number: u64) -> String {
    format!("{number:04}")
}

fn change(store: &Store, seed: u64) {
    let (mut rng, mut change) = (fastrand::Rng::with_seed(seed), txn());
    let (first, offset) = (rng.u64(..1500), rng.u64(..40) * MIB);
    match rng.u8(..8) {
        0 => change.omap_set("o", key(first), noise(seed, 8)).omap_remove("o", key(first + 1)),
        1 => change.omap_remove_range("o", key(first), key(first + 9)).omap_set(
            "o",
            key(first + 3),
            "",
        ),
        2 => change.omap_clear("o").omap_set("o", key(first), "alone"),
        3 => change.write("o", offset, noise(seed, BLOCK)).touch(key(first)),
        4 => change.truncate("o", offset).write("o", offset + MIB, noise(seed, BLOCK)),
        5 => change.clone_object("spare", "o"),
        // These two change rows that the overlay never has.
        6 => {
            store
                .commit("other", txn().rename_from(C, "o", "o").write("o", offset, "away"))
                .unwrap();
            return drop(store.submit(C, txn().rename_from("other", "o", "o")).unwrap());
        }
        _ => {
            store.commit(C, txn().touch(key(first))).unwrap();
            store.drain().unwrap();
            let taken = format!("{seed}");
            return store.split_collection(C, &taken, |name| name.len() == 4).unwrap();
        }
    };
    store.commit(C, &change).unwrap();
    if rng.u8(..4) > 0 {
        settle(store);
    }
}

fn read(store: &dyn Readable, kind: u64) -> String {
    match kind % 5 {
        0 => format!("{:?}", store.stat(C, "o")),
        1 => format!("{:?}", store.omap_list(C, "o", &Query::all())),
        2 => format!("{:?}", store.extents(C, "o", 0..u64::MAX, 99)),
        3 => format!("{:?}", store.list(C, &Query::all())),
        _ => {
            let data = store.read(C, "o", 0, 41 * MIB).unwrap();
            let starts = data.chunks(MIB as usize).map(|part| &part[..part.len().min(8)]);
            format!("{} {:?}", data.len(), starts.collect::<Vec<_>>())
        }
    }
}

#[rstest]
fn a_read_gives_what_the_last_change_left(
    #[values(NO_CACHE, &[])] settings: Settings<'_>,
    #[values(false, true)] in_snapshot: bool,
) -> Result {
    let (rig, mut first) = (Rig::new(64 * MIB), txn());
    (0..40).for_each(|nth| _ = first.write("o", nth * MIB, noise(nth, BLOCK)));
    (0..1500).for_each(|nth| _ = first.omap_set("o", key(nth), "first"));
    let store = rig.start(&[]);
    store.commit(C, first.clone_object("o", "spare"))?;
    store.commit("other", txn().create_collection())?;
    store.unmount()?;

    let (reader, mut interruptions) = (std::thread::current().id(), 0);
    let kv = Arc::new(Interrupted { kv: rig.kv.clone(), reader, actions: Mutex::default() });
    for seed in 0..120 {
        let parts = Parts::new(rig.device.clone(), kv.clone());
        let store = Arc::new(Store::mount_on(parts, &options(settings))?);
        let snapshot = in_snapshot.then(|| store.snapshot(C)).transpose()?;
        let source = snapshot.as_ref().map_or(&*store as &dyn Readable, |it| it);
        // With a cache this would leave nothing to fetch.
        let before = (in_snapshot && !settings.is_empty()).then(|| read(source, seed));
        for nth in 0..3 {
            let store = store.clone();
            kv.actions.lock().push(Box::new(move || change(&store, seed * 3 + nth)));
        }
        let interrupted = read(source, seed);
        interruptions += 3 - std::mem::take(&mut *kv.actions.lock()).len();
        assert!(interrupted == read(source, seed), "seed {seed}");
        assert!(before.is_none_or(|before| before == interrupted), "seed {seed}");
    }
    assert!(interruptions >= 120, "only {interruptions} reads were interrupted");
    assert_clean(&mut rig.mount(&[]));
    Ok(())
}

#[test]
fn a_read_ends_although_every_fetch_is_overtaken() -> Result {
    let rig = Rig::new(16 * MIB);
    rig.start(&[]).commit(C, txn().write("o", 0, "stays").touch("moves"))?;
    let reader = std::thread::current().id();
    let kv = Arc::new(Interrupted { kv: rig.kv.clone(), reader, actions: Mutex::default() });
    let store =
        Arc::new(Store::mount_on(Parts::new(rig.device.clone(), kv.clone()), &options(NO_CACHE))?);
    store.commit("other", txn().create_collection())?;
    // A thirteenth would wait for the reader's lock.
    for _ in 0..12 {
        let store = store.clone();
        kv.actions.lock().push(Box::new(move || {
            store.commit("other", txn().rename_from(C, "moves", "moves")).unwrap();
            store.commit(C, txn().rename_from("other", "moves", "moves")).unwrap();
        }));
    }
    let misses = counter(&store, "row_cache_misses");
    assert_eq!(store.read(C, "o", 0, 9)?, "stays");
    assert!(kv.actions.lock().is_empty() && counter(&store, "row_cache_misses") > misses + 12);
    Ok(())
}

#[test]
fn a_snapshot_lists_past_more_new_rows_than_a_reader_keeps() -> Result {
    let store = Rig::new(16 * MIB).start(&[]);
    store.commit(C, txn().touch("o").omap_set("o", "z", "old"))?;
    let snapshot = store.snapshot(C)?;
    for nth in 0..40 {
        store.commit(C, txn().omap_set("o", key(nth), noise(nth, MIB)))?;
    }
    settle(&store);
    assert_eq!(snapshot.omap_list("o", &Query::all())?.items, [(b"z".to_vec(), "old".into())]);
    Ok(())
}
