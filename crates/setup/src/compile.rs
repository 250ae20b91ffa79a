//! Compiles RocksDB into the cache.
//!
//! The rocksdb crate compiles some 350 files one by one, again for each profile and checkout, and
//! spends most of that time parsing the same headers. Compiled as a few *unity files*, which each
//! include many, the same sources take a fifth of the time.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result};

use crate::sources::{Sources, cache_dir, run};

const ARCHIVE: &str = "librocksdb.a";

/// For the files that are optimized. Each has about the same number of bytes.
const UNITY_FILES: u64 = 6;

/// The store runs nothing in these, so they are not worth optimizing.
const UNUSED: [&str; 8] = [
    "db/external_sst_file_ingestion_job.cc",
    "env/mock_env.cc",
    "table/cuckoo/",
    "table/plain/",
    "test_util/",
    "tools/",
    "trace_replay/",
    "utilities/",
];

/// What one compiler may need, in KiB.
const MEMORY_PER_JOB: usize = 2 << 20;

/// The flags and Linux defines of librocksdb-sys's own build script, without compression.
const FLAGS: &str = "-std=c++20 -fPIC -w -ffunction-sections -fdata-sections -include cstdint \
    -DNDEBUG -DHAVE_ALIGNED_NEW -DHAVE_UINT128_EXTENSION -DOS_LINUX -DROCKSDB_PLATFORM_POSIX \
    -DROCKSDB_LIB_IO_POSIX -DROCKSDB_SCHED_GETCPU_PRESENT -DROCKSDB_AUXV_GETAUXVAL_PRESENT \
    -DROCKSDB_FALLOCATE_PRESENT -DROCKSDB_RANGESYNC_PRESENT \
    -I. -Irocksdb -Irocksdb/include -Irocksdb/third-party/gtest-1.8.1/fused-src";

/// Without these, RocksDB computes its CRCs in software.
const CPU_FLAGS: &str = if cfg!(target_arch = "x86_64") { "-msse4.2 -mpclmul" } else { "" };

/// How hard the compiler works.
#[derive(Clone, Copy, Debug, Hash)]
pub enum Optimization {
    /// `-O2`.
    Full,
    /// `-O1`.
    Quick,
}

/// A unity file.
struct Unit {
    includes: String,
    optimization: &'static str,
}

/// `librocksdb.a` for one version of the sources. It may not be built yet.
#[derive(Debug)]
pub struct Library {
    sources: Sources,
    optimization: Optimization,
    dir: PathBuf,
}

impl Library {
    /// Finds its place in the cache. One that is fully optimized serves for a quick one too.
    pub fn in_cache(sources: Sources, optimization: Optimization) -> Result<Self> {
        let cache = cache_dir()?;
        let dir_for = |optimization: Optimization| {
            let mut recipe = DefaultHasher::new();
            (FLAGS, CPU_FLAGS, UNUSED, optimization, std::env::consts::ARCH).hash(&mut recipe);
            cache.join(format!("rocksdb-{}-{:016x}", sources.version, recipe.finish()))
        };
        let has_full = dir_for(Optimization::Full).join(ARCHIVE).exists();
        let optimization = if has_full { Optimization::Full } else { optimization };
        let dir = dir_for(optimization);
        Ok(Self { sources, optimization, dir })
    }

