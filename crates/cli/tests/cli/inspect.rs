//! `inspect`, `--metrics` and `--trace`.

use serde_json::{Value, json};

use crate::sandbox::{Sandbox, noise};

#[test]
fn the_picture_of_free_space_adds_up() {
    // Free space that the metadata shares changes a little with each mount that writes.
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", noise(3 << 20));
    sandbox.ok("zero s c/o --offset 64k --length 8k");
    let (map, free) = (
        sandbox.json("inspect free s --read-only --svg f.svg"),
        sandbox.json("df s --read-only")["free"].clone(),
    );
    let cells = map["free_by_cell"].as_array().unwrap().iter().map(|cell| cell.as_u64().unwrap());
    assert_eq!([&map["free"], &cells.sum::<u64>().into()], [&free; 2]);
    assert_eq!(map["by_length"][1], json!({"at_least": 8192, "extents": 1, "bytes": 8192}));

    let svg = String::from_utf8(sandbox.read("f.svg")).unwrap();
    assert!(svg.contains("Offset on the device (MiB)") && svg.contains("Free space (MiB)"));
    assert!(
        sandbox
            .text("inspect free s --read-only")
            .contains(&format!("free in {} extents", map["extents"]))
    );
}

#[test]
fn a_full_store_can_be_drawn() {
    let sandbox = Sandbox::empty();
    sandbox.ok("mkfs s --size 1M");
    let fits =
        |nth: &u32| sandbox.run(format!("put s c/{nth}"), &noise(256 << 10)).status.success();
    assert!((0..).take_while(fits).count() >= 3);
    assert!(sandbox.json("inspect free s")["free"].as_u64() < Some(512 << 10));
    assert!(sandbox.text("inspect free s --svg f.svg").contains(" free"));
}

#[test]
fn extents_show_holes_and_sharing() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o --offset 1M", "data");
    sandbox.ok("clone s c/o c/p");
    let extents = sandbox.json("inspect extents s c/p");
    assert_eq!(extents[0]["logical"], json!({"start": 1 << 20, "end": (1 << 20) + 4096}));
    assert_eq!(extents, sandbox.json("inspect extents s c/o"));
    assert!(sandbox.text("inspect extents s c/p").ends_with("+4096 shared\n"));
}

#[test]
fn extents_say_that_a_small_object_is_inline() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", "data");
    assert_eq!(sandbox.json("inspect extents s c/o")[0]["physical"], json!([]));
    let text = sandbox.text("inspect extents s c/o");
    assert!(text.ends_with(" 4096  inline (kept with the metadata)\n"), "{text}");
}

#[test]
fn metrics_and_trace_agree_on_the_run() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o --metrics m.json --metrics m.prom --trace t.json", noise(1 << 20));
    let [metrics, trace] = ["m.json", "t.json"]
        .map(|name| serde_json::from_slice::<Value>(&sandbox.read(name)).unwrap());
    assert_eq!(metrics["counters"]["direct_bytes"], 1 << 20);
    let prometheus = String::from_utf8(sandbox.read("m.prom")).unwrap();
    assert!(prometheus.contains("\nbluestore_direct_bytes_total 1048576\n"));

    let count = |phase: &str| {
        let events = trace.as_array().unwrap().iter();
        events.filter(|event| event["name"] == "transaction" && event["ph"] == phase).count()
    };
    assert_eq!(metrics["counters"]["transactions"], count("b"));
    assert!(prometheus.contains(&format!("bluestore_commit_lat_seconds_count {}\n", count("e"))));
}
