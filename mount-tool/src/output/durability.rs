//! Chances of loss and what they rest on, as people read them.

use mendfs_core::config::PoolFile;
use mendfs_core::report::{Assumptions, Durability, Rebuild, Status};
use mendfs_core::what_if::{Advice, Assessment, Loss, SweepRow};

use super::views::{in_pool_order, lines, paragraphs};
use super::{Table, count, figure, size, text};

/// To `digits` significant digits, or to a whole number if that has more.
fn rounded(value: f64, digits: i32) -> String {
    let decimals = if value > 0.0 { (digits - 1 - value.log10().floor() as i32).clamp(0, 12) } else { 0 };
    let shown = format!("{value:.*}", decimals as usize);
    if decimals > 0 { shown.trim_end_matches('0').trim_end_matches('.').into() } else { shown }
}

pub(super) fn percent(share: f64) -> String {
    format!("{}%", rounded(100.0 * share, 3))
}

pub(super) fn chance(chance: f64) -> String {
    if chance > 0.0 && chance < 1e-3 { format!("{chance:.1e}") } else { percent(chance) }
}

/// Such as `4.5e-7, or 1 in 2.2 million`.
fn odds(of_loss: f64) -> String {
    let units = [(1e12, " trillion"), (1e9, " billion"), (1e6, " million"), (1.0, "")];
    match units.into_iter().find(|(unit, _)| of_loss * unit <= 1.0).filter(|_| (1e-15..0.1).contains(&of_loss)) {
        Some((unit, word)) => format!("{}, or 1 in {}{word}", chance(of_loss), rounded(1.0 / of_loss / unit, 2)),
        None => chance(of_loss),
    }
}

pub(super) fn time(seconds: f64) -> String {
    let units = [(86_400.0, "d"), (3600.0, "h"), (60.0, "min")];
    let (unit, name) = units.into_iter().find(|&(unit, _)| seconds >= unit).unwrap_or((1.0, "s"));
    format!("{} {name}", rounded(seconds / unit, 3))
}

/// Of a mean, which may be far below one byte.
pub(super) fn bytes(mean: f64) -> String {
    if mean > 0.0 && mean < 1.0 { format!("{mean:.1e} B") } else { size(mean.round() as u64) }
}

fn between<T: PartialEq + Copy>([least, most]: [T; 2], show: impl Fn(T) -> String) -> String {
    if least == most { show(least) } else { format!("{} to {}", show(least), show(most)) }
}

/// How often nodes and racks fail.
pub(super) fn failures(assumed: &Assumptions) -> Vec<String> {
    let default =
        assumed.default_failure_rate.map(|rate| format!(" Those with no failure_rate get {}.", percent(rate)));
    let rates = between(assumed.failure_rates, percent);
    vec![
        format!("Nodes fail independently, at {rates} a year.{}", default.unwrap_or_default()),
        match assumed.rack_failure_rate {
            0.0 => "No rack fails as a whole; --rack-failure-rate changes that.".into(),
            rate => format!("Each rack also fails as a whole, at {} a year.", percent(rate)),
        },
    ]
}

pub(super) fn data(assumed: &Assumptions) -> String {
    let default = assumed.default_node_bytes.map(|bytes| format!(" Nodes with no capacity get {}.", size(bytes)));
    format!("The pool holds {} of data.{}", size(assumed.data_bytes), default.unwrap_or_default())
}

/// How long repairs take.
pub(super) fn repairs(assumed: &Assumptions) -> Vec<String> {
    if let Some(seconds) = assumed.given_repair_seconds {
        return vec![format!("A lost node is whole again after {}, as given.", time(seconds))];
    }
    let who = if assumed.waits_for_operator { ", when an operator is taken to order it" } else { "" };
    let place = match assumed.rebuild {
        Rebuild::InPlace => "A new disk or a spare is ready by then, and receives it all.",
        _ => "The nodes outside each stripe have room, and share it.",
    };
    let rate = |bytes: u64| format!("{}/s", size(bytes));
    let default = assumed.default_link_rate.map(|bytes| format!(" Those with no bandwidth get {}.", rate(bytes)));
    vec![
        format!("Repair starts {} after a loss{who}. {place}", time(assumed.wait_seconds)),
        format!("Nodes send and receive {}.{}", between(assumed.link_rates, rate), default.unwrap_or_default()),
    ]
}

