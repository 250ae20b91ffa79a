//! Root uses a store that belongs to someone else.
//!
//! User ids and the umask belong to a whole process, so each run is a child: this test program
//! again, told to run only [`child`].

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, process};

use bluestore_kvstore::KvStore;
use nix::unistd::{geteuid, setgid, setuid};
use tempfile::{TempDir, tempdir};

use super::{create, files, open, skip};
use crate::{numbered, unbroken_count};

const OWNER: u32 = 54321;

/// The variable that tells the child its [`Run`].
const RUN: &str = "KVSTORE_TEST_RUN";

#[derive(Debug)]
enum Run {
    Owner,
    KilledRoot,
}

/// Adds two rows to the store in `db`, one to a table and one to the log, and prints the count.
#[test]
#[ignore = "the child process of the other tests here"]
fn child() {
    let Ok(run) = env::var(RUN) else { return };
    if run == format!("{:?}", Run::Owner) {
        setgid(OWNER.into()).and_then(|()| setuid(OWNER.into())).unwrap();
    }
    let kv = open(Path::new("db")).unwrap_or_else(|error| panic!("{error}"));
    let rows = unbroken_count(&kv);
    kv.submit(&numbered(rows, 1)).and_then(|()| kv.compact()).unwrap();
    kv.submit_sync(&numbered(rows + 1, 1)).unwrap();
    println!("rows: {}.", unbroken_count(&kv));
    if run == format!("{:?}", Run::KilledRoot) {
        process::exit(0);
    }
}

struct OwnedStore(TempDir);

impl OwnedStore {
    fn new() -> Option<Self> {
        if !geteuid().is_root() {
            skip("acting as another user needs root");
            return None;
        }
        let store = Self(tempdir().unwrap());
        set_mode(store.0.path(), 0o755);
        drop(create(&store.db()).unwrap());
        store.give_all_to(OWNER);
        chown(store.db(), Some(OWNER), Some(OWNER)).unwrap();
        Some(store)
    }

    fn db(&self) -> PathBuf {
        self.0.path().join("db")
    }

    fn files(&self) -> impl Iterator<Item = PathBuf> {
        fs::read_dir(self.db()).unwrap().map(|entry| entry.unwrap().path())
    }

    fn give_all_to(&self, uid: u32) {
        self.files().for_each(|file| chown(file, Some(uid), Some(uid)).unwrap());
    }

    /// All that the child printed.
    fn run(&self, run: Run) -> String {
        let script = r#"exec "$0" --ignored --nocapture --exact rocks::owner::child"#;
        let mut child = Command::new("sh");
        child.args(["-c", script]).arg(env::current_exe().unwrap());
        let output = child.env(RUN, format!("{run:?}")).current_dir(&self.0).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    }

    #[track_caller]
    fn assert_prints(&self, run: Run, expected: &str) {
        let printed = self.run(run);
        assert!(printed.contains(expected), "no {expected:?} in: {printed}");
    }
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[test]
fn the_owner_needs_to_write_no_file_that_is_there() {
    let Some(store) = OwnedStore::new() else { return };
    store.assert_prints(Run::KilledRoot, "rows: 2.");
    store.files().for_each(|file| set_mode(&file, 0o644));
    store.give_all_to(0);
    store.assert_prints(Run::Owner, "rows: 4.");
}

#[test]
fn a_refusal_names_what_is_in_the_way_and_whose_it_is() {
    let Some(store) = OwnedStore::new() else { return };
    store.assert_prints(Run::Owner, "rows: 2.");
    let db = store.db();
    let manifest = fs::read_to_string(db.join("CURRENT")).unwrap();
    let named = ["KVSTORE", "CURRENT", "SEAL", manifest.trim()].map(|name| db.join(name));
    let needed = named.into_iter().chain(files(&db, "sst")).chain(files(&db, "log"));
    let folder = [0o700, 0o744, 0o755].map(|mode| (db.clone(), mode));
    for (path, mode) in needed.map(|file| (file, 0o600)).chain(folder) {
        chown(&path, Some(0), None).unwrap();
        set_mode(&path, mode);
        let name = path.file_name().unwrap().display();
        let expected = format!("{name}, which belongs to root and has mode {mode:o}: Permission");
        store.assert_prints(Run::Owner, &expected);
        chown(&path, Some(OWNER), None).unwrap();
    }
}
