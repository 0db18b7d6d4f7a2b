//! Pool files. Nodes are `n1`, `n2`, ... and are named by their numbers.

use std::fmt;

pub const MSR: &str = "code = 'msr'\ntolerate = 2";

#[derive(Clone)]
pub struct Spec {
    top: String,
    /// Each node's number and further keys.
    nodes: Vec<(usize, String)>,
    policies: String,
}

impl Spec {
    /// A pool that repairs only when told to.
    pub fn new(nodes: usize, default_policy: &str) -> Self {
        let nodes = (1..=nodes).map(|node| (node, String::new())).collect();
        Self { top: "repair_after = '1h'".into(), nodes, policies: String::new() }.policy("default", default_policy)
    }

    /// Six nodes under `msr`, any two of which may be lost.
    pub fn usual() -> Self {
        Self::new(6, MSR)
    }

    pub fn self_healing(self) -> Self {
        Self { top: "repair_after = '200ms'".into(), ..self }
    }

    pub fn top(mut self, keys: &str) -> Self {
        self.top += &format!("\n{keys}");
        self
    }

    pub fn policy(mut self, name: &str, keys: &str) -> Self {
        self.policies += &format!("\n[policy.{name}]\n{keys}\n");
        self
    }

    pub fn node(mut self, node: usize, keys: &str) -> Self {
        self.nodes[node - 1].1 += &format!("{keys}\n");
        self
    }

    /// Gives the first nodes one value each.
    pub fn each(self, key: &str, values: impl IntoIterator<Item = impl fmt::Debug>) -> Self {
        (1..).zip(values).fold(self, |spec, (node, value)| spec.node(node, &format!("{key} = {value:?}")))
    }

    pub fn all(self, key: &str, value: &str) -> Self {
        let nodes = self.nodes.len();
        self.each(key, vec![value; nodes])
    }

    pub fn without(mut self, node: usize) -> Self {
        self.nodes.retain(|(number, _)| *number != node);
        self
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "{}", self.top)?;
        for (node, keys) in &self.nodes {
            let path = if keys.contains("url = ") { String::new() } else { format!("path = 'nodes/n{node}'\n") };
            write!(formatter, "\n[[node]]\nname = 'n{node}'\n{path}{keys}")?;
        }
        formatter.write_str(&self.policies)
    }
}

/// A pool with a policy named after each family that directories can have, and those names. All use `n1`, and all
/// survive two losses.
pub fn every_family() -> (Spec, Vec<&'static str>) {
    let first_five = "tolerate = 2\nnodes = ['n1', 'n2', 'n3', 'n4', 'n5']";
    let groups = "{ nodes = ['n1', 'n2', 'n3'], locality = 2 }, { nodes = ['n4', 'n5', 'n6'], locality = 2 }";
    let policies = [
        ("rs", "tolerate = 2\nnodes = ['n1', 'n2', 'n3', 'n4', 'n5', 'n6']".to_owned()),
        ("msr", "tolerate = 2\nnodes = ['n1', 'n2', 'n3', 'n4', 'n5', 'n6']".to_owned()),
        ("lrc", format!("data = 3\ngroups = [{groups}]")),
        ("broadcast", "tolerate = 3\nhelpers = 4\nbatch = 2\nnodes = ['n1', 'n2', 'n3', 'n4', 'n5', 'n6']".to_owned()),
        ("cluster", format!("{first_five}\ncross_helpers = 3\nalpha = 2\nbeta_intra = 2\nbeta_cross = 1")),
        ("two-valued", "tolerate = 2\nnodes = ['n7', 'n1', 'n2', 'n3', 'n4']".to_owned()),
    ];
    let spec = Spec::new(7, MSR).each("rack", ["a", "a", "b", "b"]).node(7, "storage_cost = 2");
    let spec = policies.iter().fold(spec, |spec, (code, keys)| spec.policy(code, &format!("code = '{code}'\n{keys}")));
    (spec, policies.iter().map(|(code, _)| *code).collect())
}
