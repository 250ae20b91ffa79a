use std::sync::Arc;
use std::time::Duration;

use bluestore::{Commit, ObjectRequest, ReadReply, ReadRequest, Readable, Result, Store};
use bluestore::{Writable, WriteRequest};
use bluestore_nbd::{Disk, Server};
use parking_lot::{Condvar, Mutex};

use crate::client::*;
use crate::rig::Rig;

const TOGETHER: usize = 4;

/// Its first reads and changes end only once [`TOGETHER`] are under way.
#[derive(Debug)]
struct Distant<'a> {
    store: &'a Store,
    begun: Mutex<usize>,
    has_begun: Condvar,
}

impl Distant<'_> {
    fn wait_for_the_others(&self) {
        let mut begun = self.begun.lock();
        *begun += 1;
        self.has_begun.notify_all();
        self.has_begun.wait_while_for(&mut begun, |it| *it < TOGETHER, Duration::from_secs(60));
        assert!(*begun >= TOGETHER, "requests are carried out one by one");
    }
}

impl Readable for Distant<'_> {
    fn answer(&self, request: ReadRequest) -> Result<ReadReply> {
        if matches!(request, ReadRequest::Object { request: ObjectRequest::Read { .. }, .. }) {
            self.wait_for_the_others();
        }
        self.store.answer(request)
    }
}

impl Writable for Distant<'_> {
    fn execute(&self, request: WriteRequest) -> Result<Commit> {
        self.wait_for_the_others();
        self.store.execute(request)
    }

    fn snapshot(&self, _: Option<&str>) -> Result<Box<dyn Readable + '_>> {
        unreachable!("a disk takes no snapshot")
    }

    fn snapshot_owned(self: Arc<Self>, _: Option<&str>) -> Result<Box<dyn Readable>> {
        unreachable!("a disk takes no snapshot")
    }
}

#[test]
fn workers_keep_several_requests_of_one_connection_in_flight() {
    let mut rig = Rig::new().holding(vec![1; 4 * 4096]);
    rig.options.workers = TOGETHER;
    let store = Distant { store: &rig.store, begun: 0.into(), has_begun: Condvar::new() };
    let server = Server::tcp(([127, 0, 0, 1], 0).into()).unwrap();
    let address = server.tcp_address().unwrap();
    let served = rig.serve_on(server, &Disk::open(&store, "vms", "a").unwrap(), |_| {
        let socket = std::net::TcpStream::connect(address).unwrap();
        let mut client = Client::new(socket).open(Replies::Structured);
        let (read, trim) = (|offset| request(READ, offset, 1), request(TRIM, 4096, 4096));
        client.send([write(0, b"new").with(FUA), read(8192), trim, read(12_288)]);
        assert_eq!(client.receive_all(TOGETHER), [DONE, Ok(vec![1]), DONE, Ok(vec![1])]);
    });
    served.unwrap();
    assert_eq!([rig.contents(0, 3), rig.contents(4096, 3)], [*b"new", [0; 3]]);
}