    /// The variables that make `librocksdb-sys` link it instead of building its own.
    pub fn environment(&self) -> [(&'static str, &OsStr); 2] {
        [("ROCKSDB_LIB_DIR", self.dir.as_os_str()), ("ROCKSDB_STATIC", "1".as_ref())]
    }

    /// Compiles it, unless the cache has it.
    pub fn build(&self) -> Result<()> {
        let Self { sources, optimization, dir } = self;
        fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
        // Two checkouts may get here at once.
        let lock = File::create(dir.join("lock"))?;
        if lock.try_lock().is_err() {
            eprintln!("==> Waiting for another build of RocksDB");
            lock.lock()?;
        }
        if !dir.join(ARCHIVE).exists() {
            eprintln!("==> Compiling RocksDB into {} (once; some minutes)", dir.display());
            build(&sources.dir, &units(&sources.dir, *optimization)?, dir)?;
        }
        Ok(())
    }
}

/// The optimized ones come first.
fn units(sources: &Path, optimization: Optimization) -> Result<Vec<Unit>> {
    let list = fs::read_to_string(sources.join("rocksdb_lib_sources.txt"))?;
    let (unused, used): (Vec<_>, Vec<_>) =
        list.split_whitespace().partition(|file| UNUSED.iter().any(|it| file.starts_with(it)));
    let level = match optimization {
        Optimization::Full => "-O2",
        Optimization::Quick => "-O1",
    };
    let mut units = Vec::new();
    for (files, count, optimization) in [(used, UNITY_FILES, level), (unused, 2, "-O0")] {
        let paths = files.into_iter().map(|file| match file {
            // RocksDB generates this one; the crate ships it ready-made.
            "util/build_version.cc" => "build_version.cc".to_owned(),
            _ => format!("rocksdb/{file}"),
        });
        let sized = paths.map(|path| Ok((sources.join(&path).metadata()?.len(), path)));
        let sized: Vec<(u64, String)> = sized.collect::<Result<_>>()?;
        let share = sized.iter().map(|(size, _)| size).sum::<u64>().div_ceil(count);
        let (mut texts, mut before) = (vec![String::new(); count as usize], 0);
        for (size, path) in sized {
            texts[(before / share) as usize] += &format!("#include \"{path}\"\n");
            before += size;
        }
        units.extend(texts.into_iter().map(|includes| Unit { includes, optimization }));
    }
    Ok(units)
}

fn build(sources: &Path, units: &[Unit], dir: &Path) -> Result<()> {
    let objects: Vec<_> =
        (0..units.len()).map(|index| dir.join(format!("unity{index}.o"))).collect();
    let (queue, started) = (Mutex::new(units.iter().zip(&objects).enumerate()), Instant::now());
    let next = || queue.lock().expect("taking from the queue does not panic").next();
    let work = || -> Result<()> {
        while let Some((index, (unit, object))) = next() {
            compile(sources, unit, object)?;
            eprintln!(
                "    RocksDB: part {} of {} done at {:.0?}",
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

    // A linker keeps the first copy of an inline function that it meets, and takes the members of
    // an archive in any order. Joined in our order, they keep the optimized copy.
    let [joined, partial] = ["rocksdb.o", "partial.a"].map(|name| dir.join(name));
    run(Command::new("ld").arg("-r").args(&objects).arg("-o").arg(&joined))?;
    // The archive gets its name last, so an interrupted build never passes for a finished one.
    run(Command::new("ar").arg("crs").args([&partial, &joined]))?;
    fs::rename(&partial, dir.join(ARCHIVE))?;
    Ok(objects.iter().chain([&joined]).try_for_each(fs::remove_file)?)
}

fn compile(sources: &Path, unit: &Unit, object: &Path) -> Result<()> {
    let file = object.with_extension("cc");
    fs::write(&file, &unit.includes)?;
    let mut compiler = Command::new(std::env::var_os("CXX").unwrap_or_else(|| "g++".into()));
    compiler
        .args(FLAGS.split_whitespace().chain(CPU_FLAGS.split_whitespace()))
        .arg(unit.optimization);
    run(compiler.current_dir(sources).arg("-c").arg(&file).arg("-o").arg(object))?;
    Ok(fs::remove_file(file)?)
}

/// One compiler per core, as far as memory allows.
fn jobs() -> usize {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let available = fs::read_to_string("/proc/meminfo").ok().and_then(|text| {
        text.split_once("MemAvailable:")?.1.split_whitespace().next()?.parse::<usize>().ok()
    });
    available.map_or(cores, |kib| (kib / MEMORY_PER_JOB).clamp(1, cores))
}
