//! Pool files as people save them, and as they get them wrong.

use std::fs;
use std::path::Path;
use std::time::Duration;

use mendfs_planner::config::{MAX_FILE_BYTES, MAX_NODES, Place, PoolFile, ageing_of};
use mendfs_planner::plan::Plan;
use proptest::prelude::*;

use crate::{each, parse, plain, pool_text, seeded};

const POLICY: &str = "code = 'msr'; tolerate = 1; objective = 'worst-case'";

fn clean() -> String {
    pool_text((1..=3).map(|cost| format!("egress_cost = {cost}; capacity = '10 GB'; rack = 'café {cost}'")), POLICY)
}

fn load(bytes: &[u8]) -> Result<PoolFile, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("pool.toml"), bytes).unwrap();
    PoolFile::load(&folder.path().join("pool.toml")).map_err(|fault| fault.to_string())
}

#[track_caller]
fn assert_refused(text: &str, expected: &str) {
    let refusal = PoolFile::parse(text, Path::new("/pools/pool.toml")).unwrap_err().to_string();
    assert!(refusal.contains(expected) && !refusal.contains('\n'), "{refusal}");
}

#[test]
fn every_way_of_saving_gives_the_same_plan() {
    let text = clean();
    let marked = format!("\u{feff}{text}");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let respelt = [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("'msr'", "'MSR'"),
        ("worst-case", "Worst_Case"),
        ("10 GB", "10gb"),
        ("10 GB", "0.01 TB"),
        ("'10 GB'", "10_000_000_000"),
        ("tolerate = 1", "tolerate = '1'"),
        ("tolerate = 1", "Tolerate = 1.0"),
        ("egress_cost = 2", "egress-cost = ' 2.0 '"),
        ("path = '", "path = 'Mes données/"),
    ];
    let mut saved: Vec<Vec<u8>> = respelt.iter().map(|(from, to)| text.replace(from, to).into()).collect();
    saved.extend([utf16(&marked, u16::to_le_bytes), utf16(&marked, u16::to_be_bytes), utf16(&text, u16::to_le_bytes)]);
    saved.push(marked.into());
    let plan_of = |bytes: &[u8]| serde_json::to_string(&Plan::new(&load(bytes).unwrap(), "default").unwrap()).unwrap();
    for bytes in saved {
        assert_eq!(plan_of(&bytes), plan_of(text.as_bytes()), "{}", String::from_utf8_lossy(&bytes));
    }
    assert!(load(b"\n# caf\xe9").unwrap_err().contains("line 2: this line is neither UTF-8 nor UTF-16"));
}

#[test]
fn defaults_units_and_paths() {
    let keys = ["capacity = '1.5 TiB'; bandwidth = '20 MiB/s'".into(), String::new()];
    let pool = parse(&pool_text(keys, POLICY).replace("path = 'n2'", "path = '~/n2'"));
    assert_eq!((pool.index.to_str(), pool.repair_after), (Some("/pools/pool.index"), Duration::from_secs(60)));
    assert_eq!((pool.nodes[0].capacity, pool.nodes[0].bandwidth), (Some(3 << 39), Some(20 << 20)));
    assert_eq!(pool.nodes[0].place, Place::Directory("/pools/n1".into()));
    assert_eq!(pool.nodes[1].place, Place::Directory(std::env::home_dir().unwrap().join("n2")));
}

#[test]
fn a_named_link_overrides_egress_and_racks() {
    let keys = ["rack = 'a'; egress_cost = 2; link_cost = { n4 = 3 }", "rack = 'A'", "", ""].map(String::from);
    let pool = parse(&format!("cross_rack_cost = 5\n{}", pool_text(keys, POLICY)));
    assert_eq!([(0, 1), (0, 2), (0, 3), (2, 3)].map(|(from, to)| pool.link_cost(from, to)), [2.0, 10.0, 3.0, 5.0]);
}