pub(super) fn assuming(sentences: &[String]) -> String {
    sentences.iter().fold("This assumes:".into(), |list, sentence| format!("{list}\n  {sentence}"))
}

/// For figures on one amount of data.
fn all_assumed(assumed: &Assumptions) -> String {
    assuming(&[failures(assumed), vec![data(assumed)], repairs(assumed)].concat())
}

/// For a table whose rows hold different amounts, if they all fill their nodes.
pub(super) fn assumed_by_rows<'a>(mut rows: impl Iterator<Item = &'a Assumptions>) -> String {
    let Some(first) = rows.next() else { return String::new() };
    let (mut places, mut is_same_data) = (vec![first.rebuild], true);
    for other in rows {
        places.push(other.rebuild);
        is_same_data &= other.data_bytes == first.data_bytes;
    }
    let default = first.default_node_bytes.map(|bytes| format!(" Nodes with no capacity get {}.", size(bytes)));
    let filled = format!("Each code holds what fits before a node is full.{}", default.unwrap_or_default());
    let mut sentences =
        [failures(first), vec![if is_same_data { data(first) } else { filled }], repairs(first)].concat();
    if first.given_repair_seconds.is_none() && places.iter().any(|&place| place != first.rebuild) {
        sentences.push("A code whose stripes use all its nodes is rebuilt in place, and any other is spread.".into());
    }
    assuming(&sentences)
}

fn verdict(durability: &Durability) -> String {
    let (mean, longest) = (time(durability.repair_seconds), time(durability.longest_repair_seconds));
    let longest = if longest == mean { String::new() } else { format!(" on average, and at most {longest}") };
    format!(
        "By formula, the chance of losing data within a year is {}.\nThe expected loss is {} a year. A lost node is \
         whole again after {mean}{longest}.\n{}",
        odds(durability.loss_per_year),
        bytes(durability.lost_bytes_per_year),
        all_assumed(&durability.assumptions)
    )
}

pub(super) fn of_plan(found: &Assessment) -> String {
    let losses = match found.plan.tolerates + 1 {
        1 => "1 random loss destroys".into(),
        losses => format!("{losses} random losses at once destroy"),
    };
    let sets = format!("Stripes lie on {} of nodes.", count(found.durability.node_sets as u64, "set"));
    if let [only] = &found.set_choices[..] {
        let fatal = format!("{sets} The chance that {losses} a stripe is {}.", chance(only.fatal_share));
        return paragraphs([verdict(&found.durability), fatal]);
    }
    let mut table = Table::new(&["CHOSEN BY", ">SETS", ">PARTNERS", ">REPAIR TIME", ">FATAL", ">LOSS A YEAR"]);
    for choice in &found.set_choices {
        table.row([
            if choice.is_planned { "this plan" } else { "chance" }.into(),
            choice.node_sets.to_string(),
            format!("{:.0}", choice.partners),
            time(choice.repair_seconds),
            chance(choice.fatal_share),
            chance(choice.loss_per_year),
        ]);
    }
    let trade = format!(
        "{sets} More sets give a node more partners to share its repair,\nand raise the chance that {losses} a stripe \
         (FATAL):"
    );
    paragraphs([verdict(&found.durability), trade, table.to_string()])
}

pub(super) fn of_status(status: &Status) -> String {
    let Some(Durability { loss_per_year, repair_seconds, assumptions: assumed, .. }) = &status.durability else {
        return String::new();
    };
    let when_whole = status.loss_per_year_when_whole.map(chance);
    let when_whole =
        when_whole.map(|whole| format!(" if the missing chunks stay missing, and {whole} once they are back"));
    let default = |is_default: bool| if is_default { " (a default)" } else { "" };
    format!(
        "Chance of loss in a year, by formula: {}{}\n  if nodes fail at {} a year{}, and are rebuilt {} later at {}{}",
        chance(*loss_per_year),
        when_whole.unwrap_or_default(),
        between(assumed.failure_rates, percent),
        default(assumed.default_failure_rate.is_some()),
        time(*repair_seconds),
        between(assumed.link_rates, |bytes| format!("{}/s", size(bytes))),
        default(assumed.default_link_rate.is_some()),
    )
}

