//! The bucket back end against a real server.

use std::fs;
use std::time::{Duration, SystemTime};

use super::server::{DUMMY_KEY, Mood, Server};
use super::{Address, Bucket, folder_key, lease};
use crate::backend::{Backend, Folder, NodeError, Occupant};
use crate::contract::{self, OURS, chunk, claim, log, occupant, pattern, read_whole};
use crate::marker::home_name;

fn dummy_keys(variable: &str) -> Option<String> {
    matches!(variable, "AWS_ACCESS_KEY_ID" | "AWS_SECRET_ACCESS_KEY").then(|| DUMMY_KEY.to_owned())
}

impl Server {
    fn address<'a>(&'a self, bucket: &'a str, prefix: &'a str) -> Address<'a> {
        Address { bucket, prefix, endpoint: Some(&self.endpoint), region: None, profile: None }
    }

    fn node(&self, bucket: &str, prefix: &str) -> Bucket {
        Bucket::new(self.address(bucket, prefix), dummy_keys).unwrap()
    }
}

/// A server, and a node in it that holds the chunk `a`.
async fn filled() -> (Server, Bucket) {
    let server = Server::start().await;
    server.make_bucket("pool");
    let node = server.node("pool", "n1");
    claim(&node, OURS).await.unwrap();
    node.put(OURS, &chunk("a"), vec![pattern(65536)]).await.unwrap();
    (server, node)
}

#[tokio::test]
async fn keeps_the_contract_under_any_prefix() {
    let server = Server::start().await;
    server.make_bucket("pool");
    for prefix in ["", "a/n10", "a/n1", "with space/é"] {
        let bucket = if prefix.is_empty() { "whole" } else { "pool" };
        fs::create_dir_all(server.path(bucket)).unwrap();
        contract::check(&server.node(bucket, prefix)).await;
    }
    assert_eq!(occupant(&server.node("pool", "a")).await, Occupant::Foreign);
}

#[tokio::test]
async fn missing_keys_are_named_and_nothing_is_asked() {
    let server = Server::start().await;
    let without_secret = |name: &str| dummy_keys(name).filter(|_| name != "AWS_SECRET_ACCESS_KEY");
    let refused = Bucket::new(server.address("pool", "n1"), without_secret).err().unwrap();
    assert!(refused.to_string().starts_with("AWS_SECRET_ACCESS_KEY is not set"));
    assert_eq!(server.take_counts().0, "");
}

#[tokio::test]
async fn a_store_that_cannot_be_seen_is_never_vacant() {
    let (server, node) = filled().await;
    let wrong_keys = Bucket::new(server.address("pool", "n1"), |name| dummy_keys(name).map(|key| key + "!")).unwrap();
    assert!(matches!(wrong_keys.survey().await, Err(NodeError::Denied { .. })));
    assert!(matches!(server.node("no-such-bucket", "n1").survey().await, Err(NodeError::Store { .. })));
    for mood in [Mood::Down, Mood::Busy(usize::MAX)] {
        server.set_mood(mood);
        let name = chunk("a");
        let outcomes = tokio::join!(node.survey(), read_whole(&node, &name), node.list(OURS, name.folder));
        let Err(NodeError::Store { .. }) = outcomes.0 else { panic!("{outcomes:?}") };
        assert!(matches!(outcomes, (_, Err(NodeError::Store { .. }), Err(NodeError::Store { .. }))));
    }
}

#[tokio::test]
async fn a_slow_or_briefly_busy_store_is_waited_for() {
    let (server, node) = filled().await;
    for mood in [Mood::Slow(Duration::from_millis(100)), Mood::Busy(6)] {
        server.set_mood(mood);
        node.put(OURS, &chunk("b"), vec![pattern(100)]).await.unwrap();
        server.set_mood(mood);
        assert_eq!(read_whole(&node, &chunk("b")).await.unwrap(), pattern(100));
    }
}

