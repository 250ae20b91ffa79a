//! The `bluestore` command.

#![forbid(unsafe_code)]

use bluestore_cost::Counting;
use mimalloc::MiMalloc;

/// A transaction is allocated on one thread and freed on another, which glibc's malloc does slowly.
/// The count is for `bench`.
#[global_allocator]
static ALLOCATOR: Counting<MiMalloc> = Counting(MiMalloc);

fn main() -> std::process::ExitCode {
    bluestore_cli::main()
}
