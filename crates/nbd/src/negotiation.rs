//! The handshake: the client sends options until it picks a disk or gives up.

use std::io::{self, Read, Write};

use crate::Disk;
use crate::disks::Exports;
use crate::wire::handshake::{self, Export, Opt, OptReply, Refusal};
use crate::wire::{ALLOCATION, ALLOCATION_ID, Framing, violation};

const MALFORMED: OptReply = OptReply::Refused(Refusal::Invalid, "the option's data is malformed");

/// What the two sides have agreed on.
#[derive(Clone, Copy, Default)]
pub(crate) struct Negotiated {
    pub(crate) framing: Framing,
    /// Whether the client has selected `base:allocation`.
    pub(crate) allocation: bool,
}

/// Returns `None` if the client leaves in good order without picking a disk. `on_picked` is called
/// before the client learns that it has one.
pub(crate) fn negotiate<'a>(
    stream: &mut (impl Read + Write),
    exports: Exports<'_, 'a>,
    on_picked: impl Fn(),
) -> io::Result<Option<(Disk<'a>, Negotiated)>> {
    stream.write_all(&handshake::greeting())?;
    let padding = handshake::read_client_flags(stream)?;
    let mut negotiation = Negotiation { exports, described: None, terms: Negotiated::default() };
    loop {
        let (option, data) = Opt::read(stream)?;
        if option == Opt::EXPORT_NAME {
            // This option has no way to say no.
            let (disk, _) = negotiation.find(&data).map_err(|_| violation("no such export"))?;
            on_picked();
            stream.write_all(&[negotiation.export(&disk).encode(), vec![0; padding]].concat())?;
            return Ok(Some((disk, negotiation.terms)));
        }

        let answer = negotiation.answer(option, &data);
        let is_picked = option == Opt::GO && answer.is_ok();
        if is_picked {
            on_picked();
        }
        let (replies, last) = match answer {
            Ok(replies) => (replies, OptReply::Ack),
            Err(refusal) => (Vec::new(), refusal),
        };
        let replies = replies.iter().chain([&last]).flat_map(|reply| option.reply(reply));
        stream.write_all(&replies.collect::<Vec<_>>())?;
        match option {
            Opt::GO if is_picked => return Ok(negotiation.described.zip(Some(negotiation.terms))),
            Opt::ABORT => return Ok(None),
            _ => {}
        }
    }
}

struct Negotiation<'e, 'a> {
    exports: Exports<'e, 'a>,
    /// The last disk that the client was told about.
    described: Option<Disk<'a>>,
    terms: Negotiated,
}

impl<'a> Negotiation<'_, 'a> {
    /// The replies that come before the acknowledgement, or the refusal.
    fn answer(&mut self, option: Opt, data: &[u8]) -> Result<Vec<OptReply>, OptReply> {
        match option {
            Opt::ABORT => Ok(Vec::new()),
            Opt::LIST | Opt::STRUCTURED_REPLY if !data.is_empty() => Err(MALFORMED),
            Opt::LIST => match self.exports.names() {
                Ok(names) => Ok(names.into_iter().map(OptReply::Server).collect()),
                Err(_) => {
                    Err(OptReply::Refused(Refusal::UnknownExport, "the disks cannot be listed"))
                }
            },
            Opt::STRUCTURED_REPLY => {
                self.terms.framing = Framing::Structured;
                Ok(Vec::new())
            }
            Opt::INFO | Opt::GO => {
                let (disk, name) = self.find(handshake::parse_info(data).ok_or(MALFORMED)?)?;
                let export = self.export(&disk);
                self.described = Some(disk);
                Ok(vec![OptReply::Export(export), OptReply::Name(name), OptReply::BlockSizes])
            }
            Opt::LIST_META_CONTEXT => {
                let queries = self.queries(data)?;
                let matches = |query: &&[u8]| [ALLOCATION, b"base:"].contains(query);
                Ok(context(queries.is_empty() || queries.iter().any(matches), 0))
            }
            Opt::SET_META_CONTEXT => {
                // Even one that is refused undoes the selection before it.
                self.terms.allocation = false;
                if self.terms.framing != Framing::Structured {
                    return Err(OptReply::Refused(Refusal::Invalid, "it needs structured replies"));
                }
                self.terms.allocation = self.queries(data)?.contains(&ALLOCATION);
                Ok(context(self.terms.allocation, ALLOCATION_ID))
            }
            _ => Err(OptReply::Refused(Refusal::Unsupported, "the option is not supported")),
        }
    }

    fn queries<'d>(&self, data: &'d [u8]) -> Result<Vec<&'d [u8]>, OptReply> {
        let (name, queries) = handshake::parse_queries(data).ok_or(MALFORMED)?;
        self.find(name).map(|_| queries)
    }

    fn find(&self, name: &[u8]) -> Result<(Disk<'a>, String), OptReply> {
        self.exports.find(name).map_err(|why| OptReply::Refused(Refusal::UnknownExport, why))
    }

    fn export(&self, disk: &Disk<'_>) -> Export {
        let structured = self.terms.framing == Framing::Structured;
        Export { size: disk.size(), read_only: disk.is_read_only(), structured }
    }
}

fn context(found: bool, id: u32) -> Vec<OptReply> {
    Vec::from_iter(found.then_some(OptReply::Context { id, name: ALLOCATION }))
}
