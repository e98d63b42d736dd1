//! Draws the state: a heading, the graphs, a cluster's nodes, and four tables.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use object::number::human_bytes;
use ratatui_core::buffer::Buffer;
use ratatui_core::layout::Constraint::{Fill, Length};
use ratatui_core::layout::{Layout, Rect};
use ratatui_core::style::{Color, Style};

use super::sampler::{Point, Rows, Sample};
use super::state::{Node, State};
use crate::keyspace::hot::{HotKey, rank};

/// The terminal's own palette, so that a light theme stays readable.
const fn coloured(index: u8) -> Style {
    Style::new().fg(Color::Indexed(index))
}
const PLAIN: Style = Style::new();
const TITLE: Style = Style::new().bold();
const FAINT: Style = Style::new().dim();
const ALARM: Style = coloured(1).bold();
const BARS: [&str; 9] = [" ", "▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"];

struct Graph {
    title: &'static str,
    value: fn(&Point) -> Option<f64>,
    show: fn(f64) -> String,
    /// The top of the scale is at least this, so that an idle server's noise is no mountain.
    scale_min: f64,
    colour: u8,
}

#[rustfmt::skip]
const GRAPHS: [Graph; 8] = [
    Graph { title: "Requests/s", value: |it| Some(it.requests), show: count, scale_min: 10.0, colour: 6 },
    Graph { title: "Latency", value: |it| Some(it.latency_us), show: time, scale_min: 1000.0, colour: 3 },
    Graph { title: "Memory", value: |it| Some(it.memory_bytes), show: size, scale_min: 1.0, colour: 5 },
    Graph { title: "Hit ratio", value: hit_ratio, show: percent, scale_min: 1.0, colour: 2 },
    Graph { title: "CPU", value: |it| Some(it.cpu_seconds), show: percent, scale_min: 1.0, colour: 6 },
    Graph { title: "Replica lag", value: |it| it.lag_bytes, show: size, scale_min: 1024.0, colour: 3 },
    Graph { title: "Traffic/s", value: |it| Some(it.network_bytes), show: size, scale_min: 102_400.0, colour: 5 },
    Graph { title: "Clients", value: |it| Some(it.clients), show: count, scale_min: 10.0, colour: 2 },
];

fn hit_ratio(point: &Point) -> Option<f64> {
    Some(point.hits / (point.hits + point.misses)).filter(|ratio| ratio.is_finite())
}

fn count(number: f64) -> String {
    match number {
        ..1e4 => format!("{number:.0}"),
        ..1e6 => format!("{:.1}k", number / 1e3),
        _ => format!("{:.2}M", number / 1e6),
    }
}

fn time(microseconds: f64) -> String {
    match microseconds {
        ..10.0 => format!("{microseconds:.1}us"),
        ..1e3 => format!("{microseconds:.0}us"),
        ..1e6 => format!("{:.1}ms", microseconds / 1e3),
        _ => format!("{:.2}s", microseconds / 1e6),
    }
}

fn size(bytes: f64) -> String {
    human_bytes(bytes as u64)
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

fn age(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds}s"),
        120..7200 => format!("{}m", seconds / 60),
        7200..172_800 => format!("{}h", seconds / 3600),
        _ => format!("{}d", seconds / 86_400),
    }
}