#[test]
fn a_fault_is_named_by_line_and_key() {
    for (keys, expected) in [
        ("storage_cost = 0", "line 4: node.storage_cost: expected a number above 0"),
        ("egress_cost = -1", "line 4: node.egress_cost: expected a number above 0"),
        ("egress_cost = nan", "node.egress_cost: expected a number"),
        ("egress_cost = 'cheap'", "node.egress_cost: expected a number"),
        ("link_cost = { n22 = 1 }", r#"node.link_cost.n22: there is no node called "n22"; did you mean "n2"?"#),
        ("storage_cots = 1", r#"node.storage_cots: unknown key; did you mean "storage_cost"?"#),
        ("repair_after = '1m'", "move it above the first table"),
        ("capacity = '10 GiBs'", "node.capacity: expected a size"),
        ("bandwidth = '100 Mb/s'", "not bits"),
        ("url = 's3://bucket'", "either path or url"),
        ("rack = “a”", "use straight quotes"),
    ] {
        assert_refused(&pool_text([keys.into(), String::new()], POLICY), expected);
    }
    assert_refused(&clean().replace("'msr'", "'mrs'"), r#"did you mean "msr"?"#);
    assert_refused(&clean().replace("'msr'", "'rs'"), "objective: this key is only for msr and two-valued");
    assert_refused(&clean().replace("name = 'n2'", "name = 'n1'"), "already a node");
    assert_refused(&clean().replace("policy.default", "policy.main"), r#"no policy is called "default""#);
    assert_refused("", "node: missing");
}

#[test]
fn places_may_not_overlap_even_through_links() {
    assert_refused(&clean().replace("path = 'n2'", "path = 'x/../n1/'"), "at the same place as");
    assert_refused(&clean().replace("path = 'n2'", "path = 'n1/inner'"), r#"node "n2" is inside node "n1""#);
    assert_refused(&format!("index = 'n1/index'\n{}", clean()), "the index is inside");
    let refusal = parse(&clean()).check_mount_point(Path::new("/pools/n3/mnt")).unwrap_err();
    assert!(refusal.to_string().contains(r#"the mount point is inside node "n3""#));

    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink("n1", folder.path().join("n2")).unwrap();
    fs::write(folder.path().join("pool.toml"), clean()).unwrap();
    assert!(PoolFile::load(&folder.path().join("pool.toml")).unwrap_err().to_string().contains("same place"));
}

#[test]
fn limits_are_reached_and_then_refused() {
    assert_eq!(Plan::new(&parse(&pool_text(plain(MAX_NODES), POLICY)), "default").unwrap().nodes_used, MAX_NODES);
    assert_refused(&pool_text(plain(MAX_NODES + 1), POLICY), "at most 256 nodes");
    assert_refused(&pool_text(plain(3), &format!("{POLICY}; max_width = 65")), "from 1 to 64");
    assert_refused(&pool_text(each("storage_cost", ["1e16"]), POLICY), "from 1e-15 to 1e15");
    assert!(load(&vec![b'#'; MAX_FILE_BYTES + 1]).unwrap_err().contains("at most 1 MiB"));
    assert!(PoolFile::load(Path::new("/dev/zero")).unwrap_err().to_string().contains("at most 1 MiB"));
}

/// Any family, with numbers that may or may not fit together.
fn any_policy() -> impl Strategy<Value = String> {
    (0..7usize, prop::array::uniform6(0..7usize)).prop_map(|(family, [tolerate, a, b, c, d, e])| {
        let common = format!("tolerate = {tolerate}; max_width = {}", 2 * e + 1);
        match family {
            0 => format!("code = 'rs'; {common}; tolerate_racks = {}", a / 2),
            1 => format!("code = 'msr'; {common}; objective = 'worst-case'"),
            2 => format!("code = 'two-valued'; {common}"),
            3 => format!("code = 'broadcast'; {common}; helpers = {a}; batch = {b}; alpha = {c}; beta = {d}"),
            4 => format!(
                "code = 'cluster'; {common}; cross_helpers = {a}; alpha = {b}; beta_intra = {c}; beta_cross = {d}"
            ),
            5 => format!("code = 'lrc'; data = {a}; groups = [{{ nodes = ['n1', 'n2', 'n3'], locality = {} }}]", b / 2),
            _ => format!(
                "code = 'rs'; tolerate = 0; [policy.hot]; code = 'service-rate'; {common}; demands = [[{a}, {b}]]"
            ),
        }
    })
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn any_policy_is_refused_or_has_a_plan_that_can_be_stored(
        nodes in prop::collection::vec((0..4, prop::sample::select(&["1", "1", "2", "1e-15", "1e15"])), 1..9),
        policy in any_policy(),
    ) {
        let rack = |rack| if rack == 0 { String::new() } else { format!("rack = {rack}") };
        let keys = nodes.iter().map(|&(number, cost)| format!("{}; storage_cost = {cost}; egress_cost = {cost}", rack(number)));
        if let Ok(pool) = PoolFile::parse(&pool_text(keys, &policy), Path::new("/pool.toml")) {
            for plan in pool.policies.keys().filter_map(|name| Plan::new(&pool, name).ok()) {
                prop_assert!(plan.storable && plan.stored >= 1.0 - 1e-9 && plan.repair_cost.is_finite(), "{plan:?}");
            }
        }
    }
}

#[test]
fn a_coordinator_is_a_list_of_plain_endpoints_with_certificates_only_for_https() {
    let with = |keys: &str| format!("{}\n{}", keys.replace("; ", "\n"), clean());
    let endpoints = |keys| parse(&with(keys)).coordinator.unwrap().endpoints;
    assert_eq!(endpoints("coordinator = ['HTTP://a:2379/', 'https://[::1]']"), ["http://a:2379", "https://[::1]"]);
    assert_eq!(endpoints("coordinator = 'http://a:2379'"), ["http://a:2379"]);
    for (keys, refusal) in [
        ("coordinator = []", "found an empty list"),
        ("coordinator = ['a:2379']", "expected http://host:port"),
        ("coordinator = ['http://root:secret@a']", "no credentials"),
        ("coordinator = ['http://a:2379,http://b:2379']", "expected one endpoint"),
        ("coordinator = ['http://a:99999']", "expected one endpoint"),
        ("coordinator = ['http://a/v3']", "with no path"),
        ("coordinator_ca_file = 'ca'", "goes with coordinator"),
        ("coordinator = ['https://a', 'http://b']; coordinator_ca_file = 'ca'", "must begin with https://"),
        ("coordinator = ['https://a']; coordinator_cert_file = 'own'", "coordinator_key_file: missing"),
        ("coordinator = ['https://a']; coordinator_key_file = 'own'", "coordinator_cert_file: missing"),
    ] {
        assert_refused(&with(keys), refusal);
    }
}

#[test]
fn old_data_must_have_somewhere_to_rest() {
    let with = |default: &str, other: &str| {
        format!(
            "{}\n{default}\n[policy.archive]\ncode = 'rs'\ntolerate = 1\n{other}",
            pool_text(plain(3), "code = 'rs'; tolerate = 1")
        )
    };
    let moving = "move_to = 'archive'\nmove_after = '7d'";
    let pool = parse(&with(&format!("{moving}\nkeep_below = '64 KiB'"), ""));
    let ageing = ageing_of(&pool.policies["default"]).unwrap();
    assert_eq!((&*ageing.move_to, ageing.move_after.as_secs(), ageing.keep_below), ("archive", 7 * 86_400, 65_536));
    assert_refused(&with("move_to = 'archive'", ""), "move_after");
    assert_refused(&with("keep_below = 1", ""), "move_to");
    assert_refused(&with("move_to = 'archve'\nmove_after = 0", ""), "did you mean \"archive\"?");
    assert_refused(&with("move_to = 'default'\nmove_after = 0", ""), "move for ever");
    assert_refused(&with(moving, "move_to = 'Default'\nmove_after = 0"), "move for ever");
    let hot = "move_to = 'hot'\nmove_after = 0\n[policy.hot]\ncode = 'service-rate'\ntolerate = 1\ndemands = [[1]]";
    assert_refused(&with(hot, ""), "service-rate");
}

#[test]
fn memory_has_a_default_and_a_least() {
    let with = |key: &str| format!("{key}\n{}", clean());
    assert_eq!([parse(&with("")).memory, parse(&with("memory = '96 MiB'")).memory], [256 << 20, 96 << 20]);
    assert_refused(&with("memory = '96 MB'"), "at least 96 MiB");
    assert_refused(&with("memory = 256"), "at least 96 MiB");
}
