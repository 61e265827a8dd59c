//! Reads a program's flags from `--config FILE`, from `IMIP_*` variables and from the command line, in rising
//! precedence.
//!
//! A program declares its flags once, as a [`clap::Parser`] that flattens [`ConfigFlag`]. Each long flag is then also
//! a key of the file and a variable: `--cache-size`, `cache-size` and `IMIP_CACHE_SIZE`. The highest source that names
//! a flag gives all of its values; lists are not merged.

mod file;
mod usage;
pub mod value;

use std::any::TypeId;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, Parser};

use crate::exit::Stop;

const CONFIG: &str = "config";

/// The `--config` flag.
#[derive(Args, Clone, Debug, PartialEq)]
pub struct ConfigFlag {
    /// Read settings from this TOML file; IMIP_* variables and flags override it
    #[arg(long, value_name = "FILE", global = true, display_order = 100)]
    pub config: Option<PathBuf>,
}

/// A process's command line and environment.
#[derive(Clone, Debug)]
pub struct Sources {
    arguments: Vec<OsString>,
    variables: Vec<(OsString, OsString)>,
}

/// One flag's values from the file or the environment.
struct Setting {
    flag: Arg,
    values: Vec<OsString>,
    /// Where they stand, for a message.
    place: String,
}

impl Sources {
    /// This process's own.
    pub fn of_process() -> Self {
        Self { arguments: std::env::args_os().collect(), variables: std::env::vars_os().collect() }
    }

    /// The name that the program was started under.
    pub fn program(&self) -> &OsStr {
        self.arguments.first().map_or(OsStr::new(""), OsString::as_os_str)
    }

    /// A command line alone, for a program whose flags are orders rather than settings.
    pub fn of_arguments(arguments: Vec<OsString>) -> Self {
        Self { arguments, variables: Vec::new() }
    }

    /// Reads the settings. The file is read anew at each call, which is how a daemon reloads.
    ///
    /// `--help` and `--version` are printed here, and end in [`Stop::Early`].
    pub fn load<T: Parser>(&self) -> Result<T, Stop> {
        let command = T::command();
        let typed = self.typed(&command)?;
        let is_typed = |flag: &Arg| typed.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine);

        let mut settings: Vec<Setting> = command.get_arguments().filter_map(|flag| self.variable(flag)).collect();
        let from_variable = settings.iter().find(|setting| setting.flag.get_id() == CONFIG);
        let path = typed.try_get_one::<PathBuf>(CONFIG).ok().flatten().cloned();
        let path = path.or_else(|| from_variable?.values.first().map(PathBuf::from));
        if let Some(path) = &path {
            for setting in file::read(path, &command)? {
                // Checked even when overridden, so that a file which passes `--check` also works on its own.
                setting.to_arguments()?;
                if settings.iter().all(|higher| higher.flag != setting.flag) {
                    settings.push(setting);
                }
            }
        }

        let mut arguments: Vec<OsString> = self.arguments.iter().take(1).cloned().collect();
        for setting in settings.iter().filter(|setting| !is_typed(&setting.flag)) {
            arguments.extend(setting.to_arguments()?);
        }
        arguments.extend(self.arguments.iter().skip(1).cloned());
        T::try_parse_from(arguments).map_err(|error| usage::explain(&command, &self.arguments, path.as_deref(), &error))
    }

    /// Whether `T`'s flag with this id stands on the command line itself.
    pub fn is_typed<T: Parser>(&self, id: &str) -> bool {
        self.typed(&T::command()).is_ok_and(|typed| typed.value_source(id) == Some(ValueSource::CommandLine))
    }

    /// The command line alone, which need not hold what another source can give.
    fn typed(&self, command: &Command) -> Result<ArgMatches, Stop> {
        let lenient = command.clone().mut_args(|flag| if is_setting(&flag) { flag.required(false) } else { flag });
        match lenient.try_get_matches_from(&self.arguments) {
            // Help has to show what is required, so it comes from the strict command.
            Err(help) if !help.use_stderr() => command.clone().try_get_matches_from(&self.arguments),
            typed => typed,
        }
        .map_err(|error| usage::explain(command, &self.arguments, None, &error))
    }

    /// An empty variable counts as unset. A list is separated by commas or spaces.
    fn variable(&self, flag: &Arg) -> Option<Setting> {
        let name = variable_name(flag.get_long().filter(|_| is_setting(flag))?);
        let (_, value) = self.variables.iter().find(|(key, value)| *key == *name && !value.is_empty())?;
        let values = match value.to_str() {
            Some(list) if is_list(flag) && !is_path(flag) => {
                list.split([',', ' ', '\t', '\r', '\n']).filter(|item| !item.is_empty()).map(Into::into).collect()
            }
            // An environment file that was saved with CR LF leaves a CR here.
            Some(text) => vec![text.trim().into()],
            None => vec![value.clone()],
        };
        Some(Setting { flag: flag.clone(), values, place: name })
    }
}

impl Setting {
    /// The same setting as a command line would have it. Each value is tried here, where its place is still known.
    fn to_arguments(&self) -> Result<Vec<OsString>, Stop> {
        let long = self.flag.get_long().unwrap_or_default();
        let refuse =
            |value: &OsStr, why: &str| Stop::Usage(format!("{}: {long} cannot be {value:?}: {why}", self.place));
        let mut arguments = Vec::new();
        for value in &self.values {
            let mut argument = OsString::from(format!("--{long}"));
            if self.flag.get_action().takes_values() {
                argument.extend([OsStr::new("="), value]);
                let alone = Arg::new("value").long(long.to_owned()).value_parser(self.flag.get_value_parser().clone());
                let alone = alone.ignore_case(self.flag.is_ignore_case_set());
                let tried = Command::new("setting").no_binary_name(true).arg(alone).try_get_matches_from([&argument]);
                tried.map_err(|error| refuse(value, &usage::why_invalid(&error)))?;
            } else if !value::switch(&value.to_string_lossy()).map_err(|why| refuse(value, why))? {
                continue;
            }
            arguments.push(argument);
        }
        Ok(arguments)
    }
}

/// `--check` says what to do, not how: left in a file, it would keep a daemon from ever starting.
fn is_setting(flag: &Arg) -> bool {
    flag.get_long().is_some_and(|long| !["check", "help", "version"].contains(&long))
}

fn is_list(flag: &Arg) -> bool {
    matches!(flag.get_action(), ArgAction::Append)
}

fn is_path(flag: &Arg) -> bool {
    flag.get_value_parser().type_id() == TypeId::of::<PathBuf>()
}

fn variable_name(long: &str) -> String {
    format!("IMIP_{}", long.to_ascii_uppercase().replace('-', "_"))
}

#[cfg(test)]
mod tests;
