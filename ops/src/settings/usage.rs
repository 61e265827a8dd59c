//! Turns clap's paragraphs into one line that names the cause and the fix.

use std::error::Error as _;
use std::ffi::OsString;
use std::path::Path;

use clap::error::{ContextKind, ErrorKind};
use clap::{Command, Error};

use crate::exit::{self, Stop};

/// What to make of a command line that clap did not take. Help and the version are printed here.
///
/// `file` is the settings file, where a missing flag could have stood.
pub(super) fn explain(command: &Command, arguments: &[OsString], file: Option<&Path>, error: &Error) -> Stop {
    if !error.use_stderr() {
        return exit::print(error.render().ansi()).err().unwrap_or(Stop::Early);
    }
    let (path, innermost) = subcommand_path(command, arguments);
    let context = |kind| error.get(kind).map(ToString::to_string).filter(|text| !text.is_empty());
    let flag = context(ContextKind::InvalidArg).unwrap_or_default();
    let commands = || innermost.get_subcommands().map(Command::get_name).collect::<Vec<_>>().join(", ");
    let cause = match (error.kind(), context(ContextKind::InvalidValue)) {
        (ErrorKind::InvalidValue | ErrorKind::ValueValidation, Some(value)) => {
            let name = flag.split(' ').next().unwrap_or_default();
            return Stop::Usage(format!("{name} cannot be {value:?}: {}", why_invalid(error)));
        }
        (ErrorKind::MissingRequiredArgument, _) => match file {
            Some(file) => format!("missing {flag}, which {} does not set", file.display()),
            None => format!("missing {flag}"),
        },
        (ErrorKind::MissingSubcommand | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand, _) => {
            format!("name a command: {}", commands())
        }
        _ => {
            let text = error.render().to_string();
            let paragraph = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
            paragraph.split_whitespace().collect::<Vec<_>>().join(" ")
        }
    };
    Stop::Usage(match context(ContextKind::SuggestedArg).or_else(|| context(ContextKind::SuggestedSubcommand)) {
        Some(nearest) => format!("{cause}; did you mean {nearest}?"),
        None => format!("{cause}; see {path} --help"),
    })
}

/// Why a flag's parser refused a value.
pub(super) fn why_invalid(error: &Error) -> String {
    let choices = error.get(ContextKind::ValidValue).map(ToString::to_string).filter(|choices| !choices.is_empty());
    match (error.source(), choices) {
        (Some(why), _) => {
            // Addresses and names quote the value themselves, and once is enough.
            let value = error.get(ContextKind::InvalidValue).map(ToString::to_string).unwrap_or_default();
            let why = why.to_string();
            why.strip_prefix(&format!("{value:?} ")).map_or_else(|| why.clone(), |rest| format!("it {rest}"))
        }
        (None, Some(choices)) => format!("choose one of {choices}"),
        (None, None) => "it needs a value, in UTF-8".to_owned(),
    }
}

/// The innermost command that the arguments name, and the words that lead to it.
fn subcommand_path<'a>(mut command: &'a Command, arguments: &[OsString]) -> (String, &'a Command) {
    let mut path = command.get_name().to_owned();
    for argument in arguments.iter().skip(1) {
        if let Some(inner) = command.find_subcommand(argument) {
            path = format!("{path} {}", inner.get_name());
            command = inner;
        }
    }
    (path, command)
}
