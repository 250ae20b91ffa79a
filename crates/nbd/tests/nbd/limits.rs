use std::io::{ErrorKind, Write};
use std::net::Shutdown;
use std::time::Duration;

use bluestore::CommitMode;

use crate::client::*;
use crate::rig::Rig;

#[test]
fn the_largest_request_is_served() {
    let data: Vec<u8> = (0..=255).flat_map(|byte| [byte; 128 << 10]).collect();
    Rig::with(CommitMode::default(), 48 << 20).serve(|server| {
        let mut client = server.open();
        assert_eq!(client.call(write(1, &data)), DONE);
        assert!(client.read(1, 32 << 20) == Ok(data));
    });
}

#[test]
fn an_oversized_write_is_refused_before_its_data_comes() {
    Rig::new().serve(|server| {
        for len in [(32 << 20) + 1, u32::MAX] {
            let mut client = server.open();
            assert_eq!(client.call(request(WRITE, 0, len)), Err(EINVAL));
            assert!(client.is_closed());
        }
    });
}

#[test]
fn garbage_or_half_a_write_ends_the_connection_and_changes_nothing() {
    let rig = Rig::new();
    rig.serve(|server| {
        let mut client = server.open();
        client.put(&[0xaa; 28]);
        assert!(client.is_closed());

        let mut client = server.open();
        client.send([request(WRITE, 0, 8192)]);
        client.put(&[1; 4096]);
        client.socket.shutdown(Shutdown::Write).unwrap();
        assert!(client.is_closed());
    });
    assert_eq!(rig.store.stat("vms", "a").unwrap().stored, 0);
}

#[test]
fn a_connection_starts_no_more_reads_than_its_budget_holds() {
    let rig = Rig::new().holding(vec![1; 4096]);
    rig.serve(|server| {
        let (mut client, hold) = (server.open(), rig.device.hold_reads(|_| true));
        // The flush is answered from a batch, which is sent when the thread finds no more room.
        let reads = vec![request(READ, 0, 4 << 20); 20];
        let flush = client.send([request(FLUSH, 0, 0)].into_iter().chain(reads));
        assert_eq!(client.receive(), (flush, DONE));
        hold.wait_for(7);
        assert_eq!(hold.held(), 7);
        hold.release();
        (0..20).for_each(|_| assert_eq!(client.receive().1.unwrap().len(), 4 << 20));
    });
}

#[test]
fn a_client_that_takes_no_replies_holds_up_neither_others_nor_shutdown() {
    let mut rig = Rig::new().holding(vec![1; 4096]);
    rig.options.shutdown_timeout = Duration::ZERO;
    let mut _kept_open = None;
    rig.serve(|server| {
        let mut deaf = server.open();
        deaf.send(vec![request(READ, 0, 8 << 20); 1000].into_iter().chain([write(0, b"never")]));
        deaf.take(1);
        _kept_open = Some(deaf);

        let mut other = server.open();
        assert_eq!(other.call(write(8192, b"x").with(FUA)), DONE);
        assert_eq!(other.read(0, 5), Ok(vec![1; 5]));
    });
}

#[test]
fn connections_past_the_limit_are_closed_until_one_leaves() {
    let mut rig = Rig::new();
    rig.options.max_connections = 2.try_into().unwrap();
    rig.serve(|server| {
        let (mut first, _second) = (server.open(), server.open());
        assert!(server.connect().is_closed());
        first.send([request(DISCONNECT, 0, 0)]);
        assert!(first.is_closed());
        assert_eq!(server.open().read(0, 1), Ok(vec![0]));
    });
}

#[test]
fn idle_connections_keep_no_client_out_and_push_none_out() {
    let mut rig = Rig::new();
    rig.options.max_connections = 3.try_into().unwrap();
    rig.serve(|server| {
        let mut first = server.open();
        let _idle = [(); 20].map(|()| server.connect());
        assert_eq!(server.open().read(0, 1), Ok(vec![0]));
        assert_eq!(first.read(0, 1), Ok(vec![0]));
    });
}

#[test]
fn a_handshake_that_never_ends_is_cut_off_whether_silent_or_busy() {
    let mut rig = Rig::new();
    rig.options.handshake_timeout = Duration::from_millis(50);
    rig.serve(|server| {
        for busy in [false, true] {
            let mut socket = server.connect().socket;
            let mut sender = socket.try_clone().unwrap();
            std::thread::scope(|scope| {
                scope.spawn(move || {
                    let mut next = &b"\0\0\0\x03"[..];
                    while busy && sender.write_all(next).is_ok() {
                        next = b"IHAVEOPT\0\0\0\x03\0\0\0\0";
                    }
                });
                let end = std::io::copy(&mut socket, &mut std::io::sink());
                let end = end.map_err(|error| error.kind());
                assert!(matches!(end, Ok(_) | Err(ErrorKind::ConnectionReset)), "{end:?}");
            });
        }
    });
}
