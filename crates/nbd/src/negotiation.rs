//! The handshake: the client sends options until it picks the disk or gives up.

use std::io::{self, Read, Write};

use crate::Disk;
use crate::wire::handshake::{self, Export, Opt, OptReply, Refusal};
use crate::wire::{ALLOCATION, ALLOCATION_ID, Framing, violation};

const MALFORMED: OptReply = OptReply::Refused(Refusal::Invalid, "the option's data is malformed");
const UNKNOWN_EXPORT: OptReply =
    OptReply::Refused(Refusal::UnknownExport, "no such export; the empty name gives the only one");

/// What the two sides have agreed on.
#[derive(Clone, Copy, Default)]
pub(crate) struct Terms {
    pub(crate) framing: Framing,
    /// Whether the client has selected `base:allocation`.
    pub(crate) allocation: bool,
}

/// Returns `None` if the client leaves in good order without picking the disk.
pub(crate) fn negotiate(
    stream: &mut (impl Read + Write),
    disk: &Disk<'_>,
) -> io::Result<Option<Terms>> {
    stream.write_all(&handshake::greeting())?;
    let padding = handshake::read_client_flags(stream)?;
    let mut negotiation = Negotiation { disk, terms: Terms::default() };
    loop {
        let (option, data) = Opt::read(stream)?;
        if option == Opt::EXPORT_NAME {
            // This option has no way to say no.
            negotiation.find(&data).map_err(|_| violation("no such export"))?;
            stream.write_all(&[negotiation.export().encode(), vec![0; padding]].concat())?;
            return Ok(Some(negotiation.terms));
        }

        let answer = negotiation.answer(option, &data);
        let accepted = answer.is_ok();
        let (replies, last) = match answer {
            Ok(replies) => (replies, OptReply::Ack),
            Err(refusal) => (Vec::new(), refusal),
        };
        let replies = replies.iter().chain([&last]).flat_map(|reply| option.reply(reply));
        stream.write_all(&replies.collect::<Vec<_>>())?;
        match option {
            Opt::GO if accepted => return Ok(Some(negotiation.terms)),
            Opt::ABORT => return Ok(None),
            _ => {}
        }
    }
}

struct Negotiation<'a> {
    disk: &'a Disk<'a>,
    terms: Terms,
}

impl Negotiation<'_> {
    /// The replies that come before the acknowledgement, or the refusal.
    fn answer(&mut self, option: Opt, data: &[u8]) -> Result<Vec<OptReply>, OptReply> {
        match option {
            Opt::ABORT => Ok(Vec::new()),
            Opt::LIST | Opt::STRUCTURED_REPLY if !data.is_empty() => Err(MALFORMED),
            Opt::LIST => Ok(vec![OptReply::Server(self.disk.export_name())]),
            Opt::STRUCTURED_REPLY => {
                self.terms.framing = Framing::Structured;
                Ok(Vec::new())
            }
            Opt::INFO | Opt::GO => {
                self.find(handshake::parse_info(data).ok_or(MALFORMED)?)?;
                let name = OptReply::Name(self.disk.export_name());
                Ok(vec![OptReply::Export(self.export()), name, OptReply::BlockSizes])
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
        self.find(name).map(|()| queries)
    }

    fn find(&self, name: &[u8]) -> Result<(), OptReply> {
        let is_ours = name.is_empty() || name == self.disk.export_name().as_bytes();
        if is_ours { Ok(()) } else { Err(UNKNOWN_EXPORT) }
    }

    fn export(&self) -> Export {
        let structured = self.terms.framing == Framing::Structured;
        Export { size: self.disk.size(), read_only: self.disk.is_read_only(), structured }
    }
}

fn context(found: bool, id: u32) -> Vec<OptReply> {
    Vec::from_iter(found.then_some(OptReply::Context { id, name: ALLOCATION }))
}
