//! A cluster of three nodes on loopback.

use std::fs;
use std::net::{Ipv4Addr, TcpListener, TcpStream};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::sandbox::{Daemon, Sandbox};

pub(crate) struct Trio<'a> {
    sandbox: &'a Sandbox,
    ports: Vec<u16>,
    running: Vec<Option<Daemon>>,
}

impl<'a> Trio<'a> {
    /// With one group, so that there is one leader to kill.
    pub(crate) fn start(sandbox: &'a Sandbox) -> Result<Self> {
        let free = [(); 3].map(|()| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)));
        let ports = free.into_iter().map(|socket| Ok(socket?.local_addr()?.port()));
        let mut trio =
            Self { sandbox, ports: ports.collect::<Result<_>>()?, running: vec![None, None, None] };
        for node in 0..3 {
            sandbox.run(&format!("bluestore mkfs store{node} --size 2G"))?;
            let file =
                format!("cluster = 'demo'\nstore = 'store{node}'\nlisten = {}\n", trio.ports[node]);
            fs::write(sandbox.path(&format!("node{node}.toml")), file)?;
            trio.restart(node)?;
        }
        sandbox.run(&format!("bluestore cluster init {} --groups 1", trio.address()))?;
        Ok(trio)
    }

    pub(crate) fn address(&self) -> String {
        let ports: Vec<_> = self.ports.iter().map(u16::to_string).collect();
        format!("cluster://demo@{}", ports.join(","))
    }

    pub(crate) fn restart(&mut self, node: usize) -> Result<()> {
        let is_up = || TcpStream::connect((Ipv4Addr::LOCALHOST, self.ports[node])).is_ok();
        self.running[node] =
            Some(self.sandbox.start(&format!("bluestore node node{node}.toml"), is_up)?);
        Ok(())
    }

    /// Waits until all is well, and gives what `cluster status` then prints.
    pub(crate) fn status(&self, flags: &str) -> Result<String> {
        let (line, mut said) =
            (format!("bluestore cluster status {} {flags}", self.address()), Vec::new());
        self.sandbox.wait_until("a healthy cluster", || {
            let output = self.sandbox.command(&line).output()?;
            said = output.stdout;
            Ok(output.status.success())
        })?;
        Ok(String::from_utf8(said)?)
    }

    /// A `kill -9`. It says which node that was.
    pub(crate) fn kill_leader(&mut self) -> Result<usize> {
        let status: Value = serde_json::from_str(&self.status("--json")?)?;
        let leads = |port| status["groups"][1]["leader"] == format!("127.0.0.1:{port}");
        let node = self.ports.iter().position(leads).context("no node leads")?;
        self.running[node] = None;
        Ok(node)
    }

    /// Stops the nodes, and checks their stores.
    pub(crate) fn finish(self) -> Result<()> {
        self.running.into_iter().flatten().try_for_each(Daemon::stop)?;
        (0..3).try_for_each(|node| {
            self.sandbox.run(&format!("bluestore fsck store{node} --deep")).map(drop)
        })
    }
}
