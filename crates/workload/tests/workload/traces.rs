use std::io::{self, Read};
use std::ops::Range;

use bluestore_workload::trace::Action::{self, Flush, Read as R, Trim, Write as W};
use bluestore_workload::trace::{Format, Trace};
use rstest::rstest;

type Row = (String, Action, Range<u64>);

fn read(text: impl AsRef<[u8]>) -> Result<(Format, Vec<Row>), String> {
    let trace = Trace::new(text.as_ref()).map_err(|error| error.to_string())?;
    let format = trace.format();
    let rows = trace.map(|request| request.map(|it| (it.volume, it.action, it.range)));
    Ok((format, rows.collect::<Result<_, _>>().map_err(|error| error.to_string())?))
}

/// Each sample writes 4 KiB at 1 GiB, and reads 512 bytes at 1024.
#[rstest]
#[case(Format::Alibaba, "device_id,opcode,offset,length,timestamp", "7", [
    "7,W,1073741824,4096,1577808000000626", "7,R,1024,512,1577808000000700"])]
#[case(Format::Tencent, "Timestamp,Offset,Size,IOType,VolumeID", "1627", [
    "1538323200,2097152,8,1,1627", "1538323201,2,1,0,1627"])]
#[case(Format::Msr, "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime", "hm_1", [
    "128166372003061629,hm,1,Write,1073741824,4096,1331", "128166372016382155,hm,1,Read,1024,512,9"])]
#[case(Format::CloudPhysics, "version,time,op,size,lbn", "0", [
    "1,5633898,2a,4096,2097152", "1,5633899,28,512,2"])]
#[case(Format::DiskSim, "time,devno,blkno,bcount,flags", "3", [
    "0.25,3,2097152,8,0", "1.5,3,2,1,1"])]
fn a_table_reads_the_same_however_it_was_saved(
    #[case] format: Format,
    #[case] header: &str,
    #[case] volume: &str,
    #[case] rows: [&str; 2],
) {
    let expected =
        vec![(volume.into(), W, 1 << 30..(1 << 30) + 4096), (volume.into(), R, 1024..1536)];
    let [first, second] = rows;
    let each = |change: fn(&str) -> String| [header, first, second].map(change).join("\n");
    let mut forms = vec![
        each(|row| row.rsplit(',').collect::<Vec<_>>().join(",")),
        each(|row| format!("\"{}\"", row.replace(',', "\",\""))),
        each(|row| format!("{},{row}", if row.len() % 2 == 0 { "a" } else { "b" })),
        format!("{header}\n{first}\n{header}\n{second}\n"),
    ];
    for heading in ["", &format!("{header}\n"), &format!("Run of 2 May\n\n# note\n{header}\n")] {
        let plain = format!("{heading}{first}\n{second}\n");
        forms.extend([",", ", ", ";", "|", "\t", " ", "  \t\t"].map(|it| plain.replace(',', it)));
        forms.extend(["\r\n", "\r", "\n\n", ",,\n,,,,\n"].map(|it| plain.replace('\n', it)));
        forms.extend([plain.to_uppercase(), plain.to_lowercase(), format!("\u{feff}{plain}")]);
        forms.extend([plain.trim_end().into(), plain.replace(",4096,", ",4096.0,")]);
    }
    for form in forms {
        assert_eq!(read(&form), Ok((format, expected.clone())), "{form:?}");
    }
}

#[test]
fn rows_that_fit_two_formats_go_by_their_separator_or_are_refused() {
    let row = "100,16,8,1,1";
    assert_eq!(read(row).unwrap().1, [("1".into(), W, 8192..12288)]);
    assert_eq!(read(row.replace(',', " ")).unwrap().1, [("16".into(), R, 4096..4608)]);
    let error = read(row.replace(',', ";")).unwrap_err();
    assert!(error.contains("`time,devno,blkno,bcount,flags` for disksim"), "{error}");
}

