//! Recordings, and fio's logs.

use crate::sandbox::{Sandbox, noise};

#[test]
fn a_recording_replays_on_other_options_and_stops_where_the_store_differs() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o -o record_transactions=trace -o record_data=true", noise(5 << 20));
    sandbox.fails("ls s -o record_transactions=trace", 1, "trace");
    sandbox.mkfs("t");
    assert_eq!(sandbox.json("replay t trace -o allocator=tree")["written_bytes"], 5 << 20);
    assert!(sandbox.ok("get t c/o") == noise(5 << 20));
    sandbox.fails("replay t trace", 1, "stopped after 0 transactions: c: the collection exists");
    sandbox.write("other", "text");
    sandbox.fails("replay t other", 1, "another kind of file");
}

#[test]
fn an_iolog_is_replayed_and_leaves_nothing() {
    let sandbox = Sandbox::new();
    let requests =
        "1 f add\n2 f open\n3 f write 0 4096\n4 f read 8192 512\n5 f sync 0 0\n6 g trim 0 9\n";
    sandbox.write("log", format!("fio version 3 iolog\n{requests}"));
    let report = sandbox.json("bench s --iolog log --depth 4");
    assert_eq!([&report["reads"]["count"], &report["writes"]["count"]], [1, 2]);
    assert_eq!(sandbox.text("ls s"), "");
    sandbox.fails("bench s --iolog log -w rand-4k", 2, "cannot be used with");
}
