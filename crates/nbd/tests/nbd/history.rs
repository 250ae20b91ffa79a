//! Frozen disks, and disks under a quota.

use bluestore::Transaction;

use crate::client::*;
use crate::rig::{Rig, Running};

fn is_offered_read_only(server: &Running) -> bool {
    let (replies, _) = server.connect().greet(3).option(OPT_GO, &info(""));
    let (_, export) = replies.iter().find(|(_, data)| data.starts_with(&[0, 0])).unwrap();
    export[11] & 2 != 0
}

fn assert_unchangeable(client: &mut Client) {
    for change in [write(0, b"lost"), request(TRIM, 0, 4096), request(WRITE_ZEROES, 0, 4096)] {
        assert_eq!(client.call(change), Err(EPERM));
    }
    assert_eq!(client.call(request(FLUSH, 0, 0)), DONE);
    assert_eq!(client.read(0, 4).unwrap(), b"kept");
}

#[test]
fn a_frozen_disk_is_read_only_until_it_is_thawed() {
    let rig = Rig::new().holding(b"kept".to_vec());
    rig.store.commit("vms", Transaction::new().freeze("a")).unwrap();
    rig.serve(|server| {
        assert!(is_offered_read_only(server));
        assert_unchangeable(&mut server.open());
        rig.store.commit("vms", Transaction::new().thaw("a")).unwrap();
        assert!(!is_offered_read_only(server));
        assert_eq!(server.open().call(write(0, b"next")), DONE);
    });
}

#[test]
fn a_disk_that_is_frozen_under_a_client_keeps_what_was_answered_and_takes_no_more() {
    let rig = Rig::new();
    rig.serve(|server| {
        let mut client = server.open();
        assert_eq!(client.call(write(0, b"kept")), DONE);
        rig.store.commit("vms", Transaction::new().freeze("a")).unwrap();
        assert_unchangeable(&mut client);
        assert!(is_offered_read_only(server));
        rig.store.commit("vms", Transaction::new().thaw("a")).unwrap();
        assert_eq!(client.call(write(0, b"next").with(FUA)), DONE);
    });
    assert_eq!(rig.contents(0, 4), b"next");
}

#[test]
fn a_quota_refuses_growth_until_a_trim() {
    const HALF: usize = 512 << 10;
    let rig = Rig::new().holding(vec![1; HALF]);
    rig.store.commit("vms", Transaction::new().set_quota(Some(2 * HALF as u64 - 4096))).unwrap();
    rig.serve(|server| {
        let (mut client, growth) = (server.open(), write(1 << 30, &vec![2; HALF]));
        assert_eq!(client.call(growth.clone()), Err(ENOSPC));
        assert_eq!(client.call(write(0, &vec![3; HALF])), DONE);
        assert_eq!(client.call(request(TRIM, 0, HALF as u32)), DONE);
        assert_eq!(client.call(growth.with(FUA)), DONE);
    });
}
