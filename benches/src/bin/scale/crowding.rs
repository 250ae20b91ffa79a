//! Whether an operation costs more among many others: in one transaction, or in flight.

use std::time::{Duration, Instant};

use anyhow::Result;
use bluestore::{Bytes, Options, Store, Transaction};
use bluestore_benches::interrupt;
use bluestore_benches::verdict::median;

use crate::cost::{BLOCK, block};

const COLLECTION: &str = "crowding";
pub(crate) const COUNTS: [u64; 2] = [1000, 10_000];
const PASSES: usize = 3;
const SHARD: u64 = 256 << 10;

/// Adds the operations with a number. It is given a block of data.
type Add = for<'a> fn(&'a mut Transaction, u64, Bytes) -> &'a mut Transaction;

/// A kind of operation, and what must be there for it. The object "one" always is.
struct Kind {
    name: &'static str,
    prepare: Add,
    add: Add,
}

fn key(nth: u64) -> [u8; 8] {
    nth.to_be_bytes()
}

const NOTHING: Add = |txn, _, _| txn;
const OBJECT: Add = |txn, nth, data| txn.write(key(nth), 0, data);
const TAGGED: Add = |txn, nth, _| txn.touch(key(nth)).omap_set(key(nth), "key", "value");
const APPEND: Add = |txn, nth, data| txn.write("one", nth * BLOCK, data);
const SPREAD: Add = |txn, nth, data| txn.write("one", nth * SHARD, data);
const ATTRIBUTE: Add = |txn, nth, _| txn.attr_set("one", key(nth), "value");
const ENTRY: Add = |txn, nth, _| txn.omap_set("one", key(nth), "value");

const fn kind(name: &'static str, prepare: Add, add: Add) -> Kind {
    Kind { name, prepare, add }
}

const KINDS: [Kind; 17] = [
    kind("write a new object", NOTHING, OBJECT),
    kind("append", NOTHING, APPEND),
    kind("overwrite part of a block", APPEND, |txn, nth, _| txn.write("one", nth * BLOCK, "part")),
    kind("zero from the start", SPREAD, |txn, nth, _| txn.zero("one", 0, (nth + 1) * SHARD)),
    kind("append and truncate to 0", NOTHING, |txn, nth, data| {
        SPREAD(txn, nth, data).truncate("one", 0)
    }),
    kind("remove", OBJECT, |txn, nth, _| txn.remove(key(nth))),
    kind("remove, with an omap", TAGGED, |txn, nth, _| txn.remove(key(nth))),
    kind("rename", OBJECT, |txn, nth, _| txn.rename(key(nth), key(!nth))),
    kind("clone many objects", OBJECT, |txn, nth, _| txn.clone_object(key(nth), key(!nth))),
    kind("clone one object", OBJECT, |txn, nth, _| txn.clone_object(key(0), key(!nth))),
    kind("clone_range", APPEND, |txn, nth, _| {
        txn.clone_range("one", nth * BLOCK, BLOCK, "other", nth * BLOCK)
    }),
    kind("attr_set", NOTHING, ATTRIBUTE),
    kind("attr_remove", ATTRIBUTE, |txn, nth, _| txn.attr_remove("one", key(nth))),
    kind("omap_set", NOTHING, ENTRY),
    kind("omap_remove", ENTRY, |txn, nth, _| txn.omap_remove("one", key(nth))),
    kind("omap_remove_range from the start", ENTRY, |txn, nth, _| {
        txn.omap_remove_range("one", [], key(nth + 1))
    }),
    kind("omap_set and omap_clear", NOTHING, |txn, nth, data| {
        ENTRY(txn, nth, data).omap_clear("one")
    }),
];

/// How many times as much one operation costs at the larger count as at the smaller.
pub(crate) struct Crowding {
    pub(crate) kind: &'static str,
    pub(crate) in_one_transaction: f64,
    pub(crate) in_flight: f64,
}

#[derive(Clone, Copy)]
enum Among {
    OneTransaction,
    InFlight,
}

/// `options`, changed so that transactions stay in flight for as long as they can.
pub(crate) fn lazy(mut options: Options) -> Options {
    options.engine.max_delay = Duration::from_secs(60);
    (options.engine.throttle_bytes, options.engine.throttle_deferred_bytes) = (1 << 30, 1 << 30);
    options
}

pub(crate) fn measure(store: &Store) -> Result<Vec<Crowding>> {
    eprintln!("Measuring each operation among {} and among {}", COUNTS[0], COUNTS[1]);
    let mut collections = (0..).map(|nth| format!("{COLLECTION}-{nth}"));
    let mut growth = |kind: &Kind, among| {
        let mut pass = || {
            let [few, many] = COUNTS.map(|count| {
                seconds_each(
                    store,
                    &collections.next().expect("there is no end"),
                    kind,
                    among,
                    count,
                )
            });
            Ok(many? / few?)
        };
        let passes = (0..PASSES).map(|_| pass()).collect::<Result<Vec<_>>>()?;
        anyhow::Ok(median(passes).expect("there are passes"))
    };
    let each = |kind: &Kind| {
        let in_one_transaction = growth(kind, Among::OneTransaction)?;
        Ok(Crowding {
            kind: kind.name,
            in_one_transaction,
            in_flight: growth(kind, Among::InFlight)?,
        })
    };
    KINDS.iter().map(each).collect()
}

fn seconds_each(store: &Store, name: &str, kind: &Kind, among: Among, count: u64) -> Result<f64> {
    interrupt::check()?;
    let data = block();
    let transaction = |add: Add, numbers: std::ops::Range<u64>| {
        let mut txn = Transaction::new();
        numbers.for_each(|nth| _ = add(&mut txn, nth, data.clone()));
        txn
    };
    store.commit(name, Transaction::new().create_collection().touch("one"))?;
    store.commit(name, &transaction(kind.prepare, 0..count))?;
    store.drain()?;
    let timed = match among {
        Among::OneTransaction => vec![transaction(kind.add, 0..count)],
        Among::InFlight => (0..count).map(|nth| transaction(kind.add, nth..nth + 1)).collect(),
    };

    let start = Instant::now();
    timed.iter().try_for_each(|txn| store.submit(name, txn).map(drop))?;
    store.drain()?;
    let seconds = start.elapsed().as_secs_f64();

    let mut removal = Transaction::new();
    for object in bluestore::Query::all().items(|query| store.list(name, query)) {
        removal.remove(object?);
    }
    store.commit(name, removal.remove_collection())?;
    Ok(seconds / count as f64)
}