/// Writes on a row of `area`, and cuts what does not fit. All text passes here, and only printable
/// ASCII leaves, so nothing that a server says can move the cursor or turn a line round.
fn put(buffer: &mut Buffer, area: Rect, (x, y): (u16, u16), text: &str, style: Style) -> u16 {
    if x >= area.width || y >= area.height {
        return x;
    }
    let shown = |byte: u8| match byte {
        b' '..=b'~' => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    let room = usize::from(area.width - x);
    let text: String = text.bytes().take(room).map(shown).collect();
    buffer.set_stringn(area.x + x, area.y + y, text, room, style).0 - area.x
}

pub(super) fn draw(state: &State, buffer: &mut Buffer) {
    let area = buffer.area;
    let graph_height = (area.height / 8).clamp(2, 6) + 1;
    let nodes_height =
        if state.is_cluster { (state.nodes.len() as u16 + 1).min(area.height / 4) } else { 0 };
    let gap = u16::from(area.height >= 30);
    let mut heights = vec![Length(1), Length(graph_height), Length(graph_height), Fill(1), Fill(1)];
    if state.is_cluster {
        heights.insert(3, Length(nodes_height));
    }
    let [body, foot] = Layout::vertical([Fill(1), Length(1)]).areas(area);
    let rows = Layout::vertical(heights).spacing(gap).split(body);
    draw_heading(state, buffer, rows[0]);
    let places = rows[1..3]
        .iter()
        .flat_map(|&row| Layout::horizontal([Fill(1); 4]).spacing(2).areas::<4>(row));
    for (graph, place) in GRAPHS.iter().zip(places) {
        draw_graph(graph, &state.history(place.width.into()), buffer, place);
    }
    if state.is_cluster {
        draw_nodes(state, buffer, rows[3]);
    }
    let halves = |row: Rect| Layout::horizontal([Fill(1); 2]).spacing(2).areas::<2>(row);
    let places = rows[rows.len() - 2..].iter().flat_map(|&row| halves(row));
    for (table, place) in [hot_keys, commands, slow_commands, clients].into_iter().zip(places) {
        table(state).draw(buffer, place);
    }
    let choice = if state.is_cluster { "Up/Down: one node   " } else { "" };
    let help = format!("q: quit   {choice}A column is {} s.", state.interval.as_secs_f64());
    put(buffer, foot, (0, 0), &help, FAINT);
}

fn draw_heading(state: &State, buffer: &mut Buffer, area: Rect) {
    let samples = || state.shown().iter().filter_map(Node::current);
    let (name, facts, trouble) = match state.shown() {
        [node] => {
            let facts = node.sample.as_ref().map(|sample| describe(sample, state.is_cluster));
            (
                node.name.clone(),
                facts.unwrap_or_default(),
                node.trouble().or_else(|| alarm(node.current()?)),
            )
        }
        nodes => {
            let primaries = || samples().filter(|sample| !sample.info.is_replica());
            let keys = primaries().map(|sample| sample.info.keys()).sum::<u64>();
            let facts =
                format!("{} nodes, {} primaries, {keys} keys", nodes.len(), primaries().count());
            let silent = nodes.iter().filter(|node| node.trouble().is_some()).count();
            ("Cluster".into(), facts, (silent > 0).then(|| format!("{silent} not answering")))
        }
    };
    let mut x = put(buffer, area, (0, 0), &name, TITLE) + 2;
    if let Some(trouble) = trouble {
        x = put(buffer, area, (x, 0), &trouble, ALARM) + 2;
    }
    put(buffer, area, (x, 0), &facts, PLAIN);
}

fn describe(Sample { info, .. }: &Sample, is_cluster_shown: bool) -> String {
    let (product, version) = info.product();
    let role = match info.is_replica() {
        true => format!("replica of {}:{}", info.text("master_host"), info.text("master_port")),
        false => format!("primary with {} replicas", info.number("connected_slaves")),
    };
    let mut parts = vec![format!("{product} {version}"), role, format!("{} keys", info.keys())];
    if info.is_cluster_node() && !is_cluster_shown {
        parts.insert(0, "one node of a cluster (-c shows all)".into());
    }
    if let limit @ 1.. = info.number("maxmemory") {
        let share = percent(info.number("used_memory") as f64 / limit as f64);
        parts.push(format!("{share} of maxmemory {}", human_bytes(limit)));
    }
    parts.push(format!("up {}", age(info.number("uptime_in_seconds"))));
    parts.extend(Some(info.activity().into()).filter(|it: &String| !it.is_empty()));
    parts.join(", ")
}

/// What is wrong with a server that answers.
fn alarm(Sample { info, .. }: &Sample) -> Option<String> {
    let signs = [
        ("master_link_status", "down", "Link to the primary is down"),
        ("aof_last_write_status", "err", "Cannot write the AOF"),
        ("rdb_last_bgsave_status", "err", "Cannot save"),
    ];
    signs.iter().find(|(field, value, _)| info.text(field) == *value).map(|sign| sign.2.into())
}

/// The title with the latest value, and under it a bar for each point, from zero to the greatest.
fn draw_graph(graph: &Graph, points: &[Option<Point>], buffer: &mut Buffer, area: Rect) {
    let values: Vec<_> = points.iter().map(|point| (graph.value)(point.as_ref()?)).collect();
    let peak = values.iter().flatten().copied().reduce(f64::max);
    let latest = values.last().copied().flatten().map_or("-".into(), graph.show);
    let x = put(buffer, area, (0, 0), graph.title, TITLE);
    let x = put(buffer, area, (x + 1, 0), &latest, coloured(graph.colour).bold());
    let label = peak.map(|peak| format!("max {}", (graph.show)(peak))).unwrap_or_default();
    if let Some(start) = area.width.checked_sub(label.len() as u16).filter(|&start| start > x) {
        put(buffer, area, (start, 0), &label, FAINT);
    }
    let (height, scale) = (area.height.saturating_sub(1), peak.unwrap_or(0.0).max(graph.scale_min));
    for (x, value) in (area.x..).zip(values).filter(|_| height > 0) {
        let Some(value) = value else {
            buffer.set_string(x, area.bottom() - 1, "·", FAINT);
            continue;
        };
        let eighths = ((value / scale * f64::from(8 * height)).round() as usize).max(1);
        for level in 0..height {
            let bar = BARS[eighths.saturating_sub(8 * usize::from(level)).min(8)];
            buffer.set_string(x, area.bottom() - 1 - level, bar, coloured(graph.colour));
        }
    }
}

/// The last column is a text of any length. The others are aligned on the right.
struct Table {
    titles: &'static [&'static str],
    rows: Vec<(Vec<String>, Style)>,
    /// Stands in the place of the rows if there are none.
    remark: String,
}

