//! A cluster answers random transactions and reads as one store does.

use bluestore::{Condition, Query, Transaction};
use fastrand::Rng;

use crate::rig::*;

/// One is a prefix of the other, and they lie around the slash in byte order.
const COLLECTIONS: [&str; 3] = [C, "c.", "c0"];
const NAMES: [&str; 5] = ["", "a", "a/b", "b", "\u{ff}"];

fn add_operation(rng: &mut Rng, collection: &str, transaction: &mut Transaction) {
    let [name, other, key] = [(); 3].map(|()| rng.choice(NAMES).unwrap());
    let [offset, len, to] = [(); 3].map(|()| rng.u64(..10) * rng.choice([1, 1000, 4096]).unwrap());
    let value = noise(rng.u64(..3), 3);
    match rng.u8(..22) {
        0 => transaction.create(name),
        1 => transaction.remove(name),
        2 => transaction.zero(name, offset, len),
        3 => transaction.truncate(name, len),
        4 => transaction.rename(name, other),
        5 => transaction.clone_object(name, other),
        6 => transaction.clone_range(name, offset, len, other, to),
        7 => transaction.clone_object_from(collection, name, other),
        8 => transaction.attr_set(name, key, value),
        9 => transaction.attr_remove(name, key),
        10 => transaction.attr_clear(name),
        11 | 12 => transaction.omap_set(name, key, value),
        13 => transaction.omap_remove_range(name, key, other),
        14 => transaction.omap_set_header(name, value),
        15 => transaction.omap_clear(name),
        16 => transaction.require(name, Condition::omap(key, rng.bool().then_some(value))),
        17 => transaction
            .require(name, if rng.bool() { Condition::Exists } else { Condition::Absent }),
        _ => transaction.write(name, offset, noise(rng.u64(..), len)),
    };
}

#[test]
fn a_cluster_is_one_store() -> Result {
    let (rig, mut rng) = (Rig::new(), Rng::with_seed(1));
    let (client, store) = (&rig.client, Machine::new(64 * MIB).mount());
    store.commit(C, txn().create_collection())?;
    macro_rules! same {
        ($call:ident($($argument:expr),*)) => {{
            let (ours, theirs) = (client.$call($($argument),*), store.$call($($argument),*));
            let cause = theirs.as_ref().err().map(|error| error.kind().to_string());
            match (&ours, cause) {
                (Err(error), Some(cause)) => assert!(error.to_string().ends_with(&cause), "{error}; {cause}"),
                _ => assert_eq!(ours.as_ref().ok(), theirs.as_ref().ok(), "{}", stringify!($call)),
            }
            ours.ok()
        }};
    }

    let mut accepted = 0;
    for _ in 0..600 {
        let (collection, mut change) = (rng.choice(COLLECTIONS).unwrap(), txn());
        match rng.u8(..20) {
            0 => _ = change.create_collection(),
            1 => _ = change.remove_collection(),
            _ => (0..rng.u8(..4)).for_each(|_| add_operation(&mut rng, collection, &mut change)),
        }
        accepted += usize::from(same!(commit(collection, &change)).is_some());

        let [name, key, end] = [(); 3].map(|()| rng.choice(NAMES).unwrap());
        let query = rng
            .choice([
                Query::all(),
                Query::all().starting_at(key).limit(1),
                Query::all().before(end),
            ])
            .unwrap();
        same!(list(collection, &query));
        let sizes = |stat: bluestore::Stat| (stat.size, stat.stored);
        let (ours, theirs) = (client.stat(collection, name), store.stat(collection, name));
        assert_eq!(ours.ok().map(sizes), theirs.ok().map(sizes));
        same!(read(collection, name, 0, u64::MAX));
        match rng.u8(..4) {
            0 => drop((same!(collections()), same!(exists(collection, name)))),
            1 => drop((
                same!(attr_get(collection, name, key)),
                same!(attr_list(collection, name, &Query::all())),
            )),
            2 => drop((
                same!(omap_get(collection, name, key)),
                same!(omap_list(collection, name, &query)),
            )),
            _ => drop((
                same!(omap_get_header(collection, name)),
                same!(extents(collection, name, 1..MIB, 2)),
            )),
        }
    }
    assert!((200..500).contains(&accepted), "{accepted}");
    rig.finish();
    Ok(())
}
