use bluestore::blockdev::sim::Fault;
use bluestore::{CommitMode, Transaction};
use rstest::rstest;

use crate::client::*;
use crate::rig::{DISK_SIZE, Rig};

const DATA: u32 = 0;
const HOLE: u32 = 3;

#[rstest]
fn bursts_of_unaligned_requests_match_a_model(
    #[values(Replies::Simple, Replies::Structured)] replies: Replies,
) {
    // Across the 4 GiB line.
    const BASE: u64 = (4 << 30) - (100 << 10);
    let (mut model, mut rng) = (vec![0; 256 << 10], fastrand::Rng::with_seed(1));
    let rig = Rig::new();
    rig.serve(|server| {
        let mut client = server.connect().open(replies);
        for _ in 0..100 {
            let (mut burst, mut expected) = (Vec::new(), Vec::new());
            for _ in 0..rng.usize(1..8) {
                let len = rng.u32(0..10_000);
                let start = rng.usize(..model.len() - len as usize);
                let (offset, part) = (BASE + start as u64, &mut model[start..][..len as usize]);
                let fua = if rng.u8(..4) == 0 { FUA } else { 0 };
                let kind = rng.u8(..10);
                match kind {
                    0..4 => rng.fill(part),
                    4..7 => part.fill(0),
                    _ => {}
                }
                burst.push(match kind {
                    0..4 => write(offset, part).with(fua),
                    4 => request(TRIM, offset, len).with(fua),
                    5 => request(WRITE_ZEROES, offset, len).with(fua | FAST_ZERO),
                    6 => request(WRITE_ZEROES, offset, len).with(fua | NO_HOLE),
                    _ => request(READ, offset, len).with(fua),
                });
                expected.push(if kind < 7 { DONE } else { Ok(part.to_vec()) });
            }
            client.send(burst);
            assert!(client.receive_all(expected.len()) == expected);
        }
    });
    assert!(rig.contents(BASE, model.len() as u64) == model);
}

#[test]
fn reads_wait_for_the_device_together_and_hold_up_no_other_request() {
    let rig = Rig::new().holding((0..32).flat_map(|block| [block; 4096]).collect());
    rig.serve(|server| {
        let (mut client, hold) = (server.open(), rig.device.hold_reads(|_| true));
        client.send((0..32).map(|block| request(READ, block * 4096, 4096)));
        hold.wait_for(32);
        assert_eq!(client.call(write(1 << 20, &[1; 4096]).with(FUA)), DONE);
        hold.release();
        assert!(client.receive_all(32).into_iter().eq((0..32).map(|block| Ok(vec![block; 4096]))));
    });
}

#[test]
fn block_status_tells_data_from_holes() {
    Rig::new().serve(|server| {
        let mut client = server.open();
        assert_eq!(client.status(0, u32::MAX, 0), [(u32::MAX, HOLE)]);
        client.call(write(4096, &[1; 5 * 4096])).unwrap();
        client.call(request(TRIM, 2 * 4096, 4096)).unwrap();
        client.call(request(WRITE_ZEROES, 5 * 4096, 4096)).unwrap();
        client.call(request(WRITE_ZEROES, 6 * 4096, 3 << 19).with(NO_HOLE)).unwrap();

        let runs = [(4000, HOLE), (4096, DATA), (4096, HOLE), (8192, DATA), (4096, HOLE)];
        assert_eq!(client.status(96, 6 * 4096 - 96, 0), runs);
        assert_eq!(client.status(6 * 4096, 2 << 20, 0), [(3 << 19, DATA), (1 << 19, HOLE)]);
        assert_eq!(client.status(0, 1 << 20, REQ_ONE), [(4096, HOLE)]);
        assert_eq!(client.status(4096, 1 << 20, REQ_ONE), [(4096, DATA)]);
        assert_eq!(client.status(4097, 10, REQ_ONE), [(10, DATA)]);
    });
}

#[test]
fn a_status_reply_that_is_cut_short_claims_nothing_about_the_rest() {
    let rig = Rig::new();
    let mut stripes = Transaction::new();
    (0..600).for_each(|stripe| _ = stripes.write("a", stripe * 8192, "x"));
    rig.store.commit("vms", &stripes).unwrap();
    rig.serve(|server| {
        let runs = server.open().status(0, 1 << 30, 0);
        assert_eq!(runs, [(4096, DATA), (4096, HOLE)].repeat(512)[..1023]);
    });
}

#[rstest]
fn a_bad_request_is_refused_and_the_connection_goes_on(
    #[values(Replies::Simple, Replies::Structured)] replies: Replies,
) {
    let rig = Rig::new();
    rig.serve(|server| {
        let mut client = server.connect().open(replies);
        let cases = [
            (request(READ, DISK_SIZE - 1, 2), EINVAL),
            (request(READ, u64::MAX, 2), EINVAL),
            (request(READ, 0, (32 << 20) + 1), EINVAL),
            (request(READ, 0, u32::MAX), EINVAL),
            (request(READ, 0, 1).with(NO_HOLE), EINVAL),
            (write(DISK_SIZE - 1, b"ab"), ENOSPC),
            (write(u64::MAX, b"ab"), ENOSPC),
            (write(0, b"ab").with(1 << 15), EINVAL),
            (request(TRIM, DISK_SIZE, 1), EINVAL),
            (request(WRITE_ZEROES, DISK_SIZE, 1), ENOSPC),
            (request(WRITE_ZEROES, 0, 4096).with(NO_HOLE | FAST_ZERO), ENOTSUP),
            (request(BLOCK_STATUS, DISK_SIZE, 1), EINVAL),
            (request(BLOCK_STATUS, 0, 0), EINVAL),
            (request(999, 0, u32::MAX), EINVAL),
        ];
        for (case, (request, errno)) in cases.into_iter().enumerate() {
            assert_eq!(client.call(request), Err(errno), "case {case}");
        }
        assert_eq!(client.call(write(DISK_SIZE, b"")), DONE);
        assert_eq!(client.read(DISK_SIZE, 0), DONE);
        assert_eq!(client.read(DISK_SIZE - 1, 1), Ok(vec![0]));
    });
    let stat = rig.store.stat("vms", "a").unwrap();
    assert_eq!((stat.size, stat.stored), (DISK_SIZE, 0));
}

