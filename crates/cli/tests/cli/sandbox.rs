//! A scratch folder to run commands in.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use bluestore::{Options, Store};
use serde_json::Value;
use tempfile::TempDir;

pub(crate) struct Sandbox(TempDir);

impl Sandbox {
    pub(crate) fn empty() -> Self {
        Self(TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    /// One with a store named `s`.
    pub(crate) fn new() -> Self {
        let sandbox = Self::empty();
        sandbox.mkfs("s");
        sandbox
    }

    pub(crate) fn mkfs(&self, name: &str) {
        self.ok(format!("mkfs {name} --size 256M --journal-size 1M"));
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// A file of `size` bytes that has `data` at `offset`, and holes around it.
    pub(crate) fn write_sparse(&self, name: &str, size: u64, offset: u64, data: &[u8]) {
        let file = File::create(self.path(name)).unwrap();
        file.set_len(size).unwrap();
        file.write_all_at(data, offset).unwrap();
    }

    pub(crate) fn mount(&self, name: &str) -> Store {
        Store::mount(self.path(name), &Options::default()).unwrap()
    }

    /// `line` is split at its spaces.
    pub(crate) fn command(&self, line: impl AsRef<[u8]>) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_bluestore"));
        command.args(line.as_ref().split(|&byte| byte == b' ').map(OsStr::from_bytes));
        command.current_dir(self.0.path());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub(crate) fn run(&self, line: impl AsRef<[u8]>, input: &[u8]) -> Output {
        let mut child = self.command(line).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        std::thread::scope(|scope| {
            // A command that fails may not read all of it.
            scope.spawn(move || drop(stdin.write_all(input)));
            child.wait_with_output().unwrap()
        })
    }

    /// Runs a command that must succeed without a message, and returns its output.
    #[track_caller]
    pub(crate) fn feed(&self, line: impl AsRef<[u8]>, input: impl AsRef<[u8]>) -> Vec<u8> {
        let Output { status, stdout, stderr } = self.run(&line, input.as_ref());
        let (line, message) = (line.as_ref().escape_ascii(), String::from_utf8_lossy(&stderr));
        assert!(status.success() && stderr.is_empty(), "{line}: {status}: {message}");
        stdout
    }

    #[track_caller]
    pub(crate) fn ok(&self, line: impl AsRef<[u8]>) -> Vec<u8> {
        self.feed(line, [])
    }

    #[track_caller]
    pub(crate) fn text(&self, line: impl AsRef<[u8]>) -> String {
        String::from_utf8(self.ok(line)).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Value {
        serde_json::from_slice(&self.ok(format!("{line} --json"))).unwrap()
    }

    /// Runs a command that must end with `code` and say `words` once, and returns all it said.
    #[track_caller]
    pub(crate) fn fails(&self, line: impl AsRef<[u8]>, code: i32, words: &str) -> String {
        let Output { status, stderr, .. } = self.run(&line, &[]);
        let (line, message) = (line.as_ref().escape_ascii(), String::from_utf8(stderr).unwrap());
        assert_eq!(status.code(), Some(code), "{line}: {message}");
        assert_eq!(message.matches(words).count(), 1, "{line}: {words:?} in {message}");
        message
    }
}

pub(crate) fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}
