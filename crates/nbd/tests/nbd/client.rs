//! A small client that shares no code with the server.

use std::io::{ErrorKind, Read, Write};
use std::time::Duration;

use bytes::{Buf, BufMut};
use socket2::Socket;

pub(crate) const READ: u16 = 0;
pub(crate) const WRITE: u16 = 1;
pub(crate) const DISCONNECT: u16 = 2;
pub(crate) const FLUSH: u16 = 3;
pub(crate) const TRIM: u16 = 4;
pub(crate) const WRITE_ZEROES: u16 = 6;
pub(crate) const BLOCK_STATUS: u16 = 7;

pub(crate) const FUA: u16 = 1;
pub(crate) const NO_HOLE: u16 = 2;
pub(crate) const REQ_ONE: u16 = 8;
pub(crate) const FAST_ZERO: u16 = 16;

pub(crate) const EPERM: u32 = 1;
pub(crate) const EIO: u32 = 5;
pub(crate) const EINVAL: u32 = 22;
pub(crate) const ENOSPC: u32 = 28;
pub(crate) const ENOTSUP: u32 = 95;

pub(crate) const OPT_GO: u32 = 7;
pub(crate) const OPT_STRUCTURED_REPLY: u32 = 8;
pub(crate) const OPT_SET_META_CONTEXT: u32 = 10;
pub(crate) const ACK: u32 = 1;

/// The payload, or the error number.
pub(crate) type Outcome = Result<Vec<u8>, u32>;
pub(crate) const DONE: Outcome = Ok(Vec::new());

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Replies {
    Simple,
    Structured,
}

#[derive(Clone)]
pub(crate) struct Request {
    command: u16,
    flags: u16,
    offset: u64,
    len: u32,
    data: Vec<u8>,
}

pub(crate) fn request(command: u16, offset: u64, len: u32) -> Request {
    Request { command, flags: 0, offset, len, data: Vec::new() }
}

pub(crate) fn write(offset: u64, data: &[u8]) -> Request {
    Request { data: data.to_vec(), ..request(WRITE, offset, data.len() as u32) }
}

impl Request {
    pub(crate) fn with(self, flags: u16) -> Self {
        Self { flags, ..self }
    }
}

pub(crate) fn string(text: &str) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()
}

pub(crate) fn info(export: &str) -> Vec<u8> {
    [string(export), vec![0, 0]].concat()
}

pub(crate) fn queries(export: &str, queries: &[&str]) -> Vec<u8> {
    let mut data = string(export);
    data.put_u32(queries.len() as u32);
    data.extend(queries.iter().flat_map(|query| string(query)));
    data
}

pub(crate) struct Client {
    pub(crate) socket: Socket,
    replies: Replies,
    /// The command, offset and length of each request so far. Its index is its cookie.
    sent: Vec<(u16, u64, u32)>,
}

impl Client {
    pub(crate) fn new(socket: impl Into<Socket>) -> Self {
        let socket = socket.into();
        // A hang becomes a failure.
        socket.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        Self { socket, replies: Replies::Simple, sent: Vec::new() }
    }

    pub(crate) fn put(&mut self, bytes: &[u8]) {
        self.socket.write_all(bytes).unwrap();
    }

    pub(crate) fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.socket.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// Whether the next thing from the server is the end of the connection.
    pub(crate) fn is_closed(&mut self) -> bool {
        matches!(
            self.socket.read(&mut [0]).map_err(|error| error.kind()),
            Ok(0) | Err(ErrorKind::ConnectionReset)
        )
    }

    pub(crate) fn greet(mut self, flags: u32) -> Self {
        assert_eq!(self.take(18), b"NBDMAGICIHAVEOPT\0\x03");
        self.put(&flags.to_be_bytes());
        self
    }

    pub(crate) fn send_option(&mut self, option: u32, data: &[u8]) {
        let len = (data.len() as u32).to_be_bytes();
        self.put(&[b"IHAVEOPT", &option.to_be_bytes()[..], &len, data].concat());
    }

