//! The subject `allocator`.

use bluestore_lab::Lab;

use crate::{mean, run};

const LOG: &str = "bluestore-allocations 1\ndevice 40960 4096\nrelease 0 4096\nrelease 8192 40960\n\
                   allocate 36864\ngot 0 4096\ngot 8192 40960\nrelease 0 4096\n";

fn experiment(settings: &str) -> String {
    let matrix = "[matrix]\nallocator = ['stupid', 'tree']";
    format!("seeds = [1]\n[settings]\nsubject = 'allocator'\n{settings}\n{matrix}")
}

#[test]
fn aging_repeats_and_splits_more_with_stupid_on_a_full_device() {
    let text = experiment("size = '1G'\nfull = '95%'\nmix = 'large'\nrequests = 2000");
    let [first, second] = [(); 2].map(|()| {
        let (results, _) = run(&Lab::new(), &text).unwrap();
        ["stupid", "tree"].map(|name| mean(&results, &[name], "extents_per_request"))
    });
    assert!(first == second && first[0] > first[1], "{first:?} {second:?}");
}

#[test]
fn aging_starts_from_a_real_dump() {
    let text =
        experiment("free_dump = 'tests/fixtures/ceph-16.2.15-free-dump.txt'\nrequests = 200");
    let (results, _) = run(&Lab::new(), &text).unwrap();
    assert_eq!(mean(&results, &["tree"], "full_percent").round(), 33.0);
}

#[test]
fn a_log_is_replayed_and_a_cut_off_one_only_on_request() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let replay = |text: &str, more: &str| {
        std::fs::write(&log, text).unwrap();
        let text = experiment(&format!("allocations = {:?}\n{more}", log.path()));
        run(&Lab::new(), &text).map(|(results, _)| mean(&results, &["tree"], "extents_per_request"))
    };
    assert_eq!(replay(&format!("{LOG}end 8\n"), ""), Ok(2.0));
    assert!(replay(LOG, "").unwrap_err().contains("cut off after line 8; allow_cut_off"));
    assert_eq!(replay(LOG, "allow_cut_off = true"), Ok(2.0));
}
