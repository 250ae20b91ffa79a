//! A network that can be partitioned: each node is reached through a proxy.
//!
//! A proxy finds the process at the other end of a connection in `/proc`. While the link between the
//! two nodes is cut, it holds back their bytes, as TCP would. Clients reach every node throughout.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::{fs, thread};

use parking_lot::{Condvar, Mutex};

use crate::fleet::unused_address;

#[derive(Default)]
pub(crate) struct Network {
    state: Mutex<State>,
    healed: Condvar,
}

#[derive(Default)]
struct State {
    processes: [u32; 3],
    cut: BTreeSet<BTreeSet<usize>>,
    held_back: u64,
}

impl Network {
    /// Gives the address that others reach the node at.
    pub(crate) fn attach(self: &Arc<Self>, node: usize, real: SocketAddr) -> SocketAddr {
        let (network, listener) = (self.clone(), TcpListener::bind(unused_address()).unwrap());
        let address = listener.local_addr().unwrap();
        thread::spawn(move || {
            for caller in listener.incoming().flatten() {
                let Ok(callee) = TcpStream::connect(real) else { continue };
                let link: BTreeSet<_> =
                    network.node_behind(&caller, address).into_iter().chain([node]).collect();
                for (from, to) in [(&caller, &callee), (&callee, &caller)] {
                    let (network, link) = (network.clone(), link.clone());
                    let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    thread::spawn(move || network.pump(&link, from, to));
                }
            }
        });
        address
    }

    pub(crate) fn set_process(&self, node: usize, id: u32) {
        self.state.lock().processes[node] = id;
    }

    pub(crate) fn cut(&self, one: usize, other: usize) {
        self.state.lock().cut.insert([one, other].into());
    }

    /// Says how many messages were held back.
    pub(crate) fn heal(&self) -> u64 {
        let mut state = self.state.lock();
        state.cut.clear();
        self.healed.notify_all();
        std::mem::take(&mut state.held_back)
    }

    fn node_behind(&self, caller: &TcpStream, proxy: SocketAddr) -> Option<usize> {
        let [own, far] =
            [caller.peer_addr().ok()?, proxy].map(|end| format!(":{:04X}", end.port()));
        let table = fs::read_to_string("/proc/net/tcp").unwrap();
        let mut rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        let socket = format!(
            "socket:[{}]",
            rows.find(|row| row[1].ends_with(&own) && row[2].ends_with(&far))?[9]
        );
        let processes = self.state.lock().processes;
        processes.iter().position(|id| {
            let mut files = fs::read_dir(format!("/proc/{id}/fd")).into_iter().flatten().flatten();
            files.any(|file| fs::read_link(file.path()).is_ok_and(|it| it.as_os_str() == &*socket))
        })
    }

    fn pump(&self, link: &BTreeSet<usize>, mut from: TcpStream, mut to: TcpStream) {
        let mut buffer = vec![0; 64 << 10];
        drop(to.set_nodelay(true));
        loop {
            let len = from.read(&mut buffer).unwrap_or(0);
            let mut state = self.state.lock();
            state.held_back += u64::from(state.cut.contains(link));
            self.healed.wait_while(&mut state, |state| state.cut.contains(link));
            drop(state);
            if len == 0 || to.write_all(&buffer[..len]).is_err() {
                return drop([from, to].map(|socket| socket.shutdown(Shutdown::Both)));
            }
        }
    }
}
