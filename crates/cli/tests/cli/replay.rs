//! `bench --trace-file`: recordings and block traces.

use crate::sandbox::{Sandbox, noise};

#[test]
fn a_recording_replays_on_other_options_and_stops_where_the_store_differs() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o -o record_transactions=trace -o record_data=true", noise(5 << 20));
    sandbox.fails("ls s -o record_transactions=trace", 1, "trace");
    sandbox.mkfs("t");
    sandbox.fails("bench t --trace-file trace", 2, "give --keep");
    assert_eq!(sandbox.text("ls t"), "");
    let report = sandbox.json("bench t --trace-file trace --keep -o allocator=tree");
    assert_eq!(report["writes"]["bytes"], 5 << 20);
    assert!(sandbox.ok("get t c/o") == noise(5 << 20));
    assert_eq!(sandbox.text("ls t").lines().count(), 1);
    let refusal = "stopped at request 1: c: the collection exists";
    sandbox.fails("bench t --trace-file trace --keep", 1, refusal);
}

#[test]
fn a_trace_is_counted_and_leaves_nothing_unless_it_is_kept() {
    let (sandbox, trace) = (Sandbox::new(), "0,W,0,4096,1\n0,R,8192,512,2\n5,W,512,1024,3\n");
    sandbox.write("trace", trace);
    let report = sandbox.json("bench s --trace-file trace --depth 4");
    let counts = ["reads", "writes"].map(|it| [&report[it]["count"], &report[it]["bytes"]]);
    assert_eq!(counts, [[1, 512], [2, 5120]]);
    assert_eq!(report["format"], "alibaba");
    assert_eq!(report["counters"]["transactions"], 2, "the load is not counted");
    sandbox.fails("bench s --trace-file trace -w rand-4k", 2, "cannot be used with");
    sandbox.write("bad", format!("{trace}0,W,0\n"));
    sandbox.fails("bench s --trace-file bad --keep", 1, "line 4 of the trace");
    assert_eq!(sandbox.text("ls s"), "");

    sandbox.feed("bench s --trace-file - --ops 2 --keep", trace);
    assert_eq!(sandbox.mount("s").statfs().unwrap().stored, 8192);
}
