//! Cutting a failing sequence down.

use crate::workload::{Step, Way};

/// Leaves out steps, then requests within them, then transactions and scripts around them, for as
/// long as the rest `fails`.
pub(super) fn shrink(steps: Vec<Step>, mut fails: impl FnMut(&[Step]) -> bool) -> Vec<Step> {
    let mut steps = shortest(steps, &mut fails);
    let mut trial = steps.clone();
    for index in 0..steps.len() {
        let requests = shortest(steps[index].requests.clone(), |requests| {
            trial[index].requests = requests.to_vec();
            fails(&trial)
        });
        steps[index].requests = requests;
        // A command that blocks has to stay where it cannot.
        let may_block = |name: &[u8]| name.starts_with(b"B") || name.starts_with(b"XREAD");
        if matches!(steps[index].way, Way::Transaction | Way::Script(_))
            && !steps[index].requests.iter().any(|request| may_block(&request[0]))
        {
            trial[index] = Step { way: Way::Direct, ..steps[index].clone() };
            if fails(&trial) {
                steps[index].way = Way::Direct;
            }
        }
        trial[index] = steps[index].clone();
    }
    steps
}

/// Drops runs of items, of half their number at first and then ever shorter, until no single one
/// can go.
fn shortest<T: Clone>(mut items: Vec<T>, mut fails: impl FnMut(&[T]) -> bool) -> Vec<T> {
    let mut run = items.len().div_ceil(2);
    while items.len() > 1 {
        let (before, mut start) = (items.len(), 0);
        while start < items.len() {
            let rest = [&items[..start], &items[items.len().min(start + run)..]].concat();
            if !rest.is_empty() && fails(&rest) {
                items = rest;
            } else {
                start += run;
            }
        }
        if run == 1 && items.len() == before {
            break;
        }
        run = run.min(items.len()).div_ceil(2);
    }
    items
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::request;

    #[test]
    fn only_what_the_failure_needs_is_left() {
        let step = |number| Step {
            way: Way::Transaction,
            requests: vec![request("PING"), request(&format!("ECHO {number}"))],
        };
        let text = |steps: &[Step]| steps.iter().map(Step::to_string).collect::<String>();
        let needed = ["ECHO 3\n", "ECHO 170\n", "ECHO 299\n"];
        let fails = |steps: &[Step]| needed.iter().all(|line| text(steps).contains(line));
        assert_eq!(text(&shrink((0..300).map(step).collect(), fails)), needed.concat());
    }
}
