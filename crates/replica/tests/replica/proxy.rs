//! A link in front of a node, which can be long, narrow, or closed to a leader.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use bluestore_replica::{Address, Client, ClusterAddress, Config, GroupId, Shape};
use parking_lot::{Mutex, MutexGuard};

use crate::rig::*;

const PACKET: usize = 16 << 10;

/// It is in each call that a leader makes to a follower.
const APPEND: &[u8] = b"/Append";

#[derive(Default)]
pub(crate) struct Link {
    /// Each way.
    pub(crate) delay: Duration,
    /// Towards the node, for all connections together.
    pub(crate) bytes_per_second: Option<u32>,
    /// So many more connections go dead when they next carry an append.
    pub(crate) leaders_to_cut_off: usize,
    pub(crate) bytes_received: u64,
    /// The packets with one or more.
    pub(crate) appends_received: u64,
    busy_until: Option<Instant>,
    dead: Vec<TcpStream>,
    is_closed: bool,
}

impl Link {
    /// When a packet for the node has got through, if it does.
    fn admit(&mut self, packet: &[u8]) -> Option<Instant> {
        let is_append =
            packet[..packet.len().min(256)].windows(APPEND.len()).any(|it| it == APPEND);
        if is_append && self.leaders_to_cut_off > 0 {
            self.leaders_to_cut_off -= 1;
            return None;
        }
        self.bytes_received += packet.len() as u64;
        self.appends_received += u64::from(is_append);
        let time =
            self.bytes_per_second.map(|rate| Duration::from_secs(packet.len() as u64) / rate);
        let start = self.busy_until.max(Some(Instant::now()))?;
        Some(*self.busy_until.insert(start + time.unwrap_or_default()))
    }

    pub(crate) fn heal(&mut self) {
        self.leaders_to_cut_off = 0;
        self.dead.drain(..).for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
    }
}

pub(crate) struct Proxy {
    address: SocketAddr,
    link: Arc<Mutex<Link>>,
}

impl Proxy {
    fn new(node: SocketAddr) -> io::Result<Self> {
        let (address, link) = (new_address(), Arc::<Mutex<Link>>::default());
        let (listener, same) = (TcpListener::bind(address)?, link.clone());
        thread::spawn(move || {
            for caller in listener.incoming().take_while(|_| !same.lock().is_closed) {
                let _ = caller.and_then(|caller| {
                    let node = TcpStream::connect(node)?;
                    forward(&caller, &node, same.clone(), Link::admit)?;
                    forward(&node, &caller, same.clone(), |_, _| Some(Instant::now()))
                });
            }
        });
        Ok(Self { address, link })
    }

    pub(crate) fn link(&self) -> MutexGuard<'_, Link> {
        self.link.lock()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.link().is_closed = true;
        drop(TcpStream::connect(self.address));
    }
}

fn forward(
    from: &TcpStream,
    to: &TcpStream,
    link: Arc<Mutex<Link>>,
    admit: fn(&mut Link, &[u8]) -> Option<Instant>,
) -> io::Result<()> {
    let sleep_until = |then: Instant| thread::sleep(then.saturating_duration_since(Instant::now()));
    let (mut from, mut to) = (from.try_clone()?, to.try_clone()?);
    let (sender, packets) = mpsc::channel::<(Instant, Vec<u8>)>();
    to.set_nodelay(true)?;
    thread::spawn(move || {
        let mut packet = [0; PACKET];
        while let Ok(len @ 1..) = from.read(&mut packet) {
            let Some(through) = admit(&mut link.lock(), &packet[..len]) else {
                link.lock().dead.extend(from.try_clone());
                return drop(io::copy(&mut from, &mut io::sink()));
            };
            sleep_until(through);
            drop(sender.send((through + link.lock().delay, packet[..len].to_vec())));
        }
    });
    thread::spawn(move || {
        for (arrival, packet) in packets {
            sleep_until(arrival);
            drop(to.write_all(&packet));
        }
        drop(to.shutdown(Shutdown::Both));
    });
    Ok(())
}

/// Three nodes with one group and the default heartbeat, known by their proxies' addresses.
pub(crate) struct Proxied {
    pub(crate) rig: Rig,
    pub(crate) proxies: Vec<Proxy>,
    address: ClusterAddress,
}

impl Proxied {
    /// `adjust` gets each machine's number and settings.
    pub(crate) fn new(adjust: impl Fn(usize, &mut Config)) -> Result<Self> {
        let (mut machines, mut proxies) = (Vec::new(), Vec::new());
        for nth in 0..3 {
            let mut machine = Machine::new(128 * MIB);
            machine.config.heartbeat = Config::new(machine.config.cluster.clone()).heartbeat;
            proxies.push(Proxy::new(machine.config.listen)?);
            adjust(nth, &mut machine.config);
            machines.push(machine.started());
        }
        let name = machines[0].config.cluster.clone();
        let address = ClusterAddress::new(name, proxies.iter().map(|proxy| proxy.address));
        let mut shape = Shape::default();
        shape.groups = 1;
        let client = Client::found(&address, shape)?.timeout(Duration::from_secs(120));
        client.commit(C, txn().create_collection())?;
        Ok(Self { rig: Rig { machines, client }, proxies, address })
    }

    pub(crate) fn new_client(&self) -> Result<Client> {
        Ok(Client::connect(&self.address)?.timeout(Duration::from_secs(120)))
    }

    pub(crate) fn sum(&self, count: impl Fn(&Link) -> u64) -> u64 {
        self.proxies.iter().map(|proxy| count(&proxy.link())).sum()
    }

    /// Has one machine lead the roster and the group.
    pub(crate) fn lead_from(&self, machine: usize) {
        let (client, node) = (&self.rig.client, Address::from(self.proxies[machine].address));
        eventually("the new leader", || {
            for group in [GroupId::ROSTER, self.rig.group()] {
                client.move_leader(group, &node).unwrap();
            }
            thread::sleep(Duration::from_millis(50));
            client.status().groups.iter().all(|group| group.leader.as_ref() == Some(&node))
        });
    }
}
