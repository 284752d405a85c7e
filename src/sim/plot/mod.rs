//! Draws line and bar charts as self-contained SVG, to be saved as a file or embedded in a page.
//!
//! Invariant: any text and any numbers yield well-formed XML. A point that an axis cannot show
//! (not finite, or not positive on a log axis) is left out.

mod axis;
mod canvas;
#[cfg(test)]
mod tests;

pub use axis::Axis;
use axis::AxisScale;
use canvas::{Anchor, CHAR_WIDTH, Canvas, GRID_COLOUR, TEXT_COLOUR, WIDTH};

/// One line, or one colour of bar.
#[derive(Clone, Debug)]
pub struct Series<X> {
    pub name: String,
    pub points: Vec<DataPoint<X>>,
}

#[derive(Clone, Debug)]
pub struct DataPoint<X> {
    /// A number on a line chart; the name of a group of bars on a bar chart.
    pub x: X,
    pub y: f64,
    /// Half the width of the interval around `y`. Zero draws none.
    pub margin: f64,
}

/// A line for each series, through its points in the order given.
pub fn lines(title: &str, x: &Axis, y: &Axis, series: &[Series<f64>]) -> String {
    let mut canvas = Canvas::titled(title);
    let top = legend(&mut canvas, series) + 22.0;
    let bottom = top + 240.0;
    let shown = |point: &&DataPoint<f64>| x.can_show(point.x) && y.can_show(point.y);
    let points = || {
        series
            .iter()
            .flat_map(|series| &series.points)
            .filter(shown)
    };
    let y_scale = y.scale(points().flat_map(DataPoint::interval), bottom, top);
    let left = left_margin(y_scale.ticks().map(|(_, label)| label));
    let x_scale = x.scale(points().map(|point| point.x), left, RIGHT);

    canvas.text((PADDING, top - 14.0), Anchor::Start, &y.label);
    for (height, label) in y_scale.ticks() {
        canvas.line(&[(left, height), (RIGHT, height)], GRID_COLOUR);
        canvas.text((left - 8.0, height + 4.0), Anchor::End, label);
    }
    horizontal_axis(&mut canvas, x, &x_scale, top, bottom);
    for (series, colour) in series.iter().zip(COLOURS.iter().cycle()) {
        let mut path = Vec::new();
        for point in series.points.iter().filter(shown) {
            let at = (x_scale.position(point.x), y_scale.position(point.y));
            canvas.error_bar(
                point.interval().map(|end| (at.0, y_scale.position(end))),
                colour,
            );
            canvas.dot(at, colour);
            path.push(at);
        }
        canvas.line(&path, colour);
    }
    canvas.finish(bottom + BOTTOM_MARGIN)
}

/// Horizontal bars, grouped by `x` in order of first appearance, each with its value beside it.
pub fn bars(title: &str, axis: &Axis, series: &[Series<String>]) -> String {
    let mut canvas = Canvas::titled(title);
    let top = legend(&mut canvas, series);
    let groups = groups(series, axis);
    let count: usize = groups.iter().map(|group| group.bars.len()).sum();
    let bottom = top + count as f64 * BAR_HEIGHT + (groups.len() + 1) as f64 * BAR_GAP;
    let left = left_margin(groups.iter().map(|group| group.name));
    let values = groups
        .iter()
        .flat_map(|group| &group.bars)
        .flat_map(|(point, _)| point.interval());
    let x_scale = axis.scale(values.chain([0.0]), left, RIGHT - 30.0);

    horizontal_axis(&mut canvas, axis, &x_scale, top, bottom);
    let mut edge = top + BAR_GAP;
    for BarGroup { name, bars } in groups {
        let middle = edge + bars.len() as f64 * BAR_HEIGHT / 2.0;
        canvas.text((left - 8.0, middle + 4.0), Anchor::End, name);
        for (point, colour) in bars {
            let (base, tip) = (x_scale.position(0.0), x_scale.position(point.y));
            let ends = point
                .interval()
                .map(|end| (x_scale.position(end), edge + BAR_HEIGHT / 2.0));
            canvas.rectangle(
                (base.min(tip), edge + 1.0),
                ((tip - base).abs(), BAR_HEIGHT - 2.0),
                colour,
            );
            canvas.error_bar(ends, TEXT_COLOUR);
            canvas.text(
                (ends[1].0.max(base) + 5.0, edge + BAR_HEIGHT - 3.0),
                Anchor::Start,
                &axis.write(point.y),
            );
            edge += BAR_HEIGHT;
        }
        edge += BAR_GAP;
    }
    canvas.finish(bottom + BOTTOM_MARGIN)
}

