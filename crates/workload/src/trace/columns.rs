//! The formats that have a request in each row, and how they are told apart.

use super::lines::Line;
use super::request::{Action, Format, Parsed, SECTOR, expected, number, request};
use crate::error::{Error, Result};

/// A format's columns, by their usual names, and how to read a row that has them in this order.
#[derive(Debug)]
struct Schema {
    format: Format,
    names: &'static [&'static str],
    /// What its publisher separates columns with.
    separator: char,
    read: fn(&[&str]) -> Parsed,
}

const SCHEMAS: [Schema; 5] = [
    Schema {
        format: Format::Alibaba,
        names: &["device_id", "opcode", "offset", "length", "timestamp"],
        separator: ',',
        read: alibaba,
    },
    Schema {
        format: Format::Tencent,
        names: &["Timestamp", "Offset", "Size", "IOType", "VolumeID"],
        separator: ',',
        read: tencent,
    },
    Schema {
        format: Format::Msr,
        names: &["Timestamp", "Hostname", "DiskNumber", "Type", "Offset", "Size", "ResponseTime"],
        separator: ',',
        read: msr,
    },
    Schema {
        format: Format::CloudPhysics,
        names: &["version", "time", "op", "size", "lbn"],
        separator: ',',
        read: cloud_physics,
    },
    Schema {
        format: Format::DiskSim,
        names: &["time", "devno", "blkno", "bcount", "flags"],
        separator: ' ',
        read: disksim,
    },
];

const FORMATS: &str = "a trace of Alibaba, Tencent, MSR Cambridge, CloudPhysics, DiskSim or blkparse, \
                       fio's iolog, or a store's recording";

fn alibaba(row: &[&str]) -> Parsed {
    let (device, action) = (number("device", row[0], 1)?, read_or_write(row[1])?);
    check_time(row[4])?;
    request(device.to_string(), action, number("offset", row[2], 1)?, number("length", row[3], 1)?)
}

fn tencent(row: &[&str]) -> Parsed {
    check_time(row[0])?;
    let action = match row[3] {
        "0" => Action::Read,
        "1" => Action::Write,
        other => return Err(expected("type", other, "0 for a read or 1 for a write")),
    };
    let (offset, len) = (number("offset", row[1], SECTOR)?, number("size", row[2], SECTOR)?);
    request(number("volume", row[4], 1)?.to_string(), action, offset, len)
}

fn msr(row: &[&str]) -> Parsed {
    check_time(row[0])?;
    let volume = format!("{}_{}", row[1].to_lowercase(), number("disk", row[2], 1)?);
    request(
        volume,
        read_or_write(row[3])?,
        number("offset", row[4], 1)?,
        number("size", row[5], 1)?,
    )
}

fn cloud_physics(row: &[&str]) -> Parsed {
    if !matches!(row[0], "1" | "2") {
        return Err(expected("version", row[0], "1 or 2"));
    }
    check_time(row[1])?;
    // The commands of 6, 10, 12 and 16 bytes.
    let action = match hexadecimal(row[2]) {
        Some(0x08 | 0x28 | 0xa8 | 0x88) => Action::Read,
        Some(0x0a | 0x2a | 0xaa | 0x8a) => Action::Write,
        Some(0x35 | 0x91) => Action::Flush,
        _ => {
            return Err(expected(
                "opcode",
                row[2],
                "SCSI's for a read or a write, such as 28 or 2a",
            ));
        }
    };
    request("0", action, number("sector", row[4], SECTOR)?, number("size", row[3], 1)?)
}

fn disksim(row: &[&str]) -> Parsed {
    check_time(row[0])?;
    let device = row[1].parse::<u16>().map_err(|_| expected("device", row[1], "0 to 65535"))?;
    let flags = hexadecimal(row[4]).ok_or_else(|| expected("flag word", row[4], "hexadecimal"))?;
    let action = if flags & 1 == 1 { Action::Read } else { Action::Write };
    let (offset, len) = (number("sector", row[2], SECTOR)?, number("size", row[3], SECTOR)?);
    request(device.to_string(), action, offset, len)
}

fn read_or_write(text: &str) -> Result<Action, String> {
    let is = |words: [&str; 2]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    match (is(["r", "read"]), is(["w", "write"])) {
        (true, _) => Ok(Action::Read),
        (_, true) => Ok(Action::Write),
        _ => Err(expected("type", text, "R, W, Read or Write")),
    }
}

fn hexadecimal(text: &str) -> Option<u32> {
    u32::from_str_radix(text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text), 16)
        .ok()
}

fn check_time(text: &str) -> Result<(), String> {
    is_number(text).then_some(()).ok_or_else(|| expected("time", text, "a number"))
}

/// A fraction may follow a point or a comma.
fn is_number(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_digit())
        && (text.parse::<f64>().is_ok() || text.replacen(',', ".", 1).parse::<f64>().is_ok())
}

