//! `reshard` and `rebalance`: which slots go where.

use anyhow::{Context, Result, ensure};
use db::SLOTS;

use super::moving::Transfer;
use super::topology::Cluster;
use super::{ask, check, confirm};
use crate::options::Options;
use crate::output::say;

/// Splits `total` in proportion to `weights`, whose sum is positive. What rounding down leaves over
/// goes to those who lost most by it.
fn apportion(total: usize, weights: &[f64]) -> Vec<usize> {
    let sum: f64 = weights.iter().sum();
    let exact: Vec<_> = weights.iter().map(|weight| total as f64 * (weight / sum)).collect();
    let mut portions: Vec<_> = exact.iter().map(|&portion| portion as usize).collect();
    let mut order: Vec<_> = (0..weights.len()).collect();
    order.sort_by(|&a, &b| exact[b].fract().total_cmp(&exact[a].fract()));
    let left_over = total - portions.iter().sum::<usize>();
    for index in order.into_iter().take(left_over) {
        portions[index] += 1;
    }
    portions
}

/// Takes a source's lowest slots out of our picture of it.
fn transfer(cluster: &mut Cluster, from: usize, to: usize, count: usize) -> Transfer {
    Transfer { from, to, slots: cluster.nodes[from].me.slots.drain(..count).collect() }
}

fn ask_for_sources() -> Result<String> {
    say!("Name the nodes that give slots, and then type 'done'. Or type 'all'.");
    let mut ids = Vec::new();
    loop {
        match &*ask(&format!("Source node #{}:", ids.len() + 1))? {
            "all" => return Ok("all".into()),
            "done" => return Ok(ids.join(",")),
            id => ids.push(id.to_owned()),
        }
    }
}

pub(super) fn reshard(mut cluster: Cluster, options: &Options) -> Result<()> {
    check::run(&cluster)?;
    let count = match options.number("cluster-slots") {
        Some(count) => count,
        None => (ask(&format!("How many slots do you want to move (from 1 to {SLOTS})?"))?.parse())
            .context("[ERR] That is not a number of slots")?,
    };
    let given = |name| options.text(name).map(|text| Ok(text.to_owned()));
    let destination =
        given("cluster-to").unwrap_or_else(|| ask("What is the receiving node ID?"))?;
    let to = cluster.find_primary(&destination)?;
    let mut sources = match &*given("cluster-from").unwrap_or_else(ask_for_sources)? {
        "all" => cluster.primaries().into_iter().filter(|&index| index != to).collect(),
        ids => ids.split(',').map(|id| cluster.find_primary(id)).collect::<Result<Vec<_>>>()?,
    };
    sources.sort_unstable();
    sources.dedup();
    ensure!(!sources.contains(&to), "[ERR] The receiving node cannot also be a source");
    let owned: Vec<_> = sources.iter().map(|&it| cluster.nodes[it].me.slots.len() as f64).collect();
    let available = owned.iter().sum::<f64>() as usize;
    ensure!(
        (1..=available).contains(&count),
        "[ERR] Cannot move {count} slots: the sources have {available}"
    );
    let portions =
        sources.into_iter().zip(apportion(count, &owned)).filter(|&(_, portion)| portion > 0);
    let plan: Vec<_> =
        portions.map(|(from, portion)| transfer(&mut cluster, from, to, portion)).collect();
    cluster.announce(&plan);
    confirm("Do you want to proceed with the proposed reshard plan?", options)?;
    cluster.carry_out(&plan, options)
}

pub(super) fn rebalance(
    mut cluster: Cluster,
    more_weights: &[&str],
    options: &Options,
) -> Result<()> {
    check::run(&cluster)?;
    let takes_part = |has_slots: bool| has_slots || options.has("cluster-use-empty-masters");
    let mut weights = vec![0.0; cluster.nodes.len()];
    for index in cluster.primaries() {
        weights[index] = f64::from(takes_part(!cluster.nodes[index].me.slots.is_empty()));
    }
    for setting in options.texts("cluster-weight").chain(more_weights.iter().copied()) {
        let parsed = setting.split_once('=').and_then(|(id, it)| Some((id, it.parse().ok()?)));
        let parsed = parsed.filter(|(_, weight)| (0.0..1e12).contains(weight));
        let (id, weight) =
            parsed.with_context(|| format!("[ERR] {setting} is not an ID=WEIGHT"))?;
        weights[cluster.find_primary(id)?] = weight;
    }
    ensure!(weights.iter().any(|&weight| weight > 0.0), "[ERR] Every weight is 0");

    let due = apportion(SLOTS, &weights);
    let mut owned: Vec<_> = cluster.nodes.iter().map(|node| node.me.slots.len()).collect();
    let threshold = options.get::<f64>("cluster-threshold").unwrap_or(2.0);
    let is_off = |(&owned, &due): (&usize, &usize)| {
        100.0 * owned.abs_diff(due) as f64 > threshold.max(0.0) * owned as f64
    };
    if !owned.iter().zip(&due).any(is_off) {
        say!("*** No rebalancing needed! All nodes are within the {threshold:.2}% threshold.");
        return Ok(());
    }
    let mut plan = Vec::new();
    while let Some(from) = (0..due.len()).find(|&index| owned[index] > due[index])
        && let Some(to) = (0..due.len()).find(|&index| owned[index] < due[index])
    {
        let count = (owned[from] - due[from]).min(due[to] - owned[to]);
        (owned[from], owned[to]) = (owned[from] - count, owned[to] + count);
        plan.push(transfer(&mut cluster, from, to, count));
    }
    cluster.announce(&plan);
    if options.has("cluster-simulate") { Ok(()) } else { cluster.carry_out(&plan, options) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn portions_add_up_and_a_weight_of_zero_gets_nothing() {
        assert_eq!(apportion(SLOTS, &[1.0, 0.0, 1.0, 1.0]), [5462, 0, 5461, 5461]);
        assert_eq!(apportion(1, &[1.0, 5461.0, 5462.0]), [0, 0, 1]);
        assert_eq!(apportion(49 + 7, &[49.0, 7.0]), [49, 7]);
    }

    proptest::proptest! {
        #[test]
        fn each_portion_is_within_one_of_its_exact_size(
            total in 0..=SLOTS,
            weights in proptest::collection::vec(0.01..1000.0, 1..20),
        ) {
            let (portions, sum) = (apportion(total, &weights), weights.iter().sum::<f64>());
            assert_eq!(portions.iter().sum::<usize>(), total);
            for (portion, weight) in portions.into_iter().zip(weights) {
                assert!((portion as f64 - total as f64 * weight / sum).abs() < 1.0);
            }
        }
    }
}
