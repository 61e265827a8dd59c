//! The text form of a trace: a key and perhaps a size on each line, or a table whose heading names those columns.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};

use crate::object::{MAX_BODY_BYTES, Object};

const ADD_A_HEADING: &str = "start the file with a heading that names all its columns, such as `time,key,size`";

/// Where the key and the size stand in each line.
struct Columns {
    /// `None` stands for any whitespace.
    separator: Option<char>,
    key: usize,
    size: Option<usize>,
    count: usize,
}

impl Columns {
    fn from_heading(line: &str) -> Option<Self> {
        let separators = [',', ';', '\t'].into_iter().filter(|separator| line.contains(*separator));
        separators.map(Some).chain([None]).find_map(|separator| {
            let names = split(line, separator);
            let position = |wanted: &str| names.iter().position(|name| name.eq_ignore_ascii_case(wanted));
            Some(Self { separator, key: position("key")?, size: position("size"), count: names.len() })
        })
    }

    /// Keys may contain commas, so a comma or semicolon separates only if a size follows it in the first line.
    fn guess(lines: &[(&str, usize)]) -> Result<Self> {
        let first = lines.first().map_or("", |(line, _)| line);
        let separator = [',', ';'].into_iter().find(|separator| match split(first, Some(*separator))[..] {
            [_, size] => size.bytes().all(|byte| byte.is_ascii_digit()),
            _ => false,
        });
        let with_commas = lines.iter().filter(|(line, _)| line.contains([',', ';'])).count();
        ensure!(
            separator.is_some() || 2 * with_commas <= lines.len(),
            "most lines have commas or semicolons; {ADD_A_HEADING}, or `key` if they are part of the keys"
        );
        Ok(Self { separator, key: 0, size: Some(1), count: 2 })
    }

    fn read<'a>(&self, line: &'a str) -> Result<(&'a str, Option<usize>)> {
        let fields = split(line, self.separator);
        ensure!(
            fields.len() <= self.count,
            "it has {} fields; quote a key with spaces, or {ADD_A_HEADING}",
            fields.len()
        );
        let field = |index: usize| fields.get(index).copied().filter(|field| !field.is_empty());
        let size = self.size.and_then(field).map(|size| {
            size.parse().ok().filter(|bytes| *bytes <= MAX_BODY_BYTES).with_context(|| {
                format!("\"{size:.40}\" is not a size; write a whole number of bytes up to {MAX_BODY_BYTES}")
            })
        });
        Ok((field(self.key).context("it has no key")?, size.transpose()?))
    }
}

pub(super) fn parse(text: &str, default_bytes: usize, limit: usize) -> Result<Vec<Object>> {
    let is_data = |line: &str| !line.trim_start().starts_with('#') && !line.trim().trim_matches([',', ';']).is_empty();
    let mut lines = text.lines().zip(1..).filter(|(line, _)| is_data(line)).peekable();
    let heading = lines.peek().and_then(|(line, _)| Columns::from_heading(line));
    let lines: Vec<_> = lines.skip(heading.is_some().into()).take(limit).collect();
    let columns = heading.map_or_else(|| Columns::guess(&lines), Ok)?;

    let (mut objects, mut reads) = (HashMap::new(), Vec::new());
    for (line, number) in lines {
        let (key, size) = columns.read(line).with_context(|| format!("line {number}"))?;
        let first_read = Object { key: objects.len() as u64, bytes: default_bytes, cacheable: true };
        let object = objects.entry(key).or_insert(first_read);
        object.bytes = size.unwrap_or(object.bytes);
        reads.push(*object);
    }
    Ok(reads)
}

/// The fields of a line, without the spaces and quotes around them, and without empty ones at its end.
fn split(line: &str, separator: Option<char>) -> Vec<&str> {
    let mut is_quoted = false;
    let fields = line.split(|c: char| {
        is_quoted ^= c == '"';
        !is_quoted && separator.map_or(c.is_whitespace(), |separator| c == separator)
    });
    let fields = fields.filter(|field| separator.is_some() || !field.is_empty());
    let mut fields: Vec<&str> = fields.map(|field| field.trim().trim_matches('"')).collect();
    while fields.pop_if(|field| field.is_empty()).is_some() {}
    fields
}
