//! Hosts that each have a network namespace, joined by a bridge in one more.
//!
//! The namespaces have no names and no way out. Each lasts while a `cat` in it waits for this
//! process's input, so none outlives the test.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::sandbox::Sandbox;

/// Runs `test` on the bridge, with certificates for all hosts in the sandbox's folder `tls`. Where
/// that cannot be, the test is skipped, unless it was asked for by a `SEED`.
pub(crate) fn with_hosts(count: usize, test: impl FnOnce(&Sandbox, &Hosts) + Send) {
    match Hosts::new(count) {
        Ok(hosts) => {
            let sandbox = Sandbox::empty();
            make_certificates(&sandbox, count).unwrap();
            hosts.bridge.enter(|| test(&sandbox, &hosts)).unwrap();
        }
        Err(why) => {
            let needs =
                format!("{count} hosts need root, network namespaces, `ip` and `tc`: {why}");
            assert!(std::env::var_os("SEED").is_none(), "{needs}");
            // Unlike `eprintln`, this shows although the test passes.
            io::stderr().write_all(format!("skipped: {needs}\n").as_bytes()).unwrap();
        }
    }
}

fn make_certificates(sandbox: &Sandbox, hosts: usize) -> Result<(), rcgen::Error> {
    let (mut params, key) = (CertificateParams::default(), KeyPair::generate()?);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate()?)?;
    let names: Vec<_> = (0..hosts).map(|host| Hosts::ip(host).to_string()).collect();
    sandbox
        .write("tls/cert.pem", CertificateParams::new(names)?.signed_by(&key, &authority)?.pem());
    sandbox.write("tls/ca.pem", authority.pem());
    sandbox.write("tls/key.pem", key.serialize_pem());
    Ok(())
}

struct Namespace(Child);

impl Namespace {
    fn new() -> io::Result<Self> {
        let mut unshare = Command::new("unshare");
        unshare.args(["--net", "cat"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut namespace = Self(unshare.spawn()?);
        // Once it echoes, it is in its namespace.
        namespace.0.stdin.as_mut().unwrap().write_all(b"\n")?;
        namespace.0.stdout.as_mut().unwrap().read_exact(&mut [0])?;
        Ok(namespace)
    }

    /// Runs `work` on a thread in the namespace. Its own threads and processes are there too.
    fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> io::Result<T> {
        let link = File::open(format!("/proc/{}/ns/net", self.0.id()))?;
        let inside = || {
            move_into_link_name_space(link.as_fd(), Some(LinkNameSpaceType::Network))?;
            Ok(work())
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|it| std::panic::resume_unwind(it))
    }

    fn run(&self, line: &str) -> io::Result<()> {
        let (program, arguments) = line.split_once(' ').unwrap();
        let output = self.enter(|| Command::new(program).args(arguments.split(' ')).output())??;
        let failure = || format!("{line}: {}", String::from_utf8_lossy(&output.stderr).trim());
        output.status.success().then_some(()).ok_or_else(|| io::Error::other(failure()))
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        drop((self.0.kill(), self.0.wait()));
    }
}

pub(crate) struct Hosts {
    /// The clients are here, and reach every host throughout.
    bridge: Namespace,
    hosts: Vec<Namespace>,
}

impl Hosts {
    /// Fails unless root runs it, with `ip` and `tc`, on a kernel that has all that they need.
    fn new(count: usize) -> io::Result<Self> {
        let bridge = Namespace::new()?;
        bridge.run("ip link add bridge0 address 02:00:00:00:00:01 type bridge")?;
        bridge.run("ip address add 192.0.2.254/24 dev bridge0")?;
        bridge.run("ip link set bridge0 up")?;
        let mut hosts = Vec::new();
        for nth in 0..count {
            let host = Namespace::new()?;
            let id = host.0.id();
            bridge.run(&format!("ip link add port{nth} type veth peer name eth0 netns {id}"))?;
            bridge.run(&format!("ip link set port{nth} master bridge0 up"))?;
            host.run(&format!("ip address add {}/24 dev eth0", Self::ip(nth)))?;
            host.run("ip link set eth0 up").and(host.run("ip link set lo up"))?;
            hosts.push(host);
        }
        let hosts = Self { bridge, hosts };
        hosts.set_rate(0, Some(1000)).and(hosts.set_rate(0, None)).map(|()| hosts)
    }

    /// From a range that is reserved for examples.
    pub(crate) fn ip(host: usize) -> Ipv4Addr {
        Ipv4Addr::new(192, 0, 2, 1 + host as u8)
    }

    pub(crate) fn on<T: Send>(&self, host: usize, work: impl FnOnce() -> T + Send) -> T {
        self.hosts[host].enter(work).unwrap()
    }

    /// While a link is cut, its packets go to a hardware address that nobody has.
    pub(crate) fn set_cut(&self, one: usize, other: usize, is_cut: bool) {
        for (from, to) in [(one, Self::ip(other)), (other, Self::ip(one))] {
            let line = match is_cut {
                true => format!("ip neighbour replace {to} dev eth0 lladdr 02:00:00:00:00:02"),
                false => format!("ip neighbour delete {to} dev eth0"),
            };
            self.hosts[from].run(&line).unwrap();
        }
    }

    pub(crate) fn reaches(&self, host: usize, to: SocketAddr) -> bool {
        self.on(host, || TcpStream::connect_timeout(&to, Duration::from_millis(50)).is_ok())
    }

    /// Limits a host's link in both directions. Packets wait for up to 300 ms, and are then dropped.
    pub(crate) fn set_rate(&self, host: usize, kilobits: Option<u64>) -> io::Result<()> {
        let line = |device: &str| match kilobits {
            Some(rate) => {
                format!(
                    "tc qdisc add dev {device} root tbf rate {rate}kbit burst 16kb latency 300ms"
                )
            }
            None => format!("tc qdisc delete dev {device} root"),
        };
        self.hosts[host].run(&line("eth0")).and(self.bridge.run(&line(&format!("port{host}"))))
    }
}
