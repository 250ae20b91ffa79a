//! A scratch folder to run commands in.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use bluestore::{Options, Store};
use serde_json::Value;
use tempfile::TempDir;

const BLUESTORE: &str = env!("CARGO_BIN_EXE_bluestore");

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

    /// One with a store of format 1 named `s`, which has RocksDB in `s/db`, and objects in `c`.
    pub(crate) fn with_db_folder() -> Self {
        Self::with_fixture("../store/tests/fixtures/format-1-journal.tar.zst", "s")
    }

    pub(crate) fn with_fixture(archive: &str, folder: &str) -> Self {
        let (sandbox, archive) =
            (Self::empty(), format!("{}/{archive}", env!("CARGO_MANIFEST_DIR")));
        let archive = zstd::Decoder::new(std::fs::File::open(archive).unwrap()).unwrap();
        tar::Archive::new(archive).unpack(sandbox.path(folder)).unwrap();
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

    pub(crate) fn set_mode(&self, name: &str, mode: u32) {
        fs::set_permissions(self.path(name), PermissionsExt::from_mode(mode)).unwrap();
    }

    pub(crate) fn belongs_to_root(&self) -> bool {
        self.0.path().metadata().unwrap().uid() == 0
    }

    /// A file of `size` bytes that has `data` at `offset`, and holes around it.
    pub(crate) fn write_sparse(&self, name: &str, size: u64, offset: u64, data: &[u8]) {
        let file = File::create(self.path(name)).unwrap();
        file.set_len(size).unwrap();
        file.write_all_at(data, offset).unwrap();
    }

    /// Runs GNU tar, which must succeed.
    #[track_caller]
    pub(crate) fn tar(&self, line: &str) {
        let output = self.with_arguments(Command::new("tar"), line).output().unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    }

    pub(crate) fn mount(&self, name: &str) -> Store {
        Store::mount(self.path(name), &Options::default()).unwrap()
    }

    /// `line` is split at its spaces.
    pub(crate) fn command(&self, line: impl AsRef<[u8]>) -> Command {
        self.with_arguments(Command::new(BLUESTORE), line)
    }

    /// A command that file permissions bind, even if root runs the tests.
    pub(crate) fn command_unprivileged(&self, line: &str) -> Command {
        if !self.belongs_to_root() {
            return self.command(line);
        }
        let mut command = Command::new("setpriv");
        command.args(["--bounding-set=-all", "--inh-caps=-all", BLUESTORE]);
        self.with_arguments(command, line)
    }

    fn with_arguments(&self, mut command: Command, line: impl AsRef<[u8]>) -> Command {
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
