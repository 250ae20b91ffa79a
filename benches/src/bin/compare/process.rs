//! Child processes that never outlive this one.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Seek};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bluestore_benches::interrupt;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

const POLL: Duration = Duration::from_millis(25);
const LINES_OF_ERROR: usize = 12;

/// A command that the kernel kills if this process dies with no chance to do so itself.
pub(crate) fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "KILL", "--"]).arg(program);
    command
}

/// Dropping it kills it.
pub(crate) struct Process {
    child: Child,
    line: String,
    stdout: File,
    stderr: File,
}

impl Process {
    /// Starts what [`command`] made.
    pub(crate) fn start(command: &mut Command) -> Result<Self> {
        let words: Vec<_> = command.get_args().skip(3).map(OsStr::to_string_lossy).collect();
        let line = words.join(" ");
        let (stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
        command.stdin(Stdio::null()).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
        let child = command.spawn().context("cannot run setpriv, which is part of util-linux")?;
        Ok(Self { child, line, stdout, stderr })
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    /// Waits for it to succeed, and returns what it printed.
    pub(crate) fn finish(mut self, patience: Duration) -> Result<String> {
        ensure!(self.succeeds_within(patience)?, "`{}` took over {patience:?}", self.line);
        contents(&self.stdout)
    }

    pub(crate) fn ensure_running(&mut self) -> Result<()> {
        self.ensure_survives(Duration::ZERO)
    }

    /// An error with its last words, if it fails within `patience`.
    pub(crate) fn ensure_survives(&mut self, patience: Duration) -> Result<()> {
        ensure!(!self.succeeds_within(patience)?, "`{}` ended too soon", self.line);
        Ok(())
    }

    pub(crate) fn signal(&mut self, signal: Signal) -> Result<()> {
        // Until a child has been waited for, its id cannot pass to another process.
        self.ensure_running()?;
        Ok(kill(Pid::from_raw(self.id() as i32), signal)?)
    }

    /// Waits for it to end, and is false if it still runs after `patience`.
    fn succeeds_within(&mut self, patience: Duration) -> Result<bool> {
        let start = Instant::now();
        while !self.has_succeeded()? {
            if start.elapsed() >= patience {
                return Ok(false);
            }
            sleep(POLL);
        }
        Ok(true)
    }

    /// False while it runs; an error if it has failed, or if we are interrupted.
    fn has_succeeded(&mut self) -> Result<bool> {
        interrupt::check()?;
        match self.child.try_wait()? {
            Some(status) if !status.success() => {
                let errors = contents(&self.stderr)?;
                let lines: Vec<_> = errors.lines().collect();
                let last = lines[lines.len().saturating_sub(LINES_OF_ERROR)..].join("\n");
                bail!("`{}` failed ({status}):\n{last}", self.line)
            }
            status => Ok(status.is_some()),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if it is gone already.
        drop(self.child.kill());
        drop(self.child.wait());
    }
}

fn contents(mut file: &File) -> Result<String> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
