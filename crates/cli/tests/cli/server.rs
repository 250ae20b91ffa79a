//! A `bluestore serve` beside a test.

use std::io::{BufRead, BufReader};
use std::process::{Child, ChildStderr};

use crate::sandbox::{Sandbox, noise};

/// Dropping it is a `kill -9`.
pub(crate) struct Server {
    child: Child,
    said: BufReader<ChildStderr>,
    /// Its first line.
    pub(crate) greeting: String,
}

impl Server {
    /// Serves the collection `disks`, whose object `a` has 1 MiB, on the socket `nbd`.
    pub(crate) fn start(sandbox: &Sandbox, flags: &str) -> Self {
        Self::start_on(sandbox, &format!("--unix nbd{flags}"))
    }

    pub(crate) fn start_on(sandbox: &Sandbox, flags: &str) -> Self {
        sandbox.feed("put s disks/a", noise(1 << 20));
        let mut child = sandbox.command(format!("serve s disks {flags}")).spawn().unwrap();
        let said = BufReader::new(child.stderr.take().unwrap());
        let mut server = Self { child, said, greeting: String::new() };
        server.greeting = server.next_line();
        assert!(server.greeting.starts_with("serving each object of disks"));
        server
    }

    pub(crate) fn next_line(&mut self) -> String {
        (&mut self.said).lines().next().unwrap().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop((self.child.kill(), self.child.wait()));
    }
}
