//! Callers who each wait for one call at a time.

use std::path::Path;
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use bluestore::{Bytes, Store, Transaction};
use bluestore_benches::verdict::median;
use bluestore_benches::{disk, interrupt};
use bluestore_replica::Client;

use crate::copies::Copies;

/// So many objects are there to be read, in each caller's collection.
pub(crate) const READABLE: u64 = 64;
const WARM_UP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Call {
    /// Commits a new object.
    Put,
    Read,
}

#[derive(Clone, Copy)]
pub(crate) struct Workload {
    pub(crate) name: &'static str,
    pub(crate) call: Call,
    pub(crate) size: usize,
    pub(crate) callers: usize,
    /// How many times as fast as Ceph three nodes should be.
    pub(crate) goal: f64,
}

pub(crate) const WORKLOADS: [Workload; 5] = [
    Workload { name: "put-4k", call: Call::Put, size: 4096, callers: 1, goal: 1.5 },
    Workload { name: "put-4k-x16", call: Call::Put, size: 4096, callers: 16, goal: 3.0 },
    Workload { name: "put-1m-x4", call: Call::Put, size: 1 << 20, callers: 4, goal: 1.3 },
    Workload { name: "read-4k", call: Call::Read, size: 4096, callers: 1, goal: 1.2 },
    Workload { name: "read-4k-x16", call: Call::Read, size: 4096, callers: 16, goal: 1.2 },
];

pub(crate) enum Target {
    /// A commit goes to all of them, and waits for most.
    Stores(Vec<Store>),
    Cluster(Box<Client>),
}

#[derive(Clone, Copy)]
pub(crate) struct Figure {
    pub(crate) per_second: f64,
    pub(crate) median_us: Option<f64>,
    /// Bytes written to the disk for each byte that was put.
    pub(crate) amplification: Option<f64>,
}

pub(crate) fn noise(len: usize) -> Bytes {
    std::iter::repeat_with(|| fastrand::u8(..)).take(len).collect()
}

/// One caller's way to a target.
enum Line<'a> {
    Store(&'a Store),
    Copies(Copies),
    Cluster(&'a Client),
}

impl Line<'_> {
    fn call(&self, call: Call, collection: &str, data: &Bytes) -> Result<()> {
        match call {
            Call::Put => self.put(collection, data),
            Call::Read => self.read(collection, data),
        }
    }

    fn put(&self, collection: &str, data: &Bytes) -> Result<()> {
        let mut put = Transaction::new();
        put.write(fastrand::u64(..).to_be_bytes(), 0, data.clone());
        match self {
            Self::Store(store) => Ok(store.commit(collection, &put)?),
            Self::Copies(copies) => copies.commit(put),
            Self::Cluster(client) => Ok(client.commit(collection, &put)?),
        }
    }

    fn read(&self, collection: &str, data: &Bytes) -> Result<()> {
        let (name, len) = (fastrand::u64(..READABLE).to_string(), data.len() as u64);
        let read = match self {
            Self::Store(store) => store.read(collection, name, 0, len)?,
            Self::Copies(_) => bail!("reading one of several stores is reading one"),
            Self::Cluster(client) => client.read(collection, name, 0, len)?,
        };
        ensure!(read == data, "a read has given other bytes");
        Ok(())
    }
}

impl Target {
    fn prepare(&self, collection: &str, transaction: &Transaction) -> Result<()> {
        match self {
            Self::Stores(stores) => {
                Ok(stores.iter().try_for_each(|store| store.commit(collection, transaction))?)
            }
            Self::Cluster(client) => Ok(client.commit(collection, transaction)?),
        }
    }

    fn line<'a>(&'a self, scope: &'a Scope<'a, '_>, collection: &'a str) -> Line<'a> {
        match self {
            Self::Stores(stores) if let [store] = &stores[..] => Line::Store(store),
            Self::Stores(stores) => Line::Copies(Copies::start(scope, stores, collection)),
            Self::Cluster(client) => Line::Cluster(client),
        }
    }

    /// `folder` is where the stores are.
    pub(crate) fn measure(
        &self,
        workload: Workload,
        time: Duration,
        folder: &Path,
    ) -> Result<Figure> {
        let (data, mut first) = (noise(workload.size), Transaction::new());
        first.create_collection();
        if workload.call == Call::Read {
            (0..READABLE).for_each(|nth| _ = first.write(nth.to_string(), 0, data.clone()));
        }
        (0..workload.callers).try_for_each(|nth| self.prepare(&nth.to_string(), &first))?;
        self.drive(workload, &data, WARM_UP)?;

        let written = || disk::settle(folder).map(|()| disk::bytes_written(folder));
        let (before, started) = (written()?, Instant::now());
        let latencies = self.drive(workload, &data, time)?;
        let (calls, elapsed) = (latencies.len() as f64, started.elapsed());
        let bytes = written()?.zip(before).filter(|_| workload.call == Call::Put);
        Ok(Figure {
            per_second: calls / elapsed.as_secs_f64(),
            median_us: median(latencies),
            amplification: bytes
                .map(|(after, before)| (after - before) as f64 / calls / data.len() as f64),
        })
    }

    /// Each call's latency, in microseconds.
    fn drive(&self, workload: Workload, data: &Bytes, time: Duration) -> Result<Vec<f64>> {
        let end = Instant::now() + time;
        let caller = |line: Line<'_>, collection: &str| {
            let mut latencies = Vec::new();
            while let started = Instant::now()
                && started < end
            {
                interrupt::check().and_then(|()| line.call(workload.call, collection, data))?;
                latencies.push(started.elapsed().as_secs_f64() * 1e6);
            }
            anyhow::Ok(latencies)
        };
        let collections: Vec<_> = (0..workload.callers).map(|nth| nth.to_string()).collect();
        thread::scope(|scope| {
            let callers: Vec<_> = (collections.iter())
                .map(|name| scope.spawn(move || caller(self.line(scope, name), name)))
                .collect();
            let all =
                callers.into_iter().map(|caller| caller.join().expect("a failure is an error"));
            Ok(all.collect::<Result<Vec<_>>>()?.concat())
        })
    }
}
