//! A bug, and the copy of the code that has the bugs planted in it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

/// The variable that names the bug to switch on.
pub(super) const SWITCH: &str = "PLANTED_BUG";

pub(super) struct Bug {
    pub(super) name: &'static str,
    /// Under `crates`.
    pub(super) file: &'static str,
    /// An expression that the file has exactly once. Brackets mark it, if it takes context to tell.
    pub(super) right: &'static str,
    /// What stands in for it.
    pub(super) wrong: &'static str,
    pub(super) judge: Judge,
}

/// What must notice.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Judge {
    /// The power-loss harness, with its threads in seeded orders.
    Harness,
    /// The tests of one test program whose names contain `filter`.
    Tests { program: &'static str, filter: &'static str },
}

/// The text of each file that gets a bug, by its path from the top of the checkout.
pub(super) fn planted_files(root: &Path, bugs: &[Bug]) -> Result<BTreeMap<PathBuf, String>> {
    let mut files = BTreeMap::new();
    for bug in bugs {
        let path = Path::new("crates").join(bug.file);
        let text = match files.remove(&path) {
            Some(text) => text,
            None => fs::read_to_string(root.join(&path)).context(bug.file)?,
        };
        let text = plant(&text, bug)?;
        syn::parse_file(&text)
            .with_context(|| format!("the bug `{}` is no expression", bug.name))?;
        files.insert(path, text);
    }
    Ok(files)
}

fn plant(text: &str, Bug { name, file, right, wrong, .. }: &Bug) -> Result<String> {
    let (before, rest) = right.split_once('«').unwrap_or(("", right));
    let (right, after) = rest.split_once('»').unwrap_or((rest, ""));
    let place = [before, right, after].concat();
    let found = text.matches(&place).count();
    ensure!(
        found == 1,
        "the bug `{name}` needs `{place}` once in {file}, which has it {found} times"
    );
    let is_on = format!("|| std::env::var_os({SWITCH:?}).is_some_and(|bug| bug == {name:?})");
    let switch =
        format!("static ON: std::sync::LazyLock<bool> = std::sync::LazyLock::new({is_on});");
    let both = format!("({{ {switch} if *ON {{ {wrong} }} else {{ {right} }} }})");
    let allowance = "#![allow(unused_parens)]\n";
    let text = text.replace(&place, &[before, &both, after].concat());
    Ok([allowance, text.trim_start_matches(allowance)].concat())
}

/// A file that is right already is left alone, so that cargo need not build it again.
pub(super) fn make_copy(root: &Path, copy: &Path, bugs: &[Bug]) -> Result<()> {
    let mut planted = planted_files(root, bugs)?;
    // The copy shares the target folder. Under the same version, cargo would take what is built from
    // it for the real thing.
    let manifest = fs::read_to_string(root.join("Cargo.toml"))?;
    let version = manifest.lines().find(|line| line.starts_with("version = "));
    let version = version.context("the workspace has no version")?;
    let other = format!("{}+mutants\"", version.trim_end_matches('"'));
    planted.insert("Cargo.toml".into(), manifest.replacen(version, &other, 1));
    let mut left =
        ["Cargo.toml", "Cargo.lock", "README.md", "benches", "crates", "examples", "fuzz", "xtask"]
            .map(PathBuf::from)
            .to_vec();
    while let Some(path) = left.pop() {
        let (from, to) = (root.join(&path), copy.join(&path));
        if from.is_dir() {
            for entry in fs::read_dir(from)? {
                left.push(path.join(entry?.file_name()));
            }
            continue;
        }
        let bytes = planted.remove(&path).map_or_else(|| fs::read(from), |text| Ok(text.into()))?;
        if fs::read(&to).ok().as_ref() != Some(&bytes) {
            fs::create_dir_all(to.parent().context("a file has a folder")?)?;
            fs::write(to, bytes)?;
        }
    }
    Ok(())
}