impl Table {
    /// Has `arrange` make cells of the rows of all the nodes that are shown.
    fn of<T: Clone>(
        state: &State,
        titles: &'static [&'static str],
        part: fn(&Sample) -> &Rows<T>,
        arrange: impl FnOnce(Vec<T>) -> Vec<Vec<String>>,
    ) -> Self {
        let parts = || state.shown().iter().filter_map(Node::current).map(part);
        let rows = arrange(parts().flatten().flatten().cloned().collect());
        let remark =
            parts().find_map(|rows| rows.as_ref().err().cloned()).unwrap_or("None.".into());
        Self { titles, rows: rows.into_iter().map(|cells| (cells, PLAIN)).collect(), remark }
    }

    fn draw(mut self, buffer: &mut Buffer, area: Rect) {
        self.rows.truncate(usize::from(area.height).saturating_sub(1));
        if self.rows.is_empty() {
            put(buffer, area, (0, 1), &self.remark, FAINT);
        }
        self.rows
            .insert(0, (self.titles.iter().map(|&title| title.into()).collect(), TITLE.reversed()));
        let width = |column: usize| {
            self.rows.iter().map(|row| row.0[column].len()).fold(6, usize::max).min(60)
        };
        let widths: Vec<_> = (0..self.titles.len() - 1).map(width).collect();
        for (y, (cells, style)) in (0..).zip(&self.rows) {
            let aligned =
                cells.iter().zip(&widths).map(|(cell, width)| format!("{cell:>width$}  "));
            let line = aligned.collect::<String>() + &cells[widths.len()];
            put(buffer, area, (0, y), &format!("{line:<0$}", usize::from(area.width)), *style);
        }
    }
}

fn draw_nodes(state: &State, buffer: &mut Buffer, area: Rect) {
    let rows = state.nodes.iter().enumerate().map(|(index, node)| {
        let (sample, trouble) = (node.current(), node.trouble().or_else(|| alarm(node.current()?)));
        let figure = |graph: usize| {
            let Graph { value, show, .. } = GRAPHS[graph];
            sample.and_then(|it| value(it.point.as_ref()?)).map_or("-".into(), show)
        };
        let role =
            sample.map_or("-", |it| if it.info.is_replica() { "replica" } else { "primary" });
        let mut cells = vec![
            node.name.clone(),
            role.into(),
            sample.map_or("-".into(), |it| count(it.info.keys() as f64)),
        ];
        cells.extend([0, 1, 2, 5].map(figure));
        let style = if trouble.is_some() { ALARM } else { PLAIN };
        cells.push(trouble.unwrap_or_else(|| sample.map_or("", |it| it.info.activity()).into()));
        (cells, if state.selected() == Some(index) { style.reversed() } else { style })
    });
    // The selected node stays in sight.
    let hidden = (state.selected().unwrap_or(0) + 2).saturating_sub(area.height.into());
    let titles = &["Node", "Role", "Keys", "Req/s", "Latency", "Memory", "Lag", "State"];
    Table { titles, rows: rows.skip(hidden).collect(), remark: String::new() }.draw(buffer, area);
}

