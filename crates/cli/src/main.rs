//! The `bluestore` command.

#![forbid(unsafe_code)]

/// A transaction is allocated on one thread and freed on another, which glibc's malloc does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    bluestore_cli::main()
}