const BLKPARSE: &str = "\
Input file sda.blktrace.0 added
  8,0    3        1     0.000000000   697  A  WS 2056 + 8 <- (8,1) 8
  8,0    3        2     0.000001000   697  Q  WS 2056 + 8 [jbd2/sda1-8]
  8,0    3        3     0.000002000   697  G  WS 2056 + 8 [jbd2/sda1-8]
  8,0    3        0     0.000002500     0  m   N cfq697 insert_request
  8,0    3        4     0.000003000   697  D  WS 2056 + 8 [jbd2/sda1-8]
  8,0    3        5     0.000004000     0  C  WS 2056 + 8 [0]
  8,0    3        6     0.000005000   697  Q FWS [jbd2/sda1-8]
  8,0    3        7     0.000006000   697  Q FWFS 16 + 1 [jbd2/sda1-8]
259,12   0        8     0.000007000    12  Q  RA 2 + 2 [Web Content]
  8,0    0        9     0.000008000    13  Q  DS 0 + 2097152 [fstrim]
  8,0    0       10     0.000009000    14  Q   R 36 (12 00 00 00 24 00 ..) [smartd]
CPU0 (sda):
 Reads Queued:           1,        1KiB\t Writes Queued:           0,        0KiB
Throughput (R/W): 0KiB/s / 0KiB/s
";

#[test]
fn blkparse_gives_each_request_once() {
    let expected = vec![
        ("8,0".into(), W, 2056 * 512..2064 * 512),
        ("8,0".into(), Flush, 0..0),
        ("8,0".into(), W, 8192..8704),
        ("259,12".into(), R, 1024..2048),
        ("8,0".into(), Trim, 0..1 << 30),
    ];
    for text in [BLKPARSE.into(), BLKPARSE.to_lowercase(), BLKPARSE.replace('\n', "\r\n")] {
        assert_eq!(read(text), Ok((Format::Blkparse, expected.clone())));
    }
    let unqueued: Vec<_> = BLKPARSE.lines().filter(|line| !line.contains(" Q ")).collect();
    assert_eq!(read(unqueued.join("\n")).unwrap().1, expected[..1]);
}

#[test]
fn both_versions_of_an_iolog_give_the_same_requests() {
    let lines = [
        "a add",
        "a open",
        "a write 4096 512",
        "b READ 0 1",
        "a wait 5 0",
        "a trim 0 9",
        "b sync 7 0",
    ];
    let expected = [("a", W, 4096..4608), ("b", R, 0..1), ("a", Trim, 0..9), ("b", Flush, 0..0)];
    let expected = expected.map(|(file, action, range)| (file.to_owned(), action, range));
    for (version, time, end) in [(2, "", "\n"), (3, "17 ", "\r\n\r\n")] {
        let body = lines.map(|line| format!("{time}{line}{end}")).concat();
        let log = format!("fio version {version} iolog{end}{body}");
        assert_eq!(read(&log), Ok((Format::Iolog, expected.to_vec())));
        assert_eq!(read(log.repeat(2)).unwrap().1.len(), 8, "fio appends to its log");
    }
}

