//! `repeat.toml`: the experiment as it was run, and what else decides its results.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::process::Command;
use std::{env, io};

use anyhow::{Context, Result};
use bluestore_cost::describe_machine;
use toml::{Table, Value};
use twox_hash::XxHash3_64;

use crate::experiment::Experiment;
use crate::settings::Usage;

/// A trace can have hundreds of gigabytes, of which a run reads only the start.
const HASHED_BYTES: u64 = 64 << 20;

/// Returns the input files that differ from those in the record that `experiment` came with.
pub(crate) fn write(experiment: &Experiment, usage: &Usage, folder: &Path) -> Result<Vec<String>> {
    let (mut inputs, mut changed) = (Table::new(), Vec::new());
    for path in &usage.files {
        let name = path.display().to_string();
        let now = Value::from(identify(path).with_context(|| format!("cannot read {name}"))?);
        if experiment.record.get("inputs").and_then(|it| it.get(&name)).is_some_and(|it| *it != now)
        {
            changed.push(name.clone());
        }
        inputs.insert(name, now);
    }

    let words: Vec<_> = env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let commit = text_of("git describe --always --abbrev=40 --exclude=* --dirty");
    let known = [
        ("command", Some(words.into())),
        ("folder", env::current_dir().ok().map(|it| it.display().to_string().into())),
        ("version", Some(env!("CARGO_PKG_VERSION").into())),
        ("commit", commit.map(Value::from)),
        ("rustc", text_of("rustc --version").map(Value::from)),
        ("machine", Some(describe_machine().into())),
        ("kernel", Some(kernel.trim().into())),
        ("inputs", Some(inputs.into())),
        ("defaults", Some(usage.defaults.clone().into())),
    ];
    let mut copy = experiment.clone();
    copy.record = known.into_iter().filter_map(|(name, it)| Some((name.into(), it?))).collect();

    let patch = output_of("git diff --no-ext-diff --no-color HEAD").unwrap_or_default();
    for (name, bytes) in [("repeat.toml", copy.to_toml()?.into_bytes()), ("changes.patch", patch)] {
        let path = folder.join(name);
        fs::write(&path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(changed)
}

fn identify(path: &Path) -> io::Result<String> {
    let (file, mut start) = (File::open(path)?, Vec::new());
    let len = file.metadata()?.len();
    file.take(HASHED_BYTES).read_to_end(&mut start)?;
    Ok(format!("{len} bytes, XXH3 of the first 64 MiB {:016x}", XxHash3_64::oneshot(&start)))
}

/// `None` if the program is missing or fails, as git does outside a checkout.
fn output_of(line: &str) -> Option<Vec<u8>> {
    let mut words = line.split(' ');
    let output = Command::new(words.next()?).args(words).output().ok()?;
    output.status.success().then_some(output.stdout)
}

fn text_of(line: &str) -> Option<String> {
    output_of(line).map(|bytes| String::from_utf8_lossy(&bytes).trim().to_owned())
}
