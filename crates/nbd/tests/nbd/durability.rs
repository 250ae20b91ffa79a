use bluestore::CommitMode;
use bluestore::blockdev::sim::Fault;
use rstest::rstest;

use crate::client::*;
use crate::rig::Rig;

#[rstest]
fn a_flush_on_one_connection_carries_anothers_changes_through_a_power_cut(
    #[values(CommitMode::Journal, CommitMode::KvLog)] commit: CommitMode,
) {
    let rig = Rig::with(commit, 16 << 20).holding(vec![1; 3 * 4096]);
    let served = rig.try_serve(|server| {
        let (mut writer, mut flusher) = (server.open(), server.open());
        let hold = rig.device.hold_flushes();
        for change in [write(0, &[2; 4096]), write(4096, b"abc"), request(TRIM, 8192, 4096)] {
            assert_eq!(writer.call(change), DONE);
        }
        let flush = flusher.send([request(FLUSH, 0, 0)]);
        hold.wait();
        assert_eq!(flusher.read(4096, 3).unwrap(), b"abc", "and the flush is not answered yet");
        hold.release();
        assert_eq!(flusher.receive(), (flush, DONE));
        rig.device.power().cut();
    });
    served.unwrap();
    let expected = [&[2; 4096][..], b"abc", &[1; 4093], &[0; 4096]].concat();
    assert!(rig.after_power_cut().contents(0, 3 * 4096) == expected);
}

#[rstest]
#[case::write(write(0, &[2; 4096]), 2)]
#[case::trim(request(TRIM, 0, 4096), 0)]
#[case::write_zeroes(request(WRITE_ZEROES, 0, 4096), 0)]
fn a_forced_change_is_answered_only_once_it_is_durable(#[case] change: Request, #[case] byte: u8) {
    let rig = Rig::new().holding(vec![1; 4096]);
    rig.serve(|server| {
        let (mut client, hold) = (server.open(), rig.device.hold_flushes());
        let forced = client.send([change.with(FUA)]);
        hold.wait();
        assert_eq!(client.read(0, 1), Ok(vec![byte]), "and the change is not answered yet");
        hold.release();
        assert_eq!(client.receive(), (forced, DONE));
        rig.device.power().cut();
    });
    assert_eq!(rig.after_power_cut().contents(0, 4096), [byte; 4096]);
}

#[rstest]
#[case(Fault::Write, EIO)]
#[case(Fault::Flush, EIO)]
#[case(Fault::NoSpace, ENOSPC)]
fn a_failed_commit_fails_every_later_flush_and_the_server(
    #[case] fault: Fault,
    #[case] errno: u32,
) {
    let rig = Rig::new();
    let served = rig.try_serve(|server| {
        let mut client = server.open();
        let holds = (rig.device.hold_writes(|_| true), rig.device.hold_flushes());
        rig.device.fail_next(fault);
        assert_eq!(client.call(write(0, &[1; 4096])), DONE);
        drop(holds);
        for mut client in [client, server.open()] {
            assert_eq!(client.call(request(FLUSH, 0, 0)), Err(errno));
            assert_eq!(client.call(write(0, b"x")), Err(errno));
            assert_eq!(client.call(request(FLUSH, 0, 0)), Err(errno));
        }
    });
    assert!(matches!(served, Err(bluestore_nbd::Error::Store(_))));
}

#[test]
fn shutdown_answers_what_is_under_way_and_leaves_unflushed_writes_durable() {
    let mut rig = Rig::new().holding(vec![1; 4096]);
    rig.options.shutdown_timeout = std::time::Duration::MAX;
    rig.serve(|server| {
        let (mut client, mut idle) = (server.open(), server.open());
        let holds = (rig.device.hold_reads(|_| true), rig.device.hold_flushes());
        assert_eq!(client.call(write(4096, &[2; 4096])), DONE);
        let read = client.send([request(READ, 0, 1)]);
        holds.0.wait();
        server.shutdown.shut_down();
        assert!(idle.is_closed());
        drop(holds);
        assert_eq!(client.receive(), (read, Ok(vec![1])));
        assert!(client.is_closed());
    });
    assert_eq!(rig.after_power_cut().contents(4096, 4096), [2; 4096]);
}

#[test]
fn a_disconnect_comes_after_the_requests_before_it() {
    Rig::new().serve(|server| {
        let mut client = server.open();
        client.send([write(0, b"last"), request(FLUSH, 0, 0), request(DISCONNECT, 0, 0)]);
        assert_eq!(client.receive_all(2), [DONE, DONE]);
        assert!(client.is_closed());
        assert_eq!(server.open().read(0, 4).unwrap(), b"last");
    });
}
