//! Text in columns.

/// Lines up `rows`. Each character of `alignment` is a column: `<` is flush left, `>` flush right. A row of one cell
/// runs across the columns.
pub(super) fn columns(alignment: &str, rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        let cells = rows.iter().filter(|row| row.len() > 1).filter_map(|row| row.get(column));
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..alignment.len()).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).zip(alignment.chars()).map(|((cell, width), alignment)| match alignment {
            '>' => format!("{cell:>width$}  "),
            _ => format!("{cell:<width$}  "),
        });
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_are_as_wide_as_their_characters_and_ignore_spanning_rows() {
        let rows = [vec!["a", "1 µs", ""], vec!["a long remark"], vec!["bcd", "2", "x"]];
        let rows = rows.map(|row| row.into_iter().map(String::from).collect());
        assert_eq!(columns("<><", &rows), "a    1 µs\na long remark\nbcd     2  x\n");
    }
}
