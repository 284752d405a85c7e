use quick_xml::{Reader, events::Event};
use rand::{SeedableRng, rngs::SmallRng, seq::IndexedRandom};

use super::*;

fn series<X>(name: &str, points: impl IntoIterator<Item = (X, f64, f64)>) -> Series<X> {
    let points = points
        .into_iter()
        .map(|(x, y, margin)| DataPoint { x, y, margin })
        .collect();
    Series {
        name: name.to_owned(),
        points,
    }
}

fn labels(axis: &Axis, values: &[f64]) -> Vec<String> {
    let scale = axis.scale(values.iter().copied(), 0.0, 100.0);
    scale.ticks().map(|(_, label)| label.to_owned()).collect()
}

fn assert_well_formed(svg: &str) {
    let mut reader = Reader::from_str(svg);
    while reader.read_event().expect(svg) != Event::Eof {}
    assert!(!svg.contains("NaN") && !svg.contains("inf"), "{svg}");
}

#[test]
fn ticks_are_round_and_cover_the_values() {
    assert_eq!(
        labels(&Axis::linear(""), &[0.31, 0.7]),
        ["0.3", "0.4", "0.5", "0.6", "0.7"]
    );
    assert_eq!(
        labels(&Axis::linear(""), &[-3.0, 12.0]),
        ["-5", "0", "5", "10", "15"]
    );
    assert_eq!(
        labels(&Axis::log(""), &[2e4, 1e7, 0.0]),
        ["10000", "100000", "1e6", "1e7"]
    );
    let percent = Axis::log("").with_format(|value| format!("{value}%"));
    assert_eq!(labels(&percent, &[1.0, 10.0]), ["1%", "10%"]);
}

#[test]
fn a_log_axis_gives_each_decade_the_same_length() {
    let axis = Axis::log("");
    let scale = axis.scale([1.0, 100.0].into_iter(), 200.0, 0.0);
    assert_eq!(
        [1.0, 10.0, 100.0].map(|value| scale.position(value)),
        [200.0, 100.0, 0.0]
    );
}

#[test]
fn markup_in_text_is_escaped() {
    let text = "</text><script>&\u{1b}";
    let bar = series(text, [(text.to_owned(), 1.0, 0.1)]);

    let svg = bars(text, &Axis::linear(text), &[bar.clone(), bar]);

    assert_well_formed(&svg);
    assert!(!svg.contains("<script") && !svg.contains('\u{1b}'));
    assert!(svg.contains("&lt;/text&gt;&lt;script&gt;&amp;"));
}

#[test]
fn any_numbers_make_a_well_formed_chart() {
    let odd = [
        0.0,
        -0.0,
        1.0,
        -1.0,
        5e-324,
        1e-299,
        9e99,
        -9e99,
        f64::MAX,
        f64::INFINITY,
        f64::NAN,
    ];
    let mut rng = SmallRng::seed_from_u64(1);
    for round in 0..600 {
        let mut pick = || *odd.choose(&mut rng).unwrap();
        let points: Vec<_> = (0..round % 4).map(|_| (pick(), pick(), pick())).collect();
        let named = || {
            points
                .iter()
                .map(|&(_, y, margin)| ("bar".to_owned(), y, margin))
        };
        for axis in [Axis::linear("x"), Axis::log("x")] {
            assert_well_formed(&lines("", &axis, &axis, &[series("a", points.clone())]));
            assert_well_formed(&bars("", &axis, &[series("a", named())]));
        }
    }
}
