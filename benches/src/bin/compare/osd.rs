//! A Ceph cluster of one monitor and one OSD, on loopback.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};
use std::{fs, iter};

use anyhow::{Context, Error, Result, ensure};
use bluestore_benches::processor::{TICK, time_used};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;
use uuid::Uuid;

use crate::packages::Packages;
use crate::process::Process;

const STEP_PATIENCE: Duration = Duration::from_secs(120);
const REPLY_PATIENCE: Duration = Duration::from_secs(3600);
const MAX_REPLY_BYTES: u32 = 1 << 20;
/// The OSD is idle once it uses at most one clock tick of CPU in this time.
const IDLE_WINDOW: Duration = Duration::from_millis(200);
const IDLE_PATIENCE: Duration = Duration::from_secs(5);
/// A dying OSD closes its sockets a little before it can be waited for.
const DEATH_PATIENCE: Duration = Duration::from_secs(2);

const FIXED_SETTINGS: &str = "\
# Nothing leaves this machine, so nothing needs a key.
public_addr = 127.0.0.1
cluster_addr = 127.0.0.1
ms_bind_msgr1 = false
auth_client_required = none
auth_cluster_required = none
auth_service_required = none
mon_data_avail_crit = 1

# BlueStore as it runs on flash, whatever a virtual disk claims to be.
osd_objectstore = bluestore
bluestore_debug_enforce_settings = ssd
bluestore_min_alloc_size = 4096

# `bench` bypasses the scheduler, which would otherwise measure the disk at the start.
osd_mclock_skip_benchmark = true

# These guard a production OSD against a long `bench`.
osd_bench_duration = 3600
osd_bench_small_size_max_iops = 1000000
osd_bench_large_size_max_throughput = 100000000000

# A thread that was stopped while others were measured has not hung.
osd_op_thread_suicide_timeout = 1000000
";

/// Even their in-memory logs cost Ceph time.
const SILENCED: [&str; 6] = ["bdev", "bluefs", "bluestore", "ms", "osd", "rocksdb"];

pub(crate) struct Osd {
    osd: Process,
    monitor: Process,
    /// Apart from the data, since the path of a socket must be short.
    sockets: TempDir,
}

impl Osd {
    /// Makes the cluster in the new folder `home`, with BlueStore on `file`, and waits until it is up.
    pub(crate) fn start(packages: &Packages, home: &Path, file: &Path) -> Result<Self> {
        fs::create_dir_all(home.join("osd"))?;
        let sockets = tempfile::tempdir()?;
        let [cluster, osd_id] = [(); 2].map(|()| Uuid::new_v4().to_string());
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let address = format!("[v2:127.0.0.1:{port}]");
        let conf = home.join("ceph.conf");
        let text = configuration(&cluster, &address, packages, home, sockets.path(), file)?;
        fs::write(&conf, text)?;

        let start = |line: &str| {
            let mut words = line.split(' ');
            let mut command =
                packages.command(words.next().expect("a split yields at least once"))?;
            command.args(words).current_dir(home).env("CEPH_CONF", &conf).env_remove("CEPH_ARGS");
            Process::start(&mut command)
        };
        let run = |line: &str| start(line)?.finish(STEP_PATIENCE);
        run(&format!("monmaptool --create --fsid {cluster} --addv a {address} monmap"))?;
        run("ceph-mon --id a --mkfs --monmap monmap")?;
        let monitor = start("ceph-mon --id a --foreground")?;
        run(&format!("ceph osd new {osd_id}"))?;
        run(&format!("ceph-osd --id 0 --mkfs --osd-uuid {osd_id}"))?;
        let mut this = Self { osd: start("ceph-osd --id 0 --foreground")?, monitor, sockets };

        let began = Instant::now();
        while !this.ask(json!({"prefix": "status"})).is_ok_and(|reply| reply["state"] == "active") {
            this.osd.ensure_running()?;
            this.monitor.ensure_running()?;
            ensure!(began.elapsed() < STEP_PATIENCE, "the OSD is not up after {STEP_PATIENCE:?}");
            sleep(IDLE_WINDOW);
        }
        Ok(this)
    }

    /// Sends a command to the admin socket: JSON and a NUL one way, a length and JSON back.
    pub(crate) fn ask(&self, mut request: Value) -> Result<Value> {
        request["format"] = "json".into();
        let mut socket = UnixStream::connect(self.sockets.path().join("osd.0.asok"))?;
        socket.set_read_timeout(Some(REPLY_PATIENCE))?;
        socket.write_all(format!("{request}\0").as_bytes())?;
        let mut len = [0; 4];
        socket.read_exact(&mut len).with_context(|| format!("the OSD did not answer {request}"))?;
        let mut reply = String::new();
        socket
            .take(u32::from_be_bytes(len).min(MAX_REPLY_BYTES).into())
            .read_to_string(&mut reply)?;
        serde_json::from_str(&reply).with_context(|| format!("to {request} the OSD said: {reply}"))
    }

    /// After a request has failed: the OSD's own end, if that is the cause.
    pub(crate) fn explain(&mut self, error: Error) -> Error {
        self.osd.ensure_survives(DEATH_PATIENCE).err().unwrap_or(error)
    }

    /// Lets the OSD finish its background work, then stops both daemons in their tracks.
    pub(crate) fn pause(&mut self) -> Result<()> {
        self.wait_until_idle()?;
        self.osd.signal(Signal::SIGSTOP)?;
        self.monitor.signal(Signal::SIGSTOP)
    }

    /// Lets both go on, and catch up with their timers before anything is measured.
    pub(crate) fn resume(&mut self) -> Result<()> {
        self.monitor.signal(Signal::SIGCONT)?;
        self.osd.signal(Signal::SIGCONT)?;
        self.wait_until_idle()
    }

    fn wait_until_idle(&self) -> Result<()> {
        let began = Instant::now();
        loop {
            let before = time_used(self.osd.id())?;
            sleep(IDLE_WINDOW);
            if time_used(self.osd.id())? <= before + TICK || began.elapsed() > IDLE_PATIENCE {
                return Ok(());
            }
        }
    }
}

fn configuration(
    cluster: &str,
    monitor: &str,
    packages: &Packages,
    home: &Path,
    sockets: &Path,
    file: &Path,
) -> Result<String> {
    let paths = [
        ("admin_socket", sockets, "/$name.asok"),
        ("run_dir", home, ""),
        ("crash_dir", home, ""),
        ("log_file", home, "/$name.log"),
        ("mon_cluster_log_file", home, "/cluster.log"),
        ("mon_data", home, "/mon"),
        ("osd_data", home, "/osd"),
        ("bluestore_block_path", file, ""),
        ("plugin_dir", &packages.libraries, "/ceph"),
        ("erasure_code_dir", &packages.libraries, "/ceph/erasure-code"),
        ("osd_class_dir", &packages.libraries, "/rados-classes"),
    ];
    let mut lines: Vec<_> = iter::once(format!("[global]\nfsid = {cluster}\nmon_host = {monitor}"))
        .chain(SILENCED.map(|part| format!("debug_{part} = 0/0")))
        .collect();
    for (key, path, suffix) in paths {
        let text = path.to_str().filter(|text| !text.contains(['"', '\\', '$', '\n']));
        let text = text.with_context(|| format!("Ceph's configuration cannot name {path:?}"))?;
        lines.push(format!("{key} = \"{text}{suffix}\""));
    }
    Ok(format!("{}\n\n{FIXED_SETTINGS}", lines.join("\n")))
}