#[rstest]
#[case("0,R,0,512,1", "0,X,0,512,1", "the type is \"X\"")]
#[case("0,R,0,512,1", "x,R,0,512,1", "the device is \"x\"")]
#[case("0,R,0,512,1", "#DIV/0!,R,0,512,1", "the device is \"#DIV/0!\"")]
#[case("0,R,0,512,1", "0,R;x,0,512,1", "the type is \"R;x\"")]
#[case("0,R,0,512,1", "0,R,-1,512,1", "the offset is \"-1\"")]
#[case("0,R,0,512,1", "0,R,1.2E+11,512,1", "should be a whole number")]
#[case("0,R,0,512,1", "0,R,0,5", "expected 5 columns")]
#[case("0,R,0,512,1", "0,R,0,1,024,1", "and found 6")]
#[case("0,R,0,512,1", "0,R,0,67108865,1", "limit of 64 MiB")]
#[case("0,R,0,512,1", "0,R,18446744073709551615,2,1", "limit of 16 TiB")]
#[case("1538323200,99999,8,0,1", "1538323200,36028797018963968,8,0,1", "limit of 16 TiB")]
#[case("1538323200,99999,8,0,1", "1538323200,99999,8,2,1", "0 for a read")]
#[case("1,99999,28,512,2", "1,99999,12,512,2", "the opcode is \"12\"")]
#[case("8,0 0 1 0.1 9 Q W 8 + 8 [a]", "8,0 0 1 0.1 9 Q W 8 +", "SECTOR + SECTORS")]
#[case("8,0 0 1 0.1 9 Q W 8 + 8 [a]", "8,0 0 1 0.", "default format")]
#[case("fio version 2 iolog", "a jump 0 0", "expected FILE")]
#[case("fio version 2 iolog", "fio version 4 iolog", "not of version 2 or 3")]
#[case("0,R,0,512,1", "0,R,\0", "NUL")]
fn a_bad_line_is_named_wherever_it_is(#[case] good: &str, #[case] bad: &str, #[case] why: &str) {
    for before in [usize::from(good.starts_with("fio")), 2, 1000] {
        let good = format!("{good}\r\n\r\n");
        let error = read(format!("{}{bad}\r\n{good}{good}", good.repeat(before))).unwrap_err();
        let line = format!("line {} of the trace: ", 2 * before + 1);
        assert!(error.starts_with(&line) && error.contains(why), "{error}");
    }
}

#[rstest]
#[case(b"", "no requests")]
#[case(b"device_id,opcode,offset,length,timestamp\n", "no requests")]
#[case(b"a,b\n1,2\n", "line 2 of the trace: it is not from a trace of Alibaba")]
#[case(b"0,R,1E+9,512,1", "as alibaba, the offset is \"1E+9\"")]
#[case(b"\xfd7zXZ\0\0", "xz -d")]
#[case(b"\xff\xfe0\0,\0", "UTF-16")]
fn another_kind_of_file_is_refused(#[case] bytes: &[u8], #[case] why: &str) {
    let error = read(bytes).unwrap_err();
    assert!(error.contains(why), "{error}");
}

#[test]
fn an_endless_input_is_read_only_as_far_as_it_is_needed() {
    let rows = "0,W,0,512,1\n".repeat(1000);
    let mut trace = Trace::new(rows.as_bytes().chain(io::repeat(b'7'))).unwrap();
    assert_eq!(trace.by_ref().take(1000).flatten().count(), 1000);
    let error = trace.next().unwrap().unwrap_err().to_string();
    assert_eq!(error, "line 1001 of the trace: it is longer than the limit of 8 KiB");
    assert!(trace.next().is_none());
}

#[test]
fn a_damaged_trace_is_refused_or_gives_requests_within_the_limits() {
    let samples = [
        "version,time,op,size,lbn\n1,5,2a,4096,20971520000\n1,6,28,512,2\n",
        "1538323200,2097152,8,1,1627\n1538323201,2,131072,0,1627\n",
        "fio version 3 iolog\n1 a add\n2 a write 17592186040320 4096\n",
        BLKPARSE,
    ];
    let (mut rng, mut accepted) = (fastrand::Rng::with_seed(1), 0);
    for sample in samples.iter().cycle().take(8000) {
        let mut bytes = sample.as_bytes().to_vec();
        let at = rng.usize(..bytes.len() - 3);
        let new = *rng.choice(b"99999,; \t\r\n\"#+-.F\xc3").unwrap();
        bytes.splice(at..at + rng.usize(..3), vec![new; rng.usize(..3)]);
        for (_, action, range) in read(bytes).into_iter().flat_map(|(_, rows)| rows) {
            assert!(
                range.end <= 16 << 40 && (action == Trim || range.end - range.start <= 64 << 20)
            );
            accepted += 1;
        }
    }
    assert!(accepted > 1000, "{accepted}");
}
