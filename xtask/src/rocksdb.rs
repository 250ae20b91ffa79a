//! Builds `librocksdb.a` once per machine.
//!
//! The rocksdb crate compiles some 350 files one by one, again for each profile and checkout, and
//! spends most of that time parsing the same headers. Compiled as a few unity files, the same
//! sources take a fifth of the time.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result};
use serde::Deserialize;

use crate::shell::{cargo, output, run, step, workspace_root};

const UNITY_FILES: usize = 8;

/// What one compiler may need, in KiB.
const MEMORY_PER_JOB: usize = 2 << 20;

/// The flags and Linux defines of librocksdb-sys's own build script, without compression.
const FLAGS: &str = "-O2 -std=c++20 -fPIC -w -ffunction-sections -fdata-sections -include cstdint \
    -DNDEBUG -DHAVE_ALIGNED_NEW -DHAVE_UINT128_EXTENSION -DOS_LINUX -DROCKSDB_PLATFORM_POSIX \
    -DROCKSDB_LIB_IO_POSIX -DROCKSDB_SCHED_GETCPU_PRESENT -DROCKSDB_AUXV_GETAUXVAL_PRESENT \
    -DROCKSDB_FALLOCATE_PRESENT -DROCKSDB_RANGESYNC_PRESENT \
    -I. -Irocksdb -Irocksdb/include -Irocksdb/third-party/gtest-1.8.1/fused-src";

/// Without these, RocksDB computes its CRCs in software.
const CPU_FLAGS: &str = if cfg!(target_arch = "x86_64") { "-msse4.2 -mpclmul" } else { "" };

#[derive(Deserialize)]
struct Metadata {
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    name: String,
    version: String,
    manifest_path: PathBuf,
}

/// Builds the library unless the cache has it, and points cargo at it.
pub(crate) fn ensure() -> Result<()> {
    let package = sys_package()?;
    let mut flags = DefaultHasher::new();
    (FLAGS, CPU_FLAGS, std::env::consts::ARCH).hash(&mut flags);
    let dir = cache_dir()?.join(format!("rocksdb-{}-{:016x}", package.version, flags.finish()));
    fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;

    // Two checkouts may get here at once.
    let lock = File::create(dir.join("lock"))?;
    if lock.try_lock().is_err() {
        step("Waiting for another build of RocksDB");
        lock.lock()?;
    }
    if !dir.join("librocksdb.a").exists() {
        build(package.manifest_path.parent().context("a manifest has a folder")?, &dir)?;
    }
    point_cargo_at(&dir)
}

fn sys_package() -> Result<Package> {
    let json = output(&mut cargo(&["metadata", "--format-version=1"]))?;
    let metadata: Metadata = serde_json::from_str(&json)?;
    let package = metadata.packages.into_iter().find(|package| package.name == "librocksdb-sys");
    package.context("the workspace does not depend on librocksdb-sys")
}

fn cache_dir() -> Result<PathBuf> {
    let configured = std::env::var_os("XDG_CACHE_HOME").filter(|dir| !dir.is_empty());
    let base = configured.map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".cache")));
    Ok(base.context("set HOME or XDG_CACHE_HOME: RocksDB is built there")?.join("bluestore"))
}

fn build(sources: &Path, dir: &Path) -> Result<()> {
    step(&format!("Compiling RocksDB into {} (once; 6 minutes on two cores)", dir.display()));
    let started = Instant::now();
    let units = write_unity_files(sources, dir)?;
    let queue = Mutex::new(units.iter().enumerate());
    let next = || queue.lock().expect("taking from the queue does not panic").next();
    let work = || -> Result<()> {
        while let Some((index, unit)) = next() {
            compile(sources, unit)?;
            eprintln!(
                "    part {} of {} done at {:.0?}",
                index + 1,
                units.len(),
                started.elapsed()
            );
        }
        Ok(())
    };
    thread::scope(|scope| {
        let workers: Vec<_> = (0..jobs()).map(|_| scope.spawn(work)).collect();
        workers.into_iter().try_for_each(|worker| worker.join().expect("a worker panicked"))
    })?;

    // The archive gets its name last, so an interrupted build never passes for a finished one.
    let partial = dir.join("partial.a");
    let objects: Vec<_> = units.iter().map(|unit| unit.with_extension("o")).collect();
    run(Command::new("ar").arg("crs").arg(&partial).args(&objects))?;
    fs::rename(&partial, dir.join("librocksdb.a"))?;
    Ok(objects.iter().chain(&units).try_for_each(fs::remove_file)?)
}

fn write_unity_files(sources: &Path, dir: &Path) -> Result<Vec<PathBuf>> {
    let list = fs::read_to_string(sources.join("rocksdb_lib_sources.txt"))?;
    let includes: Vec<String> = list
        .split_whitespace()
        .map(|file| match file {
            // RocksDB generates this one; the crate ships it ready-made.
            "util/build_version.cc" => "#include \"build_version.cc\"\n".to_owned(),
            _ => format!("#include \"rocksdb/{file}\"\n"),
        })
        .collect();
    let parts = includes.chunks(includes.len().div_ceil(UNITY_FILES)).enumerate();
    parts
        .map(|(index, part)| {
            let unit = dir.join(format!("unity{index}.cc"));
            fs::write(&unit, part.concat())?;
            Ok(unit)
        })
        .collect()
}

fn compile(sources: &Path, unit: &Path) -> Result<()> {
    let mut compiler = Command::new(std::env::var_os("CXX").unwrap_or_else(|| "g++".into()));
    compiler.args(FLAGS.split_whitespace()).args(CPU_FLAGS.split_whitespace());
    run(compiler.current_dir(sources).arg("-c").arg(unit).arg("-o").arg(unit.with_extension("o")))
}

/// One compiler per core, as far as memory allows.
fn jobs() -> usize {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let available = fs::read_to_string("/proc/meminfo").ok().and_then(|text| {
        text.split_once("MemAvailable:")?.1.split_whitespace().next()?.parse::<usize>().ok()
    });
    available.map_or(cores, |kib| (kib / MEMORY_PER_JOB).clamp(1, cores))
}

fn point_cargo_at(dir: &Path) -> Result<()> {
    // A JSON string is also a TOML string.
    let dir = serde_json::to_string(dir)?;
    let config = format!("[env]\nROCKSDB_LIB_DIR = {dir}\nROCKSDB_STATIC = \"1\"\n");
    let path = workspace_root().join(".cargo/local.toml");
    if fs::read_to_string(&path).ok().as_ref() != Some(&config) {
        fs::write(&path, config).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
