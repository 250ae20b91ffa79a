//! Debian unstable's Ceph, unpacked into the cache with all that it depends on.
//!
//! Nothing is installed. The programs run under that tree's own dynamic loader, so they use none of
//! this machine's libraries, and need neither root nor a mount.

use std::env::{self, consts::ARCH};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::process::{Process, command};

const PATIENCE: Duration = Duration::from_secs(3600);

/// Read after the machine's own settings, so its proxy, keys and credentials still apply.
const APT_SETTINGS: &str = r#"
#clear APT::Update;
#clear APT::Default-Release;
APT::Install-Recommends "false";
Dir::Cache::pkgcache "";
Dir::Cache::srcpkgcache "";
"#;

/// All of these move to a scratch folder, so that apt sees a machine with nothing installed.
const APT_FILES: [&str; 4] =
    ["Etc::SourceList", "Etc::Preferences", "State::status", "State::extended_states"];
const APT_FOLDERS: [&str; 4] =
    ["Etc::SourceParts", "Etc::PreferencesParts", "State::Lists", "Cache::Archives"];

pub(crate) struct Packages {
    programs: PathBuf,
    pub(crate) libraries: PathBuf,
    loader: PathBuf,
}

impl Packages {
    /// Fetches them, unless the cache has them.
    pub(crate) fn in_cache() -> Result<Self> {
        let configured = env::var_os("XDG_CACHE_HOME").filter(|dir| !dir.is_empty());
        let base = configured.map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cache")));
        let cache = std::path::absolute(base.context("set HOME or XDG_CACHE_HOME")?)?;
        let tree = cache.join(format!("bluestore/ceph-{ARCH}"));
        if !tree.exists() {
            eprintln!("Fetching Debian unstable's Ceph, about 500 MB when unpacked");
            fetch(&tree).context("cannot fetch Ceph; --no-ceph leaves it out")?;
        }
        eprintln!("Using the Ceph in {}; remove that to get the newest", tree.display());

        let libraries = tree.join(format!("usr/lib/{ARCH}-linux-gnu"));
        let is_loader = |path: &PathBuf| {
            path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"ld-linux"))
        };
        let loader = list(&libraries)?.into_iter().find(is_loader);
        let loader = loader.with_context(|| format!("no loader in {}", libraries.display()))?;
        Ok(Self { programs: tree.join("usr/bin"), libraries, loader })
    }

    pub(crate) fn command(&self, program: &str) -> Result<Command> {
        let search = env::join_paths([&self.libraries, &self.libraries.join("ceph")])?;
        let mut command = command(&self.loader);
        command.args(["--inhibit-cache", "--library-path"]).arg(search);
        // That one is a script, whose first line names this machine's Python.
        if program == "ceph" {
            command.arg(self.programs.join("python3")).arg("-I");
        }
        command.arg(self.programs.join(program));
        Ok(command)
    }
}

/// `tree` appears only once it is whole.
fn fetch(tree: &Path) -> Result<()> {
    let cache = tree.parent().expect("the tree is in the cache");
    fs::create_dir_all(cache).with_context(|| format!("cannot create {}", cache.display()))?;
    let scratch = tempfile::Builder::new().prefix("ceph-partial-").tempdir_in(cache)?;
    let unpacked = scratch.path().join("tree");
    for package in download(scratch.path())? {
        run(command("dpkg-deb").arg("--extract").arg(package).arg(&unpacked))?;
    }
    match fs::rename(unpacked, tree) {
        // Another run got there first.
        Err(_) if tree.exists() => Ok(()),
        renamed => Ok(renamed?),
    }
}

/// Returns the packages' files.
fn download(scratch: &Path) -> Result<Vec<PathBuf>> {
    let query = ["indextargets", "--format", "$(REPO_URI)", "Label: Debian"];
    let mirrors = run(command("apt-get").args(query))?;
    let mirror = mirrors.lines().next().context("apt knows no Debian mirror; run `apt update`")?;

    let place = |key: &str| scratch.join(key.replace("::", "-"));
    APT_FILES.iter().try_for_each(|key| fs::write(place(key), ""))?;
    APT_FOLDERS.iter().try_for_each(|key| fs::create_dir_all(place(key).join("partial")))?;
    fs::write(place("Etc::SourceList"), format!("deb [target=Packages] {mirror} unstable main\n"))?;
    let settings = scratch.join("apt.conf");
    fs::write(&settings, APT_SETTINGS)?;

    for task in ["update --error-on=any", "install --download-only --yes ceph-osd ceph-mon"] {
        let mut apt = command("apt-get");
        apt.arg("--config-file").arg(&settings);
        for key in APT_FILES.iter().chain(&APT_FOLDERS) {
            apt.arg("--option").arg(format!("Dir::{key}={}", place(key).display()));
        }
        run(apt.args(task.split(' ')))?;
    }
    let mut files = list(&place("Cache::Archives"))?;
    files.retain(|file| file.extension().is_some_and(|it| it == "deb"));
    Ok(files)
}

fn run(command: &mut Command) -> Result<String> {
    Process::start(command)?.finish(PATIENCE)
}

fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).with_context(|| format!("no {}", folder.display()))?;
    entries.map(|entry| Ok(entry?.path())).collect()
}
