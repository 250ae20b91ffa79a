//! `bluestore serve` as a process: its arguments, its socket and its signals.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rstest::rstest;
use tempfile::TempDir;

/// A folder with a store named `store`, in which commands run.
struct Place(TempDir);

impl Place {
    fn new() -> Self {
        let place = Self(tempfile::tempdir().unwrap());
        place.output("mkfs store --size 24M");
        place
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_bluestore"));
        command.current_dir(&self.0).args(line.split(' ')).args(["-o", "buffered=true"]);
        command
    }

    fn output(&self, line: &str) -> Vec<u8> {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    /// Returns once the command has said its first line.
    fn start(&self, line: &str) -> Process {
        let child = self.command(line).stderr(Stdio::piped()).spawn().unwrap();
        let mut process = Process { child, said: String::new() };
        let stderr = process.child.stderr.as_mut().unwrap();
        BufReader::new(stderr).read_line(&mut process.said).unwrap();
        process
    }

    #[track_caller]
    fn refuses(&self, line: &str, status: i32, message: &str) {
        let mut process = self.start(line);
        assert!(process.said.contains(message), "{line}: {}", process.said);
        assert_eq!(process.child.wait().unwrap().code(), Some(status), "{line}");
    }

    fn connect(&self) -> Client<UnixStream> {
        Client::new(UnixStream::connect(self.path("s")).unwrap())
    }
}

struct Process {
    child: Child,
    said: String,
}

impl Process {
    fn stop(mut self, signal: Signal) -> Option<i32> {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
        self.child.wait().unwrap().code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop((self.child.kill(), self.child.wait()));
    }
}

/// Just enough NBD to write and flush.
struct Client<S> {
    stream: S,
    size: u64,
}

impl<S: Read + Write> Client<S> {
    fn new(mut stream: S) -> Self {
        stream.write_all(b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0").unwrap();
        let mut greeting_and_export = [0; 28];
        stream.read_exact(&mut greeting_and_export).unwrap();
        Self { stream, size: u64::from_be_bytes(greeting_and_export[18..26].try_into().unwrap()) }
    }

    /// Writes at offset 0, and returns the error number.
    fn write(&mut self, data: &[u8]) -> u8 {
        self.call(1, data)
    }

    fn flush(&mut self) -> u8 {
        self.call(3, &[])
    }

    fn call(&mut self, command: u8, data: &[u8]) -> u8 {
        let len = (data.len() as u32).to_be_bytes();
        let request = [&b"\x25\x60\x95\x13\0\0\0"[..], &[command], &[0; 16], &len, data].concat();
        self.stream.write_all(&request).unwrap();
        let mut reply = [0; 16];
        self.stream.read_exact(&mut reply).unwrap();
        reply[7]
    }
}

#[rstest]
fn a_signal_keeps_unflushed_writes_and_removes_the_socket(
    #[values(Signal::SIGTERM, Signal::SIGINT)] signal: Signal,
) {
    let place = Place::new();
    let server = place.start("serve store disks/vm --unix s --size 1G");
    assert!(server.said.ends_with(" at nbd+unix:///?socket=s\n"), "{}", server.said);
    let mut client = place.connect();
    assert_eq!((client.size, client.write(b"hello")), (1 << 30, 0));
    assert_eq!(server.stop(signal), Some(0));
    assert!(!place.path("s").exists());
    assert_eq!(place.output("get store disks/vm --length 6"), b"hello\0");
}

#[test]
fn after_a_kill_the_flushed_data_is_there_and_the_stale_socket_is_no_obstacle() {
    let place = Place::new();
    let line = "serve store disks/vm --unix s --size 1M";
    let server = place.start(line);
    let mut client = place.connect();
    assert_eq!((client.write(b"hello"), client.flush()), (0, 0));
    assert_eq!(server.stop(Signal::SIGKILL), None);
    assert!(place.path("s").exists());

    let server = place.start(line);
    assert_eq!(place.connect().write(b"J"), 0);
    assert_eq!(server.stop(Signal::SIGTERM), Some(0));
    assert_eq!(place.output("get store disks/vm --length 5"), b"Jello");
}

#[test]
fn a_live_socket_or_a_file_is_left_alone_and_nothing_is_created() {
    let place = Place::new();
    place.output("mkfs other --size 16M");
    fs::write(place.path("file"), "precious").unwrap();
    let _server = place.start("serve store disks/vm --unix s --size 1M");
    place.refuses("serve other a/b --unix s --size 2M", 1, "another server is listening on s");
    place.refuses("serve other a/b --unix file --size 2M", 1, "file exists and is not a socket");
    place.refuses("serve store disks/vm --unix s", 1, "cannot mount");
    assert_eq!(place.connect().size, 1 << 20);
    assert_eq!(fs::read(place.path("file")).unwrap(), b"precious");
    assert_eq!(place.output("ls other"), b"");
}

#[test]
fn size_creates_and_grows_but_never_shrinks() {
    let place = Place::new();
    place.refuses("serve store disks/vm --unix s", 1, "--size creates it");
    place.refuses("serve store disks/vm --unix s --size 17T", 1, "over the limit");
    for (rest, size) in
        [("vm --size 1k", 1024), ("vm --size 2k", 2048), ("vm", 2048), ("b --size 5", 5)]
    {
        let server = place.start(&format!("serve store --unix s disks/{rest}"));
        assert!(server.said.starts_with("serving "), "{}", server.said);
        assert_eq!(place.connect().size, size);
        assert_eq!(server.stop(Signal::SIGTERM), Some(0));
    }
    place.refuses("serve store disks/vm --unix s --size 1k", 1, "more than --size");
    assert_eq!(place.output("get store disks/vm").len(), 2048);
}

#[test]
fn a_bare_port_is_on_loopback_and_read_only_changes_nothing() {
    let place = Place::new();
    place.output("put store disks/vm /dev/null");
    place.output("truncate store disks/vm 1M");
    let before = fs::read(place.path("store/block")).unwrap();
    for rest in ["disks/vm --size 2M", "disks/new --size 1M", "new/vm --size 1M"] {
        place.refuses(
            &format!("serve store {rest} --unix s --read-only"),
            1,
            "--read-only forbids",
        );
    }
    let server = place.start("serve store disks/vm --listen 0 --size 1M --read-only");
    let (_, port) = server.said.trim_end().split_once("nbd://127.0.0.1:").expect(&server.said);
    let mut client = Client::new(TcpStream::connect(format!("127.0.0.1:{port}")).unwrap());
    assert_eq!(client.write(b"no"), 1, "EPERM");
    assert_eq!(server.stop(Signal::SIGTERM), Some(0));
    assert!(fs::read(place.path("store/block")).unwrap() == before);
}

#[test]
fn the_printed_uri_escapes_the_path() {
    let place = Place::new();
    let server = place.start("serve store disks/vm --unix a&b%é --size 1M");
    assert!(server.said.ends_with("?socket=a%26b%25%C3%A9\n"), "{}", server.said);
}

#[test]
fn bad_usage_exits_with_2() {
    let place = Place::new();
    place.refuses("serve store disks/vm", 2, "required");
    place.refuses("serve store disks/vm --unix s --listen 0", 2, "cannot be used with");
    place.refuses("serve store disks/vm --listen 65536", 2, "expected PORT");
    place.refuses("serve store disks --unix s --size 1M", 2, "COLLECTION/NAME");
    place.refuses("serve store disks/ --unix s --size 1M", 2, "needs a name");
}
