//! The report's plots as files of their own, each bar chart with its figures as CSV.

use anyhow::Result;
use mendfs_core::config::PoolFile;
use mendfs_core::plan::Plan;
use mendfs_core::report::SchemeTraffic;
use serde_json::json;

use super::charts::{self, Bars};
use super::{helpers, page};
use crate::output::sheet::csv;
use crate::output::views::in_pool_order;

const LONGEST_NAME: usize = 40;

/// Each file's name and contents.
pub fn render(pool: &PoolFile, plans: &[Plan], ledger: &[SchemeTraffic]) -> Result<Vec<(String, String)>> {
    let mut files = Vec::new();
    for (number, plan) in plans.iter().enumerate() {
        let policy = file_name(&plan.policy, number);
        let mut all = vec![("allocation".to_owned(), page::allocation(pool, plan))];
        let flows: Vec<_> =
            ledger.iter().filter(|entry| entry.policy == plan.policy).map(|entry| &entry.flow).collect();
        all.extend((!flows.is_empty()).then(|| ("measured".into(), helpers::measured(pool, plan, &flows))));
        for (number, (lost, repair)) in in_pool_order(&plan.repair, pool).into_iter().enumerate() {
            all.push((format!("repair.{}", file_name(lost, number)), helpers::planned(pool, repair)));
        }
        for (name, bars) in all {
            files.push((format!("{policy}.{name}.svg"), charts::bars(&bars)?));
            files.push((format!("{policy}.{name}.csv"), figures(&bars)?));
        }
        if !plan.curves.is_empty() {
            files.push((format!("{policy}.curves.svg"), charts::trade_off(&plan.curves, plan.point)?));
        }
        if let Some(service) = plan.service.as_ref().filter(|service| !service.region.is_empty()) {
            files.push((format!("{policy}.region.svg"), charts::service_region(service)?));
        }
    }
    Ok(files)
}

/// A name that is not plain loses its other characters, and gets a number to keep it apart.
fn file_name(name: &str, number: usize) -> String {
    let is_plain = |character: &char| character.is_ascii_alphanumeric() || "_-".contains(*character);
    let plain: String = name.trim_start_matches('-').chars().filter(is_plain).take(LONGEST_NAME).collect();
    if plain == name { plain } else { format!("{plain}+{}", number + 1) }
}

fn figures(bars: &Bars) -> Result<String> {
    let columns: Vec<&str> = [bars.heading].into_iter().chain(bars.series.iter().map(|series| series.name)).collect();
    let row = |(at, label): (usize, &String)| {
        [json!(label)].into_iter().chain(bars.series.iter().map(|one| json!(one.values[at]))).collect()
    };
    csv(&columns, &bars.labels.iter().enumerate().map(row).collect::<Vec<_>>())
}
