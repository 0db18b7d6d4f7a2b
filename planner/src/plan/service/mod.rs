//! `service-rate`: hot files coded across each other, on the fewest nodes that serve every demand.

mod demands;
mod region;
mod search;

use num_rational::BigRational;
use num_traits::ToPrimitive;

use self::demands::Demands;
use self::region::Region;
use super::allocation::{self, Limits};
use super::brief::Brief;
use super::design::{Design, Stripe};
use super::{Plan, PlanError, Service};
use mendfs_codes::{Code, CodeSpec, MAX_WIDTH, Objective, Positions, RepairRequest};

pub(super) fn design(brief: &Brief, vectors: &[Vec<BigRational>]) -> Result<Design, PlanError> {
    let demands = Demands { vectors: vectors.to_vec(), tolerate: brief.policy.tolerate };
    let scheme = search::fewest_nodes(&demands);
    let (files, width) = (demands.files(), scheme.contents.len());
    let need = format!("these demands need {width} nodes");
    if width > MAX_WIDTH {
        return Err(brief.refuse("demands", format!("{need}, and a stripe has at most {MAX_WIDTH}; lower the rates")));
    }
    if let Some(short) = width.checked_sub(brief.members.len()).filter(|&short| short > 0) {
        let problem = format!("{need}, and this policy has {}; add {short}, or lower the rates", brief.members.len());
        return Err(brief.refuse("demands", problem));
    }
    if width > brief.policy.max_width {
        return Err(brief.refuse("max_width", format!("{need}; use max_width = {width}")));
    }
    let limits = Limits { parity: 0, per_rack: width, width };
    let members =
        brief.with_room(|members| Some(allocation::rank(members, limits)).filter(|all| all.len() == width))?;
    let nodes: Vec<usize> = members.iter().map(|member| member.node).collect();

    let spec = CodeSpec::Xor { files: files as u8, stored: scheme.contents.iter().map(|&mask| mask as u32).collect() };
    let code = Code::new(&spec).expect("the scheme was checked");
    let links_from = |&from: &usize| nodes.iter().map(|&to| brief.pool.link_cost(from, to)).collect();
    let link_cost: Vec<Vec<f64>> = nodes.iter().map(links_from).collect();
    let (chunk, all) = (1.0 / files as f64, Positions::all(width));
    let repair = |lost: usize| {
        let (lost, objective) = (Positions::only(lost), Objective::Average);
        let request =
            RepairRequest { lost, available: all, link_cost: &link_cost, objective, planned: None, load: &[], seed: 0 };
        let mut sent = vec![0.0; width];
        code.repair(&request)
            .iter()
            .flat_map(|repair| &repair.transmissions)
            .for_each(|from| sent[from.helper] = chunk);
        sent
    };
    let stripe = Stripe::new(1.0, spec, nodes, vec![chunk; width], (0..width).map(repair).collect());
    Ok(Design { stripes: vec![stripe], tolerates: code.margin(all).expect("the scheme was checked") })
}

pub(super) fn describe(brief: &Brief, vectors: &[Vec<BigRational>], stripe: &Stripe, plan: &mut Plan) {
    let demands = Demands { vectors: vectors.to_vec(), tolerate: brief.policy.tolerate };
    let (scheme, files) = (search::fewest_nodes(&demands), demands.files());
    let float = |number: &BigRational| number.to_f64().unwrap_or(f64::NAN);
    let stores = |(&node, content): (&usize, &usize)| {
        (brief.pool.nodes[node].name.clone(), (1..=files).filter(|file| content >> (file - 1) & 1 == 1).collect())
    };
    let outline = if files < 2 { Vec::new() } else { Region::new(files, &scheme.contents).outline() };
    plan.service = Some(Service {
        stores: stripe.shape.nodes.iter().zip(&scheme.contents).map(stores).collect(),
        demands: vectors.iter().map(|rates| rates.iter().map(float).collect()).collect(),
        is_fewest: scheme.is_fewest,
        lower_bounds: scheme.lower_bounds.iter().map(|&(name, nodes)| (name.to_owned(), nodes)).collect(),
        nodes_for_copies: demands.copies().len(),
        region: outline.iter().map(|corner| corner.each_ref().map(float)).collect(),
    });
}