#[tokio::test]
async fn keys_that_may_only_read_need_no_lease_until_they_change_something() {
    let (server, node) = filled().await;
    node.put(OURS, &chunk("b"), vec![pattern(100)]).await.unwrap();
    server.set_mood(Mood::ReadOnly);
    node.lock(OURS).await.unwrap();
    assert_eq!(read_whole(&node, &chunk("b")).await.unwrap(), pattern(100));
    assert!(matches!(node.put(OURS, &chunk("c"), vec![]).await, Err(NodeError::Denied { .. })));
    server.set_mood(Mood::Well);
    node.put(OURS, &chunk("c"), vec![]).await.unwrap();
    assert!(matches!(server.node("pool", "n1").lock(OURS).await, Err(NodeError::InUse)));
}

#[tokio::test]
async fn an_emptied_prefix_is_gone_and_can_be_claimed_again() {
    let (server, node) = filled().await;
    node.lock(OURS).await.unwrap();
    fs::remove_dir_all(server.path("pool/n1")).unwrap();
    assert!(matches!(node.put(OURS, &chunk("b"), vec![]).await, Err(NodeError::Gone)));
    contract::check_absent(&node, OURS).await;
    claim(&node, OURS).await.unwrap();
    node.lock(OURS).await.unwrap();
    assert!(matches!(server.node("pool", "n1").lock(OURS).await, Err(NodeError::InUse)));
}

#[tokio::test]
async fn a_listing_goes_on_past_its_first_page() {
    let (server, node) = filled().await;
    let folder = server.path(&format!("pool/n1/{}", folder_key(OURS, chunk("a").folder)));
    (0..1100).for_each(|number| fs::write(folder.join(number.to_string()), "x").unwrap());
    server.take_counts();
    assert_eq!(node.list(OURS, chunk("a").folder).await.unwrap().len(), 1101);
    assert_eq!(server.take_counts().0, "2 LIST");
}

#[tokio::test]
async fn a_lost_segment_is_a_gap_and_stops_the_log() {
    let (server, node) = filled().await;
    for (offset, text) in [(0, "ab"), (2, "cd")] {
        node.append(OURS, &log(), offset, text.into()).await.unwrap();
    }
    let second = super::log::segment_key(&format!("pool/n1/{}/log", folder_key(OURS, Folder::Meta)), 2);
    fs::remove_file(server.path(&second)).unwrap();
    assert!(node.append(OURS, &log(), 4, "ef".into()).await.is_err());
    assert_eq!(read_whole(&node, &log()).await.unwrap(), "ab\0\0ef");
}

#[tokio::test]
async fn a_lease_ends_with_its_holder_here_and_with_age_elsewhere() {
    let (server, first) = filled().await;
    let second = server.node("pool", "n1");
    first.lock(OURS).await.unwrap();
    assert!(matches!(second.lock(OURS).await, Err(NodeError::InUse)));
    drop(first);
    second.lock(OURS).await.unwrap();

    let path = server.path(&format!("pool/n1/{}/lease", home_name(OURS)));
    fs::write(&path, "another machine\nits socket\n").unwrap();
    assert!(matches!(second.lock(OURS).await, Err(NodeError::InUse)));
    assert!(matches!(second.put(OURS, &chunk("b"), vec![]).await, Err(NodeError::InUse)));
    fs::File::open(&path).unwrap().set_modified(SystemTime::now() - 2 * lease::LIFETIME).unwrap();
    second.lock(OURS).await.unwrap();
    second.put(OURS, &chunk("b"), vec![]).await.unwrap();
}

#[tokio::test]
async fn a_survey_after_a_pause_finds_who_has_the_lease_and_writes_nothing() {
    let (server, node) = filled().await;
    node.lock(OURS).await.unwrap();
    tokio::time::pause();
    tokio::time::advance(lease::LIFETIME).await;
    tokio::time::resume();
    server.set_mood(Mood::ReadOnly);
    assert!(!node.survey().await.unwrap().has_changed_hands);
    fs::write(server.path(&format!("pool/n1/{}/lease", home_name(OURS))), "another machine\nits socket\n").unwrap();
    assert!(node.survey().await.unwrap().has_changed_hands);
}

#[tokio::test]
async fn a_lease_is_renewed_in_a_store_that_matches_only_bare_tags() {
    let (server, node) = filled().await;
    server.set_mood(Mood::BareTagsOnly);
    let lease = || fs::read(server.path(&format!("pool/n1/{}/lease", home_name(OURS)))).unwrap();
    node.lock(OURS).await.unwrap();
    let first = lease();
    node.lock(OURS).await.unwrap();
    assert_ne!(lease(), first);
}

