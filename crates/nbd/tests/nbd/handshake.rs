use std::net::TcpStream;

use bluestore::Transaction;
use bluestore_nbd::{Disk, Server};
use rstest::rstest;

use crate::client::*;
use crate::rig::{DISK_SIZE, Rig};

const OPT_EXPORT_NAME: u32 = 1;
const OPT_ABORT: u32 = 2;
const OPT_LIST: u32 = 3;
const OPT_STARTTLS: u32 = 5;
const OPT_INFO: u32 = 6;
const OPT_LIST_META_CONTEXT: u32 = 9;

const ERR_UNSUP: u32 = 0x8000_0001;
const ERR_INVALID: u32 = 0x8000_0003;
const ERR_UNKNOWN: u32 = 0x8000_0006;

fn size_and_flags(flags: u16) -> Vec<u8> {
    [&DISK_SIZE.to_be_bytes()[..], &flags.to_be_bytes()].concat()
}

#[rstest]
#[case::writable(false, 0b1001_1110_1101)]
#[case::read_only(true, 0b0001_1000_1111)]
fn list_info_and_go_describe_the_disk(#[case] read_only: bool, #[case] flags: u16) {
    let mut rig = Rig::new();
    rig.read_only = read_only;
    rig.serve(|server| {
        let mut client = server.connect().greet(3);
        assert_eq!(client.option(OPT_LIST, &[]), (vec![(2, string("vms/a"))], ACK));
        assert_eq!(client.option(OPT_STRUCTURED_REPLY, &[]), (vec![], ACK));
        let expected = vec![
            (3, [vec![0, 0], size_and_flags(flags)].concat()),
            (3, b"\0\x01vms/a".to_vec()),
            (3, vec![0, 3, 0, 0, 0, 1, 0, 0, 0x10, 0, 2, 0, 0, 0]),
        ];
        assert_eq!(client.option(OPT_INFO, &info("")), (expected.clone(), ACK));
        assert_eq!(client.option(OPT_GO, &info("vms/a")), (expected, ACK));
        assert_eq!(client.call(request(FLUSH, 0, 0)), DONE);
    });
}

#[rstest]
fn export_name_is_padded_unless_the_client_declines(
    #[values((1, 124), (3, 0))] form: (u32, usize),
) {
    let (client_flags, zeros) = form;
    Rig::new().serve(|server| {
        let mut client = server.connect().greet(client_flags);
        client.send_option(OPT_EXPORT_NAME, b"vms/a");
        let expected = [size_and_flags(0b1001_0110_1101), vec![0; zeros]].concat();
        assert_eq!(client.take(expected.len()), expected);
        assert_eq!(client.read(5, 3), Ok(vec![0; 3]));
    });
}

#[test]
fn a_refused_option_leaves_the_handshake_usable() {
    Rig::new().serve(|server| {
        let mut client = server.connect().greet(3);
        for (option, data, error) in [
            (OPT_STARTTLS, vec![], ERR_UNSUP),
            (9999, vec![1; 1000], ERR_UNSUP),
            (OPT_LIST, vec![0], ERR_INVALID),
            (OPT_STRUCTURED_REPLY, vec![0], ERR_INVALID),
            (OPT_GO, info("vms/b"), ERR_UNKNOWN),
            (OPT_GO, vec![], ERR_INVALID),
            (OPT_GO, vec![0xff; 6], ERR_INVALID),
            (OPT_INFO, vec![0, 0, 0, 0, 0, 2, 0, 3], ERR_INVALID),
            (OPT_LIST_META_CONTEXT, queries("vms/b", &[]), ERR_UNKNOWN),
            (OPT_LIST_META_CONTEXT, vec![0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff], ERR_INVALID),
            (OPT_SET_META_CONTEXT, queries("", &["base:allocation"]), ERR_INVALID),
        ] {
            assert_eq!(client.option(option, &data), (vec![], error), "{option} {data:?}");
        }
        assert_eq!(client.option(OPT_GO, &info("")).1, ACK);
        assert_eq!(client.call(request(BLOCK_STATUS, 0, 512)), Err(EINVAL));
    });
}

#[test]
fn a_wildcard_lists_the_context_but_does_not_select_it() {
    Rig::new().serve(|server| {
        let mut client = server.connect().greet(3);
        client.option(OPT_STRUCTURED_REPLY, &[]);
        let (list, set) = (OPT_LIST_META_CONTEXT, OPT_SET_META_CONTEXT);
        for (option, asked, id) in [
            (list, &[][..], Some(0)),
            (list, &["base:"], Some(0)),
            (list, &["qemu:"], None),
            (set, &["qemu:dirty-bitmap:x", "base:allocation"], Some(1)),
            (set, &["base:"], None),
            (set, &[], None),
        ] {
            let reply = id.map(|id| (4, [&[0, 0, 0, id][..], b"base:allocation"].concat()));
            assert_eq!(client.option(option, &queries("", asked)), (Vec::from_iter(reply), ACK));
        }
    });
}

#[test]
fn abort_and_each_fault_without_a_reply_end_only_that_connection() {
    Rig::new().serve(|server| {
        assert!(server.connect().greet(4).is_closed());
        for bytes in [
            &b"GET / HTTP/1.1\r\n"[..],
            b"IHAVEOPT\0\0\0\x07\xff\xff\xff\xff",
            b"IHAVEOPT\0\0\0\x01\0\0\0\x05vms/b",
        ] {
            let mut client = server.connect().greet(3);
            client.put(bytes);
            assert!(client.is_closed());
        }
        let mut client = server.connect().greet(3);
        assert_eq!(client.option(OPT_ABORT, &[]), (vec![], ACK));
        assert!(client.is_closed());
        assert_eq!(server.open().read(0, 1), Ok(vec![0]));
    });
}

#[rstest]
#[case::not_text(b"a\0\xff".to_vec(), r"vms/a\x00\xff")]
#[case::too_long(vec![b'x'; 4096], "")]
fn any_object_has_an_export_name_that_the_protocol_allows(
    #[case] object: Vec<u8>,
    #[case] export: &str,
) {
    let rig = Rig::new();
    rig.store.commit("vms", Transaction::new().touch(&object)).unwrap();
    let disk = Disk::open(&rig.store, "vms", &object).unwrap();
    let server = Server::tcp(([127, 0, 0, 1], 0).into()).unwrap();
    let client = Client::new(TcpStream::connect(server.tcp_address().unwrap()).unwrap());
    let served = rig.serve_on(server, &disk, |_| {
        let mut client = client.greet(3);
        assert_eq!(client.option(OPT_LIST, &[]).0, [(2, string(export))]);
        assert_eq!(client.option(OPT_GO, &info(export)).1, ACK);
    });
    served.unwrap();
}