/// All of it can be pasted into a pool file.
pub fn advice(advice: &Advice) -> String {
    let Assessment { plan, durability, .. } = &advice.advised;
    let mut comments = vec![
        format!("The cheapest policy that was found with a chance of loss of at most {} a year.", chance(advice.goal)),
        format!(
            "A byte of data takes {} bytes, at a storage cost of {}.",
            figure(plan.stored),
            figure(plan.storage_cost)
        ),
    ];
    comments.extend(verdict(durability).lines().map(String::from));
    comments.extend(advice.present_loss_per_year.zip(advice.present_storage_cost).map(|(loss, cost)| {
        format!("The pool file's policy has a chance of {}, at a storage cost of {}.", chance(loss), figure(cost))
    }));
    let comments = comments.iter().map(|comment| format!("# {comment}"));
    lines(&comments.chain(advice.table.lines().map(String::from)).collect::<Vec<_>>())
}

pub fn loss(loss: &Loss, pool: &PoolFile) -> String {
    let (names, total) = (text(loss.lost.join(", ")), loss.total);
    let fate = match (loss.survives, loss.download.is_empty()) {
        (true, true) => return format!("Policy {} stores nothing on {names}.", text(&loss.policy)),
        (true, false) => format!("All data survives the loss of {names}."),
        (false, true) => return format!("Losing {names} together destroys data in every stripe on them."),
        (false, false) => {
            format!("Losing {names} together destroys the stripes of {} of the data.", percent(loss.lost_share))
        }
    };
    let mut table = Table::new(&["HELPER", ">SENDS", ">WIRE"]);
    for (helper, &sent) in in_pool_order(&loss.download, pool) {
        table.row([helper.clone(), figure(sent), figure(loss.wire[helper])]);
    }
    let summary = format!(
        "{fate}\nFor each byte of data, helpers send {}{} to rebuild {}, at a cost of {}. The wire carries {}.\n\
         The chunks are whole again after {}.",
        if loss.is_bound { "at most " } else { "" },
        figure(total.sent),
        figure(total.rebuilt),
        figure(total.cost),
        figure(total.wire),
        time(loss.repair_seconds)
    );
    let assumed = assuming(&[vec![data(&loss.assumptions)], repairs(&loss.assumptions)].concat());
    paragraphs([summary, table.to_string(), assumed])
}

pub fn sweep(rows: &[SweepRow]) -> String {
    let headings = ["CODE", ">NODES", ">TOLERATE", ">STORED", ">REPAIR", ">REPAIR TIME", ">LOSS A YEAR", "NOTE"];
    let mut table = Table::new(&headings);
    for row in rows {
        table.row([
            row.code.into(),
            row.nodes.to_string(),
            row.tolerate.to_string(),
            figure(row.stored),
            figure(row.repair),
            time(row.repair_seconds),
            chance(row.loss_per_year),
            if row.storable { "" } else { "too large to store; repair is a bound" }.into(),
        ]);
    }
    paragraphs([
        "For each byte of data: what is stored, and what is sent to rebuild one node. The chance of loss is by formula.\n\
         Shapes that a code cannot take are left out."
            .into(),
        table.to_string(),
        assumed_by_rows(rows.iter().map(|row| &row.assumptions)),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chances_and_times_keep_a_few_digits() {
        let shown = [4.5e-7, 0.012_34, 1.0, 0.0, 3e-20].map(odds);
        assert_eq!(shown, ["4.5e-7, or 1 in 2.2 million", "1.23%, or 1 in 81", "100%", "0%", "3.0e-20"]);
        assert_eq!([0.0, 60.0, 100_060.0, 8.64e7].map(time), ["0 s", "1 min", "1.16 d", "1000 d"]);
    }
}