/// A space stands for any run of white space.
fn separator_of(line: &str) -> char {
    let counted =
        [',', '\t', '|', ';'].map(|separator| (line.matches(separator).count(), separator));
    let found = counted.into_iter().filter(|&(count, _)| count > 0);
    found.max_by_key(|&(count, _)| count).map_or(' ', |(_, separator)| separator)
}

fn split(line: &str) -> Vec<&str> {
    // Where tabs only align the columns, there are several in a row, or spaces too.
    let is_aligned = |line: &str| line.contains("\t\t") || line.matches('\t').count() < 4;
    let mut fields: Vec<_> = match separator_of(line) {
        ' ' => line.split_whitespace().collect(),
        '\t' if is_aligned(line) => line.split_whitespace().collect(),
        separator => line.split(separator).collect(),
    };
    fields.iter_mut().for_each(|field| *field = field.trim().trim_matches('"').trim());
    while fields.pop_if(|last| last.is_empty()).is_some() {}
    fields
}

/// Whether `line` is a header or a title. A damaged first row is not, so that it is reported.
fn is_heading(line: &Line) -> bool {
    !line.text.trim_start_matches('"').starts_with(|first: char| first.is_ascii_digit())
        && split(&line.text).into_iter().filter(|field| is_number(field)).count() < 3
}

fn is_same_name(a: &str, b: &str) -> bool {
    let letters = |name: &str| name.to_lowercase().replace(|it: char| !it.is_alphanumeric(), "");
    letters(a) == letters(b)
}

#[derive(Debug)]
pub(super) struct Columns {
    schema: &'static Schema,
    /// Where in a row each of the schema's columns is.
    places: Vec<usize>,
    width: usize,
    /// It comes again where files were joined.
    header: Option<String>,
}

impl Columns {
    /// Removes the headings from `head`.
    pub(super) fn detect(head: &mut Vec<Line>) -> Result<Self> {
        let count = head.iter().take_while(|line| is_heading(line)).count();
        let header = head.drain(..count).next_back().map(|line| line.text);
        if head.is_empty() {
            return Err(Error::NotATrace(format!("the file has no requests; expected {FORMATS}")));
        }
        let columns = match header.as_deref().and_then(Self::by_names) {
            Some(columns) => columns,
            None => Self::by_rows(head)?,
        };
        Ok(Self { header, ..columns })
    }

    fn by_names(header: &str) -> Option<Self> {
        let found = split(header);
        SCHEMAS.iter().find_map(|schema| {
            let place = |name: &&str| found.iter().position(|it| is_same_name(it, name));
            let places = schema.names.iter().map(place).collect::<Option<_>>()?;
            Some(Self { schema, places, width: found.len(), header: None })
        })
    }

    /// Takes the format that most rows fit. Tencent's and DiskSim's are all numbers, and mean the
    /// opposite by 1, so if several fit, the separator must be that of just one.
    fn by_rows(rows: &[Line]) -> Result<Self> {
        let scored = SCHEMAS.each_ref().map(|schema| {
            let width = schema.names.len();
            let columns = Self { schema, places: (0..width).collect(), width, header: None };
            (rows.iter().filter(|row| columns.parse(&row.text).is_ok()).count(), columns)
        });
        let most = scored.iter().map(|(fits, _)| *fits).max().unwrap_or(0);
        if most == 0 {
            let alike = scored.iter().filter(|(_, it)| it.width == split(&rows[0].text).len());
            let why = |(_, it): &(usize, Self)| {
                Some(format!("; as {}, {}", it.format(), it.parse(&rows[0].text).err()?))
            };
            let whys: String = alike.filter_map(why).collect();
            return Err(rows[0].error(format!("it is not from {FORMATS}{whys}")));
        }
        let mut best: Vec<_> = scored.into_iter().filter(|(fits, _)| *fits == most).collect();
        let separator = separator_of(&rows[0].text);
        let is_usual = |(_, columns): &(usize, Self)| columns.schema.separator == separator;
        if best.iter().any(is_usual) {
            best.retain(is_usual);
        }
        if best.len() > 1 {
            let header = |(_, it): &(usize, Self)| {
                format!("`{}` for {}", it.schema.names.join(","), it.schema.format)
            };
            let headers = best.iter().map(header).collect::<Vec<_>>().join(", or ");
            let advice = format!("the trace fits several formats; start it with a line: {headers}");
            return Err(Error::NotATrace(advice));
        }
        Ok(best.remove(0).1)
    }

    pub(super) fn format(&self) -> Format {
        self.schema.format
    }

    pub(super) fn parse(&self, line: &str) -> Parsed {
        if self.header.as_deref() == Some(line) {
            return Ok(None);
        }
        let fields = split(line);
        let row: Option<Vec<_>> = self.places.iter().map(|&at| fields.get(at).copied()).collect();
        match row.filter(|_| fields.len() <= self.width) {
            Some(row) => (self.schema.read)(&row),
            None => Err(format!(
                "expected {} columns, as in the other rows of this {} trace, and found {}",
                self.width,
                self.format(),
                fields.len()
            )),
        }
    }
}