#[test]
fn a_read_only_disk_refuses_every_change() {
    let mut rig = Rig::new().holding(b"kept".to_vec());
    rig.read_only = true;
    rig.serve(|server| {
        let mut client = server.open();
        for change in [write(0, b"lost"), request(TRIM, 0, 4096), request(WRITE_ZEROES, 0, 4096)] {
            assert_eq!(client.call(change), Err(EPERM));
        }
        assert_eq!(client.call(request(FLUSH, 0, 0)), DONE);
        assert_eq!(client.read(0, 4).unwrap(), b"kept");
    });
}

#[test]
fn a_full_store_refuses_only_the_writes_that_do_not_fit_until_a_trim() {
    let rig = Rig::with(CommitMode::default(), 4 << 20);
    let filled = rig.store.statfs().unwrap().free - 2 * 4096;
    let rig = rig.holding(vec![1; filled as usize]);
    rig.serve(|server| {
        let mut client = server.open();
        let at = |block: u64, blocks: usize| write(filled + block * 4096, &vec![2; blocks * 4096]);
        client.send([at(0, 1), at(1, 2), at(3, 1), at(4, 1)]);
        assert_eq!(client.receive_all(4), [DONE, Err(ENOSPC), DONE, Err(ENOSPC)]);
        assert_eq!(client.call(request(FLUSH, 0, 0)), DONE);
        let expected = [2, 0, 0, 2, 0].map(|byte| [byte; 4096]).concat();
        assert!(client.read(filled, 5 * 4096) == Ok(expected));

        assert_eq!(client.call(request(TRIM, 0, 8192)), DONE);
        assert_eq!(client.call(at(1, 2).with(FUA)), DONE);
    });
}

#[rstest]
fn data_that_cannot_be_read_is_an_error_without_a_payload(
    #[values(Replies::Simple, Replies::Structured)] replies: Replies,
) {
    let rig = Rig::new().holding(vec![1; 8192]);
    rig.serve(|server| {
        let mut client = server.connect().open(replies);
        rig.device.fail_next(Fault::Read);
        assert_eq!(client.read(4096, 4096), Err(EIO));

        let first = &rig.store.placements("vms", "a", 0..4096, 1).unwrap()[0];
        rig.device.poke(first.physical[0].start, b"rot").unwrap();
        assert_eq!(client.read(0, 8192), Err(EIO));
        assert_eq!(client.read(4096, 2), Ok(vec![1, 1]));

        rig.store.commit("vms", Transaction::new().truncate("a", 8192)).unwrap();
        assert_eq!(client.read(4096, 8192), Err(EIO));
    });
}

#[test]
fn a_clone_keeps_what_was_answered_before_it_and_nothing_after() {
    let rig = Rig::new();
    rig.serve(|server| {
        let mut client = server.open();
        client.call(write(0, b"before")).unwrap();
        rig.store.commit("vms", Transaction::new().clone_object("a", "snapshot")).unwrap();
        client.call(write(0, b"after!")).unwrap();
    });
    assert_eq!(rig.store.read("vms", "snapshot", 0, 6).unwrap(), "before");
    assert_eq!(rig.contents(0, 6), b"after!");
}

fn changes_at(offset: u64) -> [Request; 4] {
    let zeroes = request(WRITE_ZEROES, offset, 2);
    [write(offset, b"xx"), request(TRIM, offset, 2), zeroes.clone(), zeroes.with(NO_HOLE)]
}

#[test]
fn no_change_grows_a_disk_that_was_cut() {
    let rig = Rig::new();
    rig.serve(|server| {
        let mut client = server.open();
        rig.store.commit("vms", Transaction::new().truncate("a", 100)).unwrap();
        for change in changes_at(99) {
            assert_eq!(client.call(change), Err(EIO));
        }
        client.send([write(98, b"ok"), write(100, b"no")]);
        assert_eq!(client.receive_all(2), [DONE, Err(EIO)]);
        assert_eq!(server.open().call(write(100, b"no")), Err(ENOSPC));
    });
    assert_eq!(rig.contents(98, 10), b"ok");
}

#[test]
fn an_object_that_takes_a_disks_name_is_only_for_new_connections() {
    let rig = Rig::new();
    rig.serve(|server| {
        let mut client = server.open();
        let mut replacement = Transaction::new();
        replacement.remove("a").write("a", 0, "new").truncate("a", DISK_SIZE);
        rig.store.commit("vms", &replacement).unwrap();
        let reads = [request(READ, 0, 2), request(BLOCK_STATUS, 0, 2)];
        for request in changes_at(0).into_iter().chain(reads) {
            assert_eq!(client.call(request), Err(EIO));
        }
        assert_eq!(server.open().call(write(0, b"N")), DONE);
    });
    assert_eq!(rig.contents(0, 3), b"New");
}
