//! A scratch folder and the programs that run in it. Dropping each thing undoes it.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::shell;

/// Where [`Sandbox::serve`] listens. It is relative, since a socket's path must be short.
pub(crate) const URI: &str = "nbd+unix:///?socket=bluestore.sock";

const TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) struct Sandbox {
    folder: TempDir,
    binary: PathBuf,
    interrupted: Arc<AtomicBool>,
}

impl Sandbox {
    pub(crate) fn new(binary: PathBuf) -> Result<Self> {
        // A signal becomes an error, so that it too leaves no mount or process behind.
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
            signal_hook::flag::register(signal as i32, interrupted.clone())?;
        }
        let folder = TempDir::with_prefix_in("sandbox-", shell::scratch_dir()?)?;
        Ok(Self { folder, binary, interrupted })
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn go_on(&self) -> Result<()> {
        ensure!(!self.interrupted.load(Ordering::Relaxed), "interrupted");
        Ok(())
    }

    pub(crate) fn wait_for_interrupt(&self) {
        while self.go_on().is_ok() {
            thread::sleep(Duration::from_millis(100));
        }
    }

    pub(crate) fn step(&self, what: &str) -> Result<()> {
        self.go_on().map(|()| shell::step(what))
    }

    /// The words of `line` as a command in the folder. No shell is involved.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = match words.next().expect("a command line has a program") {
            "bluestore" => Command::new(&self.binary),
            other => Command::new(other),
        };
        command.args(words).current_dir(&self.folder).stdin(Stdio::null());
        command
    }

    /// Runs a command that must succeed, and returns its output.
    pub(crate) fn run(&self, line: &str) -> Result<String> {
        self.run_with(line, &[])
    }

    /// The same, with further arguments that have spaces in them.
    pub(crate) fn run_with(&self, line: &str, more: &[String]) -> Result<String> {
        self.go_on()?;
        shell::output(self.command(line).args(more))
    }

    /// Starts a program that stays, and waits until it is `ready`.
    pub(crate) fn start(&self, line: &str, ready: impl Fn() -> bool) -> Result<Daemon> {
        // In a group of its own it is spared a Ctrl-C, and stops only after its users have.
        let child = self.command(line).process_group(0).spawn();
        let child = child.with_context(|| format!("cannot start `{line}`"))?;
        let mut daemon = Daemon { child, line: line.to_owned() };
        self.wait_until(line, || match daemon.child.try_wait()? {
            Some(status) => bail!("`{line}` ended early ({status})"),
            None => Ok(ready()),
        })?;
        Ok(daemon)
    }

    pub(crate) fn start_server(&self, line: &str, uri: &str) -> Result<Daemon> {
        let size = || self.command(&format!("nbdinfo --size {uri}")).output();
        self.start(line, || size().is_ok_and(|output| output.status.success()))
    }

    /// Serves from the folder's `store` at [`URI`].
    pub(crate) fn serve(&self, arguments: &str) -> Result<Daemon> {
        self.start_server(&format!("bluestore serve store --unix bluestore.sock {arguments}"), URI)
    }

    pub(crate) fn wait_until(
        &self,
        what: &str,
        mut done: impl FnMut() -> Result<bool>,
    ) -> Result<()> {
        poll(what, || self.go_on().and_then(|()| done()))
    }
}

fn poll(what: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        ensure!(start.elapsed() < TIMEOUT, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

/// A program in the background. Dropping it is a `kill -9`.
pub(crate) struct Daemon {
    child: Child,
    line: String,
}

impl Daemon {
    /// Sends SIGTERM, which must end it with success.
    pub(crate) fn stop(mut self) -> Result<()> {
        self.signal(Signal::SIGTERM)?;
        let status = self.wait()?;
        ensure!(status.success(), "`{}` failed ({status})", self.line);
        Ok(())
    }

    pub(crate) fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.child.id() as i32), signal)?)
    }

    fn wait(&mut self) -> Result<ExitStatus> {
        poll(&format!("the end of `{}`", self.line), || Ok(self.child.try_wait()?.is_some()))?;
        Ok(self.child.wait()?)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        drop((self.child.kill(), self.child.wait()));
    }
}

/// Bytes that only `seed` gives.
pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