#[tokio::test]
async fn a_store_without_conditional_writes_or_bulk_delete_keeps_the_contract() {
    let server = Server::start().await;
    server.make_bucket("pool");
    server.set_mood(Mood::Basic);
    let node = server.node("pool", "n1");
    contract::check(&node).await;
    assert!(matches!(server.node("pool", "n1").lock(OURS).await, Err(NodeError::InUse)));
}

#[tokio::test]
async fn a_lease_that_is_given_up_keeps_no_machine_waiting() {
    let (server, node) = filled().await;
    node.lock(OURS).await.unwrap();
    node.unlock().await;
    assert_eq!(fs::read(server.path(&format!("pool/n1/{}/lease", home_name(OURS)))).unwrap(), b"released\n");
    server.node("pool", "n1").lock(OURS).await.unwrap();
}

#[tokio::test]
async fn an_upload_counts_as_progress_and_a_survey_does_not() {
    let (_server, node) = filled().await;
    node.survey().await.unwrap();
    assert_eq!(node.progress(), None);
    node.put(OURS, &chunk("b"), vec![pattern(200_000)]).await.unwrap();
    assert!(node.progress().is_some());
    assert_eq!(read_whole(&node, &chunk("b")).await.unwrap(), pattern(200_000));
}

#[tokio::test]
async fn a_profile_gives_its_own_keys_and_never_those_of_the_environment() {
    let (server, _) = filled().await;
    let keys = format!("aws_access_key_id = {DUMMY_KEY}\r\naws_secret_access_key={DUMMY_KEY}\r\n");
    fs::create_dir(server.path(".aws")).unwrap();
    fs::write(server.path(".aws/credentials"), format!("\u{feff}# Keys\r\n[Far]\r\n{keys}")).unwrap();
    fs::write(server.path(".aws/config"), format!("[profile near]\n{keys}[profile role]\nrole_arn = x\n")).unwrap();
    let with = |profile| {
        let variable = |name: &str| match name {
            "HOME" => server.path("").to_str().map(str::to_owned),
            _ => dummy_keys(name).map(|key| key + "!"),
        };
        Bucket::new(Address { profile: Some(profile), ..server.address("pool", "n1") }, variable)
    };
    for profile in ["Far", "near"] {
        assert_eq!(occupant(&with(profile).unwrap()).await, Occupant::Marked(OURS));
    }
    assert!(["far", "role"].into_iter().all(|profile| matches!(with(profile), Err(NodeError::Profile { .. }))));
}

/// The table of requests in `docs/buckets.md`.
#[tokio::test]
async fn each_call_makes_the_documented_requests() {
    let (server, node) = filled().await;
    // A marker that was seen in the future stays fresh however slow this machine is.
    let requests = async |call: futures::future::BoxFuture<Result<(), NodeError>>| {
        *node.marker_seen.lock() = Some((OURS, std::time::Instant::now() + Duration::from_secs(3600)));
        server.take_counts();
        call.await.unwrap();
        server.take_counts()
    };
    let (name, log) = (chunk("a"), log());
    assert_eq!(requests(Box::pin(async { node.survey().await.map(drop) })).await.0, "1 GET, 2 HEAD");
    let two_ranges = async { node.read(OURS, &name, &[0..4096, 8192..12288]).await.map(drop) };
    assert_eq!(requests(Box::pin(two_ranges)).await, ("2 GET".to_owned(), 8192));
    assert_eq!(requests(node.put(OURS, &name, vec![pattern(9)])).await.0, "1 GET, 1 PUT");
    assert_eq!(requests(node.append(OURS, &log, 0, pattern(9))).await.0, "1 GET, 1 LIST, 1 PUT");
    assert_eq!(requests(node.append(OURS, &log, 9, pattern(9))).await.0, "1 GET, 1 HEAD, 1 PUT");
    assert_eq!(requests(node.remove(OURS, &[chunk("a"), chunk("b")])).await.0, "1 DELETE");
}
