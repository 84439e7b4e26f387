//! Aligned columns and bars for people to read.

use std::io::{self, Write};

const BAR_WIDTH: f64 = 24.0;

/// Prints `rows` indented. `align` has a `<` or a `>` for each column.
pub(crate) fn print(out: &mut impl Write, align: &str, rows: &[Vec<String>]) -> io::Result<()> {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<usize> = (0..align.len()).filter_map(width).collect();
    for row in rows {
        let cells =
            row.iter().zip(&widths).zip(align.chars()).map(|((cell, &width), side)| match side {
                '>' => format!("{cell:>width$}"),
                _ => format!("{cell:<width$}"),
            });
        writeln!(out, "  {}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}

pub(crate) fn row<const N: usize>(cells: [&str; N]) -> Vec<String> {
    cells.map(str::to_owned).to_vec()
}

pub(crate) fn percent(share: f64) -> String {
    format!("{:.2}%", share * 100.0)
}

/// Solid for what is there `before` and after, then `+` for a gain or `-` for a loss.
pub(crate) fn bar(before: f64, after: f64, longest: f64) -> String {
    let [before, after] =
        [before, after].map(|share| (share / longest * BAR_WIDTH).round() as usize);
    let change = if after > before { "+" } else { "-" };
    "█".repeat(before.min(after)) + &change.repeat(before.abs_diff(after))
}
