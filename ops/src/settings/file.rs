//! The `--config` file: TOML with one top-level key for each flag.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use clap::{Arg, Command};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{CONFIG, Setting, is_list, is_path, is_setting};
use crate::exit::Stop;

/// Room for any list of customers that fits in a hello.
const MAX_FILE_BYTES: u64 = 8 << 20;
/// What word processors and web pages put into pasted text, where it looks like TOML and is not.
const TYPOGRAPHY: [char; 5] = ['\u{A0}', '‘', '’', '“', '”'];

/// The file's settings, in the order of its lines.
pub(super) fn read(path: &Path, command: &Command) -> Result<Vec<Setting>, Stop> {
    let text = read_text(path).map_err(|cause| Stop::Usage(format!("{}: {cause}", path.display())))?;
    let line_index = |offset| text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
    let place = |offset| format!("{}, line {}", path.display(), line_index(offset) + 1);
    let table = DeTable::parse(&text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.lines().nth(line_index(offset)).unwrap_or_default();
        let fix = if line.contains(TYPOGRAPHY) {
            "the line holds a curly quote or a no-break space, so type it again with plain ones"
        } else {
            "write each setting once, as key = \"value\""
        };
        Stop::Usage(format!("{}: {}; {fix}", place(offset), error.message()))
    })?;
    let mut entries: Vec<_> = table.into_inner().into_iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);

    let mut settings: Vec<Setting> = Vec::new();
    for (key, value) in entries {
        let place = place(key.span().start);
        let refuse = |cause: String| Stop::Usage(format!("{place}: {cause}"));
        let key = key.get_ref();
        if value.get_ref().is_table() {
            return Err(refuse(format!("the file has no sections; put what is under {key:?} at the top level")));
        }
        let flag = flag_named(key, command).map_err(refuse)?;
        if let Some(earlier) = settings.iter().find(|earlier| earlier.flag == *flag) {
            return Err(refuse(format!("{key} is already set at {}; keep one of the two", earlier.place)));
        }
        let mut values = spell(flag, &value, &text).map_err(|cause| refuse(format!("{key} {cause}")))?;
        if is_path(flag) {
            let folder = path.parent().unwrap_or(Path::new(""));
            values.iter_mut().filter(|value| !value.is_empty()).for_each(|value| *value = folder.join(&value).into());
        }
        settings.push(Setting { flag: flag.clone(), values, place });
    }
    Ok(settings)
}

fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read the settings: {error}; check --config"))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(format!("over {} MiB is too large for settings; check --config", MAX_FILE_BYTES >> 20));
    }
    imip_wire::text::decode(&bytes).map_err(|error| error.to_string())
}

/// Letter case is ignored, and `_` equals `-`.
fn flag_named<'a>(key: &str, command: &'a Command) -> Result<&'a Arg, String> {
    let wanted = key.to_ascii_lowercase().replace('_', "-");
    let likeness = |flag: &Arg| strsim::jaro_winkler(flag.get_long().unwrap_or_default(), &wanted);
    let flags = command.get_arguments().filter(|flag| is_setting(flag) && flag.get_id() != CONFIG);
    match flags.max_by(|a, b| likeness(a).total_cmp(&likeness(b))).and_then(|flag| Some((flag, flag.get_long()?))) {
        Some((flag, long)) if long == wanted => Ok(flag),
        Some((_, long)) => Err(format!("{} has no setting {key:?}; the nearest is {long:?}", command.get_name())),
        None => Err(format!("{} has no setting {key:?}", command.get_name())),
    }
}

/// A value as it would be typed after its flag.
fn spell(flag: &Arg, value: &Spanned<DeValue>, text: &str) -> Result<Vec<OsString>, &'static str> {
    let scalar = |value: &Spanned<DeValue>| match value.get_ref() {
        DeValue::String(string) => Ok(string.trim().into()),
        DeValue::Array(_) | DeValue::Table(_) => Err("takes plain values, not nested ones"),
        // As written, so that a mode of 0o660 stays octal.
        _ => Ok(text.get(value.span()).unwrap_or_default().replace('_', "").into()),
    };
    match value.get_ref() {
        DeValue::Array(items) if is_list(flag) => items.iter().map(scalar).collect(),
        DeValue::Array(_) => Err("takes one value, not a list"),
        _ => Ok(vec![scalar(value)?]),
    }
}
