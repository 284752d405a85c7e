//! Writes the few SVG elements that charts need. Labels are written as `<text>`, not as paths.

use quick_xml::escape::escape;

/// A drawing of fixed width, whose height is known only at the end.
pub struct Canvas {
    elements: Vec<String>,
}

/// Pixels from the left, then from the top.
pub type Pixel = (f64, f64);

/// Which part of a text is aligned with its position.
#[derive(Clone, Copy)]
pub enum Anchor {
    Start,
    Middle,
    End,
}

impl Canvas {
    pub fn titled(title: &str) -> Self {
        let title = escape_text(title);
        let elements = vec![
            format!("<title>{title}</title>"),
            // An opaque background keeps a chart legible on a dark page.
            r##"<rect width="100%" height="100%" fill="#fff"/>"##.to_owned(),
            format!(r#"<text x="14" y="24" font-size="14" font-weight="bold">{title}</text>"#),
        ];
        Self { elements }
    }

    pub fn text(&mut self, (x, y): Pixel, anchor: Anchor, text: &str) {
        let anchor = match anchor {
            Anchor::Start => "",
            Anchor::Middle => r#" text-anchor="middle""#,
            Anchor::End => r#" text-anchor="end""#,
        };
        self.elements.push(format!(
            r#"<text x="{x:.0}" y="{y:.0}"{anchor}>{}</text>"#,
            escape_text(text)
        ));
    }

    pub fn line(&mut self, through: &[Pixel], colour: &str) {
        let points: Vec<_> = through
            .iter()
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        let points = points.join(" ");
        self.elements.push(format!(
            r#"<polyline points="{points}" fill="none" stroke="{colour}"/>"#
        ));
    }

    /// Draws a vertical or horizontal error bar with a cap at each end, unless it is too short to
    /// see.
    pub fn error_bar(&mut self, [a, b]: [Pixel; 2], colour: &str) {
        if (a.0 - b.0).hypot(a.1 - b.1) < 1.0 {
            return;
        }
        let (dx, dy) = if a.0 == b.0 { (3.0, 0.0) } else { (0.0, 3.0) };
        let cap = |(x, y): Pixel| [(x, y), (x - dx, y - dy), (x + dx, y + dy), (x, y)];
        self.line(&[cap(a), cap(b)].concat(), colour);
    }

    pub fn dot(&mut self, (x, y): Pixel, colour: &str) {
        self.elements.push(format!(
            r#"<circle cx="{x:.1}" cy="{y:.1}" r="2.8" fill="{colour}"/>"#
        ));
    }

    pub fn rectangle(&mut self, (x, y): Pixel, (width, height): (f64, f64), colour: &str) {
        self.elements.push(format!(
            r#"<rect x="{x:.1}" y="{y:.0}" width="{width:.1}" height="{height:.0}" fill="{colour}"/>"#
        ));
    }

    pub fn finish(self, height: f64) -> String {
        let size =
            format!(r#"width="{WIDTH}" height="{height:.0}" viewBox="0 0 {WIDTH} {height:.0}""#);
        let style = format!(
            r#"font-family="sans-serif" font-size="12" fill="{TEXT_COLOUR}" stroke-width="1.5""#
        );
        let elements = self.elements.join("\n");
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" role=\"img\" {size} {style}>\n{elements}\n</svg>\n"
        )
    }
}

/// Escapes markup, and replaces the characters that XML forbids even when escaped.
fn escape_text(text: &str) -> String {
    let forbidden = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    escape(text.replace(forbidden, "\u{fffd}")).into_owned()
}

pub const WIDTH: f64 = 680.0;
/// A generous guess at a character's width, since the viewer chooses the font.
pub const CHAR_WIDTH: f64 = 7.0;
pub const TEXT_COLOUR: &str = "#222";
pub const GRID_COLOUR: &str = "#eee";
