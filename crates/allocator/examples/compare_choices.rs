//! Gives each allocator the same free space and the same requests, and prints what it chooses.
//!
//! `cargo run -p bluestore-allocator --example compare_choices`

use bluestore_allocator::{AllocatorKind, Geometry, Request, Result};

const KIB: u64 = 1024;

fn main() -> Result<()> {
    let geometry = Geometry::new(16 * 1024 * KIB, 4 * KIB)?;
    let free_kib = [0..400, 500..528, 600..624, 700..708, 1000..1200];
    println!("free, in KiB: {free_kib:?}");

    for kind in AllocatorKind::ALL {
        let mut allocator = kind.build(geometry);
        for extent in &free_kib {
            allocator.release(extent.start * KIB..extent.end * KIB)?;
        }
        println!("\n{kind}");
        for kib in [24, 8, 500, 500] {
            match allocator.allocate(Request::new(kib * KIB)) {
                Ok(extents) => {
                    let in_kib: Vec<_> =
                        extents.iter().map(|e| e.start / KIB..e.end / KIB).collect();
                    println!("  {kib:3} KiB: {in_kib:?}");
                }
                Err(error) => println!("  {kib:3} KiB: {error}"),
            }
        }
        println!("  fragmentation {:.3}", allocator.fragmentation());
    }
    Ok(())
}
