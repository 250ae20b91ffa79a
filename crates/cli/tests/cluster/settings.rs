//! A node's file.

use rstest::rstest;

use crate::fleet::Process;
use crate::sandbox::Sandbox;

const START: &str = "cluster = 'demo'\nstore = 's'\n";

#[rstest]
#[case("", "missing field `cluster`")]
#[case("cluster = 'a b'", "line 1: \"a b\" is not a cluster's name")]
#[case("cluster = demo", "line 1: ")]
#[case("cluster = 'demo'\nstore = 'none'", "there is no store at none")]
#[case("cluster = 'demo'\nstore = ''", "`store` is empty")]
#[case("+lisen = 1", "line 3: unknown field `lisen`")]
#[case("+listen = 'nowhere'", "listen: \"nowhere\" is not an address")]
#[case("+listen = 1.5", "line 3: expected a string, a whole number")]
#[case("+listen = '0.0.0.0:0'", "any address but loopback needs mutual TLS")]
#[case("+advertise = 'nowhere'", "advertise: \"nowhere\" is not an address")]
#[case("+seeds = [7401, 'nowhere']", "seeds: \"nowhere\" is not an address")]
#[case("+seeds = ['far.invalid:1']", "not on loopback needs mutual TLS")]
#[case("+listen = '0.0.0.0:0'\nseeds = [7401]", "needs one to advertise")]
#[case("+domain = ''", "a failure domain's name has 1 to 64 bytes")]
#[case("+heal_after_s = -1", "line 3: invalid value")]
#[case("+tls = 'none'", "ca.pem: No such file")]
#[case("+heartbeat_ms = 1", "the heartbeat must be 10 ms to 10 s")]
#[case("+log_size = 'big'", "log_size: \"big\" is not a valid size")]
#[case("+upload_timeout_s = 0", "line 3: invalid value")]
#[case("+options.cache = 1", "unknown option \"cache\"")]
#[case("+options.read_only = true", "cannot run on a read-only store")]
#[case("c\0l\0u\0", "not text in UTF-8")]
fn a_mistake_is_named(#[case] file: &str, #[case] cause: &str) {
    let sandbox = Sandbox::new();
    sandbox.write("node.toml", file.replace('+', START));
    sandbox.fails("node node.toml", 1 + i32::from(cause.contains("not a valid")), cause);
    // The store is still fit for any use.
    assert_eq!(sandbox.text("ls s"), "");
}

#[test]
fn a_file_from_another_system_works_and_a_node_says_where_it_listens() {
    let sandbox = Sandbox::empty();
    let mut node =
        Process::new(&sandbox, "64M", "log_size = 4096\n[options]\ncache_data = false\n");
    node.stop();
    let file = format!("{}.toml", node.name);
    let text = String::from_utf8(sandbox.read(&file)).unwrap();
    sandbox.write(&file, format!("\u{feff}{}", text.replace('\n', "\r\n")));
    node.start();
    node.stop();
    assert_eq!(node.said(), format!("a node of demo is listening at {}\n", node.address).repeat(2));
}
