//! The results as a chart.

use crate::results::Row;
use crate::rig::System;
use crate::works::Target;
use std::fmt::Write;

/// An SVG bar chart of speed as a fraction of native speed, for the works with a speed target.
pub fn draw(rows: &[Row]) -> Result<String, std::fmt::Error> {
    const LEFT: f64 = 230.0;
    const WIDTH: f64 = 400.0;
    const ROW: usize = 40;
    let bars = [(System::Postern, "Postern", "#1f6fb2"), (System::Kvm, "KVM guest", "#9a9a9a")];
    let has_speed_target = |row: &Row| {
        row.work.targets.iter().any(|it| matches!(it, Target::Speed(_) | Target::Time(_)))
    };
    let rows: Vec<_> =
        rows.iter().filter(|row| row.has(System::Postern) && has_speed_target(row)).collect();
    let speeds = rows.iter().flat_map(|row| bars.iter().filter_map(|bar| row.speed(bar.0)));
    let scale = WIDTH / speeds.fold(1.0, f64::max);
    let (native, bottom) = (LEFT + scale, 50 + ROW * rows.len());
    let mut svg = String::new();
    writeln!(
        svg,
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="760" height="{}" font-family="sans-serif" font-size="13">"#,
        bottom + 25
    )?;
    writeln!(svg, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
    writeln!(
        svg,
        r#"<text x="10" y="24" font-weight="bold">Speed in QEMU, as a fraction of plain Linux (more is better)</text>"#
    )?;
    writeln!(svg, r##"<path d="M{native:.0} 40V{bottom}" stroke="#ccc"/>"##)?;
    writeln!(
        svg,
        r#"<text x="{native:.0}" y="{}" text-anchor="middle">native</text>"#,
        bottom + 15
    )?;
    for (row, top) in rows.iter().zip((46..).step_by(ROW)) {
        writeln!(svg, r#"<text x="10" y="{}">{}</text>"#, top + 12, row.work.title)?;
        for ((system, name, colour), y) in bars.iter().zip([top, top + 16]) {
            let Some(speed) = row.speed(*system) else { continue };
            let width = speed * scale;
            writeln!(
                svg,
                r#"<rect x="{LEFT}" y="{y}" width="{width:.0}" height="14" fill="{colour}"/>"#
            )?;
            writeln!(
                svg,
                r#"<text x="{:.0}" y="{}">{speed:.2} {name}</text>"#,
                LEFT + width + 5.0,
                y + 12
            )?;
        }
    }
    Ok(svg + "</svg>\n")
}