    /// The data of the replies before the last, each led by its type; and the last one's type.
    pub(crate) fn option(&mut self, option: u32, data: &[u8]) -> (Vec<(u32, Vec<u8>)>, u32) {
        self.send_option(option, data);
        let mut replies = Vec::new();
        loop {
            let mut header = &self.take(20)[..];
            assert_eq!((header.get_u64(), header.get_u32()), (0x3e889045565a9, option));
            let (kind, data) = (header.get_u32(), self.take(header.get_u32() as usize));
            if kind == ACK || kind >> 31 == 1 {
                return (replies, kind);
            }
            replies.push((kind, data));
        }
    }

    /// The whole handshake. Structured replies come with `base:allocation`.
    pub(crate) fn open(self, replies: Replies) -> Self {
        let mut client = Self { replies, ..self.greet(3) };
        if replies == Replies::Structured {
            assert_eq!(client.option(OPT_STRUCTURED_REPLY, &[]).1, ACK);
            let wanted = queries("", &["base:allocation"]);
            assert_eq!(client.option(OPT_SET_META_CONTEXT, &wanted).0.len(), 1);
        }
        assert_eq!(client.option(OPT_GO, &info("")).1, ACK);
        client
    }

    /// Sends the requests in one piece, and returns the first one's cookie.
    pub(crate) fn send(&mut self, requests: impl IntoIterator<Item = Request>) -> usize {
        let (first, mut bytes) = (self.sent.len(), Vec::new());
        for Request { command, flags, offset, len, data } in requests {
            bytes.put_u32(0x25609513);
            bytes.put_u16(flags);
            bytes.put_u16(command);
            bytes.put_u64(self.sent.len() as u64);
            bytes.put_u64(offset);
            bytes.put_u32(len);
            bytes.extend(data);
            self.sent.push((command, offset, len));
        }
        self.put(&bytes);
        first
    }

    /// The next reply, with its cookie.
    pub(crate) fn receive(&mut self) -> (usize, Outcome) {
        let mut header = &self.take(16)[..];
        let (magic, status, cookie) = (header.get_u32(), header.get_u32(), header.get_u64());
        let (command, offset, len) = self.sent[cookie as usize];
        if magic == 0x67446698 {
            assert!(command != READ || self.replies == Replies::Simple);
            let len = if command == READ { len as usize } else { 0 };
            return (cookie as usize, if status == 0 { Ok(self.take(len)) } else { Err(status) });
        }
        assert!(magic == 0x668e33ef && self.replies == Replies::Structured);
        assert_eq!(status >> 16, 1, "the chunk is the last");
        let chunk_len = (&self.take(4)[..]).get_u32();
        let mut chunk = &self.take(chunk_len as usize)[..];
        let outcome = match status as u16 {
            0 => Ok(chunk.to_vec()),
            1 => {
                assert!(chunk.get_u64() == offset && !chunk.is_empty());
                Ok(chunk.to_vec())
            }
            5 => {
                assert_eq!(chunk.get_u32(), 1, "the context's id");
                Ok(chunk.to_vec())
            }
            0x8001 => {
                let errno = chunk.get_u32();
                assert!(usize::from(chunk.get_u16()) == chunk.len() && !chunk.is_empty());
                Err(errno)
            }
            other => panic!("chunk type {other}"),
        };
        (cookie as usize, outcome)
    }

    /// The next `count` replies, in the order of their requests.
    pub(crate) fn receive_all(&mut self, count: usize) -> Vec<Outcome> {
        let mut replies: Vec<_> = (0..count).map(|_| self.receive()).collect();
        replies.sort_by_key(|(cookie, _)| *cookie);
        assert!(replies.windows(2).all(|pair| pair[0].0 != pair[1].0));
        replies.into_iter().map(|(_, outcome)| outcome).collect()
    }

    /// Sends a request, whose reply must be the next.
    pub(crate) fn call(&mut self, request: Request) -> Outcome {
        let sent = self.send([request]);
        let (cookie, outcome) = self.receive();
        assert_eq!(cookie, sent, "another request was answered first");
        outcome
    }

    pub(crate) fn read(&mut self, offset: u64, len: u32) -> Outcome {
        self.call(request(READ, offset, len))
    }

    /// The length and flags of each descriptor.
    pub(crate) fn status(&mut self, offset: u64, len: u32, flags: u16) -> Vec<(u32, u32)> {
        let bytes = self.call(request(BLOCK_STATUS, offset, len).with(flags)).unwrap();
        bytes.chunks(8).map(|mut pair| (pair.get_u32(), pair.get_u32())).collect()
    }
}
