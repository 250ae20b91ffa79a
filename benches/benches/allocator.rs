//! One allocation and one release, as an overwrite in the store makes them.

use std::ops::Range;

use bluestore_allocator::{Allocator, AllocatorKind, Geometry, Request};
use criterion::{BenchmarkId, Criterion};
use fastrand::Rng;

const DEVICE: u64 = 4 << 30;

/// Objects of one size, which are overwritten at random.
struct Workload {
    allocator: Box<dyn Allocator>,
    request: Request,
    objects: Vec<Vec<Range<u64>>>,
    rng: Rng,
}

impl Workload {
    /// Fills the device to `percent`, then overwrites as much as the device holds.
    fn aged(kind: AllocatorKind, length: u64, percent: u64) -> Self {
        let mut allocator = kind.build(Geometry::new(DEVICE, 4096).unwrap());
        allocator.release(0..DEVICE).unwrap();
        let request = Request::new(length);
        let objects = (0..DEVICE / length * percent / 100)
            .map(|_| allocator.allocate(request).unwrap())
            .collect();
        let mut workload = Self { allocator, request, objects, rng: Rng::with_seed(1) };
        (0..DEVICE / length).for_each(|_| workload.overwrite());
        workload
    }

    fn overwrite(&mut self) {
        let new = self.allocator.allocate(self.request).unwrap();
        let index = self.rng.usize(..self.objects.len());
        for old in std::mem::replace(&mut self.objects[index], new) {
            self.allocator.release(old).unwrap();
        }
    }
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for (name, length) in [("4k", 4 << 10), ("1m", 1 << 20)] {
        let mut group = criterion.benchmark_group(format!("allocator/overwrite-{name}"));
        for percent in [5, 80] {
            for &kind in AllocatorKind::ALL {
                // Made on first use, so that a benchmark which is filtered out costs nothing.
                let mut workload = None;
                group.bench_function(
                    BenchmarkId::new(kind.to_string(), format!("{percent}%-full")),
                    |bencher| {
                        let workload =
                            workload.get_or_insert_with(|| Workload::aged(kind, length, percent));
                        bencher.iter(|| workload.overwrite());
                    },
                );
            }
        }
    }
    criterion.final_summary();
}