fn hot_keys(state: &State) -> Table {
    Table::of(
        state,
        &["CPU", "Traffic", "Hot keys"],
        |it| &it.hot_keys,
        |keys| {
            // A primary and its replicas have the same keys.
            let mut totals: BTreeMap<Vec<u8>, HotKey> = BTreeMap::new();
            let add = |one: Option<u64>, other: Option<u64>| {
                one.into_iter().chain(other).reduce(u64::saturating_add)
            };
            for key in keys {
                let total = totals.entry(key.name.clone()).or_default();
                *total = HotKey {
                    microseconds: add(total.microseconds, key.microseconds),
                    bytes: add(total.bytes, key.bytes),
                    ..key
                };
            }
            let mut keys: Vec<_> = totals.into_values().collect();
            rank(&mut keys);
            keys.iter().map(|key| key.cells().into()).collect()
        },
    )
}

fn commands(state: &State) -> Table {
    Table::of(
        state,
        &["CPU", "Calls/s", "Each", "Commands"],
        |it| &it.commands,
        |rates| {
            let mut totals: BTreeMap<String, (f64, f64)> = BTreeMap::new();
            for rate in rates {
                let (calls, microseconds) = totals.entry(rate.name).or_default();
                (*calls, *microseconds) = (*calls + rate.calls, *microseconds + rate.microseconds);
            }
            let mut totals = Vec::from_iter(totals);
            totals.sort_by(|(_, one), (_, other)| other.1.total_cmp(&one.1));
            let cells = |(name, (calls, spent)): (String, (f64, f64))| {
                vec![percent(spent / 1e6), count(calls), time(spent / calls), name]
            };
            totals.into_iter().map(cells).collect()
        },
    )
}

fn slow_commands(state: &State) -> Table {
    Table::of(
        state,
        &["Took", "Ago", "Slow commands"],
        |it| &it.slow_commands,
        |mut entries| {
            entries.sort_by_key(|entry| entry.age_seconds);
            entries
                .into_iter()
                .map(|it| vec![time(it.microseconds as f64), age(it.age_seconds), it.words])
                .collect()
        },
    )
}

fn clients(state: &State) -> Table {
    Table::of(
        state,
        &["Memory", "Biggest clients"],
        |it| &it.clients,
        |mut clients| {
            clients.sort_by_key(|client| Reverse(client.memory_bytes));
            let cells = clients.into_iter().map(|it| {
                vec![
                    human_bytes(it.memory_bytes),
                    format!("{} {} {}", it.address, it.name, it.command),
                ]
            });
            cells.collect()
        },
    )
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::Duration;

    use super::*;

    fn lines(buffer: &Buffer) -> Vec<String> {
        let rows = buffer.content.chunks(buffer.area.width.into());
        rows.map(|row| row.iter().map(|cell| cell.symbol()).collect()).collect()
    }

    #[test]
    fn a_graph_runs_from_zero_to_its_greatest_value() {
        let points = [None, Some(0.0), Some(25.0), Some(50.0), Some(75.0), Some(100.0)];
        let mut points =
            points.map(|it| it.map(|requests| Point { requests, ..Point::default() })).to_vec();
        points.splice(..0, [None; 18]);
        let mut buffer = Buffer::empty(Rect::new(0, 0, 24, 3));
        draw_graph(&GRAPHS[0], &points, &mut buffer, Rect::new(0, 0, 24, 3));
        assert_eq!(
            lines(&buffer),
            ["Requests/s 100   max 100", "                      ▄█", "···················▁▄███"]
        );
    }

    #[test]
    fn only_printable_text_is_drawn() {
        let (area, mut buffer) = (Rect::new(0, 0, 24, 1), Buffer::empty(Rect::new(0, 0, 24, 1)));
        put(&mut buffer, area, (0, 0), "a\x1b[2J\u{202e}\nbc", PLAIN);
        assert_eq!(lines(&buffer), [r"a\x1b[2J\xe2\x80\xae\x0a"]);
    }

    #[test]
    fn no_window_is_too_small() {
        let mut state = State::new(Duration::from_secs(1), false, mpsc::channel().0);
        for side in [0, 1, 2, 5, 9, 31] {
            for (width, height) in [(side, side), (side, 40), (80, side)] {
                state.is_cluster = side % 2 == 1;
                draw(&state, &mut Buffer::empty(Rect::new(0, 0, width, height)));
            }
        }
    }
}