/// The bars that share a name, each with its colour.
struct BarGroup<'a> {
    name: &'a str,
    bars: Vec<(&'a DataPoint<String>, &'static str)>,
}

fn groups<'a>(series: &'a [Series<String>], axis: &Axis) -> Vec<BarGroup<'a>> {
    let mut groups: Vec<BarGroup> = Vec::new();
    for (series, &colour) in series.iter().zip(COLOURS.iter().cycle()) {
        for point in series.points.iter().filter(|point| axis.can_show(point.y)) {
            match groups.iter_mut().find(|group| group.name == point.x) {
                Some(group) => group.bars.push((point, colour)),
                None => groups.push(BarGroup {
                    name: &point.x,
                    bars: vec![(point, colour)],
                }),
            }
        }
    }
    groups
}

/// Draws the legend under the title, unless there is only one series. Returns the y coordinate at
/// which the chart may start.
fn legend<X>(canvas: &mut Canvas, series: &[Series<X>]) -> f64 {
    let (mut x, mut y) = (PADDING, 46.0);
    if series.len() < 2 {
        return y - 8.0;
    }
    for (series, colour) in series.iter().zip(COLOURS.iter().cycle()) {
        let width = 30.0 + series.name.chars().count() as f64 * CHAR_WIDTH;
        if x > PADDING && x + width > WIDTH {
            (x, y) = (PADDING, y + 18.0);
        }
        canvas.rectangle((x, y - 9.0), (10.0, 10.0), colour);
        canvas.text((x + 15.0, y), Anchor::Start, &series.name);
        x += width;
    }
    y + 14.0
}

fn horizontal_axis(canvas: &mut Canvas, axis: &Axis, scale: &AxisScale, top: f64, bottom: f64) {
    for (x, label) in scale.ticks() {
        canvas.line(&[(x, top), (x, bottom)], GRID_COLOUR);
        canvas.text((x, bottom + 18.0), Anchor::Middle, label);
    }
    canvas.text((scale.middle(), bottom + 38.0), Anchor::Middle, &axis.label);
}

/// Where the chart starts, to leave room for these labels on its left.
fn left_margin<'a>(labels: impl Iterator<Item = &'a str>) -> f64 {
    let longest = labels.map(|label| label.chars().count()).max().unwrap_or(0);
    (PADDING + 8.0 + longest as f64 * CHAR_WIDTH).min(WIDTH / 2.0)
}

impl<X> DataPoint<X> {
    fn interval(&self) -> [f64; 2] {
        let margin = if self.margin.is_finite() {
            self.margin.abs()
        } else {
            0.0
        };
        [self.y - margin, self.y + margin]
    }
}

const PADDING: f64 = 14.0;
const RIGHT: f64 = WIDTH - 34.0;
/// The height of the tick labels and the axis label under a chart.
const BOTTOM_MARGIN: f64 = 50.0;
const BAR_HEIGHT: f64 = 15.0;
const BAR_GAP: f64 = 7.0;
/// The first seven are Okabe and Ito's, which colour-blind readers can tell apart.
const COLOURS: [&str; 10] = [
    "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#000000", "#999999",
    "#6a3d9a", "#8c564b",
];
