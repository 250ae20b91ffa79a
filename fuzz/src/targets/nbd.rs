//! The input is all that one client sends to a server of its own.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread;

use anyhow::Result;
use bluestore::Depth;
use bluestore_nbd::{Disk, Options, Server};

use crate::Outcome;
use crate::specimen::Specimen;

/// A socket's buffer takes this much, so the client can send all before it reads.
const MAX_INPUT: usize = 32 << 10;

const SIMPLE_REPLY: [u8; 4] = 0x6744_6698_u32.to_be_bytes();
const STRUCTURED_REPLY: [u8; 4] = 0x668e_33ef_u32.to_be_bytes();

fn option(number: u32, data: &[u8]) -> Vec<u8> {
    [b"IHAVEOPT", &number.to_be_bytes()[..], &(data.len() as u32).to_be_bytes(), data].concat()
}

fn request(command: u32, len: u32) -> Vec<u8> {
    let (magic, cookie, offset) = (0x2560_9513_u32, 1_u64, 4000_u64);
    let (start, place) =
        ([magic, command].map(u32::to_be_bytes), [cookie, offset].map(u64::to_be_bytes));
    [start.as_flattened(), place.as_flattened(), &len.to_be_bytes()].concat()
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let flags = 3_u32.to_be_bytes().to_vec();
    let (export_name, list, info, go) =
        (option(1, &[]), option(3, &[]), option(6, &[0, 0, 0, 0, 0, 1, 0, 3]), option(7, &[0; 6]));
    let context = option(10, b"\0\0\0\0\0\0\0\x01\0\0\0\x0fbase:allocation");
    let write = [request(1, 4), b"data".to_vec()].concat();
    // Read, trim, cache, write zeroes and block status; then flush and disconnect.
    let others = [0, 4, 5, 6, 7].map(|command| request(command, 9000)).concat();
    let requests = [write, others, request(3, 0), request(2, 0)].concat();
    vec![
        [&flags[..], &export_name, &requests].concat(),
        [flags, list, option(8, &[]), context, info, go, requests].concat(),
    ]
}

fn talk(socket: &Path, input: &[u8]) -> io::Result<Vec<u8>> {
    let (mut client, mut replies) = (UnixStream::connect(socket)?, Vec::new());
    // The server may hang up at any point.
    drop(client.write_all(&input[..input.len().min(MAX_INPUT)]));
    drop(client.shutdown(Shutdown::Write));
    drop((&client).take(1 << 20).read_to_end(&mut replies));
    drop(io::copy(&mut client, &mut io::sink()));
    Ok(replies)
}

pub(crate) fn run(input: &[u8]) -> Result<Outcome> {
    // The path of a socket must be short.
    let (mut store, folder) = (Specimen::copy().mount()?, tempfile::tempdir_in("/tmp")?);
    let (disk, socket) = (Disk::open(&store, "c", "sharded")?, folder.path().join("socket"));
    let server = Server::unix(&socket)?;
    let shutdown = server.shutdown_handle();
    let replies = thread::scope(|scope| {
        let serving = scope.spawn(|| server.serve(&disk, &Options::default()));
        let replies = talk(&socket, input);
        shutdown.shut_down();
        serving.join().expect("the server does not panic").expect("it stops cleanly");
        replies
    })?;
    drop(disk);
    assert_eq!(store.fsck(Depth::Deep)?.findings, []);
    Ok(Outcome::of(replies.windows(4).any(|it| it == SIMPLE_REPLY || it == STRUCTURED_REPLY)))
}
