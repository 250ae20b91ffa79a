//! One line of a recording. [`Recorder`](super::Recorder) documents the format.

use std::fmt;
use std::ops::Range;

use crate::{CollectionNumber, Request};

/// Format 1 is the same without tags.
pub(super) const VERSION: u64 = 2;

#[derive(Clone, Debug, PartialEq, Eq, derive_more::Display)]
pub(super) enum Line {
    #[display("bluestore-allocations {version}")]
    Header {
        version: u64,
    },
    #[display("device {size} {block_size}")]
    Device {
        size: u64,
        block_size: u64,
    },
    Call(Call),
    #[display("refused {_0}")]
    Refused(Call),
    #[display("got {} {}", _0.start, _0.end)]
    Got(Range<u64>),
    #[display("end {lines_before}")]
    End {
        lines_before: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Call {
    Allocate(Request),
    Release(Range<u64>),
    ReleaseMerged(Range<u64>),
    Remove(Range<u64>),
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Release(extent) => write!(f, "release {} {}", extent.start, extent.end),
            Self::ReleaseMerged(extent) => write!(f, "merge {} {}", extent.start, extent.end),
            Self::Remove(extent) => write!(f, "remove {} {}", extent.start, extent.end),
            Self::Allocate(request) => {
                let plain = Request::new(request.len);
                write!(f, "allocate {}", request.len)?;
                if request.unit != plain.unit {
                    write!(f, " unit {}", request.unit)?;
                }
                if request.max_extent != plain.max_extent {
                    write!(f, " max {}", request.max_extent)?;
                }
                if let Some(hint) = request.hint {
                    write!(f, " hint {hint}")?;
                }
                if request.tag.purpose != plain.tag.purpose {
                    write!(f, " for {}", request.tag.purpose)?;
                }
                if request.tag.lifetime != plain.tag.lifetime {
                    write!(f, " lifetime {}", request.tag.lifetime)?;
                }
                request
                    .tag
                    .collection
                    .map_or(Ok(()), |number| write!(f, " collection {}", number.0))
            }
        }
    }
}

impl Line {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let words: Vec<_> = text.split_ascii_whitespace().collect();
        Some(match words[..] {
            ["bluestore-allocations", version] => Self::Header { version: version.parse().ok()? },
            ["device", size, block] => {
                Self::Device { size: size.parse().ok()?, block_size: block.parse().ok()? }
            }
            ["got", start, end] => Self::Got(parse_extent(start, end)?),
            ["end", lines] => Self::End { lines_before: lines.parse().ok()? },
            ["refused", ref call @ ..] => Self::Refused(Call::parse(call)?),
            ref call => Self::Call(Call::parse(call)?),
        })
    }
}

impl Call {
    fn parse(words: &[&str]) -> Option<Self> {
        match *words {
            ["release", start, end] => parse_extent(start, end).map(Self::Release),
            ["merge", start, end] => parse_extent(start, end).map(Self::ReleaseMerged),
            ["remove", start, end] => parse_extent(start, end).map(Self::Remove),
            ["allocate", length, ref options @ ..] => {
                let plain = Request::new(length.parse().ok()?);
                let request = options.chunks(2).try_fold(plain, |request, option| match *option {
                    ["unit", bytes] => Some(request.unit(bytes.parse().ok()?)),
                    ["max", bytes] => Some(request.max_extent(bytes.parse().ok()?)),
                    ["hint", offset] => Some(request.hint(offset.parse().ok()?)),
                    ["for", name] => Some(request.tag(request.tag.purpose(name.parse().ok()?))),
                    ["lifetime", name] => {
                        Some(request.tag(request.tag.lifetime(name.parse().ok()?)))
                    }
                    ["collection", number] => {
                        let number = CollectionNumber(number.parse().ok()?);
                        Some(request.tag(request.tag.collection(number)))
                    }
                    _ => None,
                });
                request.map(Self::Allocate)
            }
            _ => None,
        }
    }
}

fn parse_extent(start: &str, end: &str) -> Option<Range<u64>> {
    Some(start.parse().ok()?..end.parse().ok()?)
}
