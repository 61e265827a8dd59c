//! commd's tools: `tstsnd`, `tstrcv` and `commdcntl`.

pub mod control;
pub mod receive;
pub mod send;

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser};
use imip_client::{Client, Error, Options, commd};

use crate::exit::Stop;
use crate::settings::Sources;

/// Where the mux is.
#[derive(Args, Debug)]
struct MuxFlag {
    /// The mux's Unix socket [default: $IMIP_SOCKET]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
}

impl MuxFlag {
    fn options(&self) -> Result<Options, Stop> {
        self.socket.as_ref().map(Options::new).map_or_else(Options::from_env, Ok).map_err(Stop::usage)
    }

    async fn connect(&self) -> Result<Client, Stop> {
        let client = self.options()?.connect().await?;
        if let Some(host) = std::env::var_os(commd::HOST_VARIABLE) {
            commd::check_own_host(&client, &host.to_string_lossy()).await?;
        }
        Ok(client)
    }
}

/// Reads the command line, on which a long flag may have one dash, as in `-host`.
fn read_flags<T: Parser>() -> Result<T, Stop> {
    let command = T::command();
    let mut is_value = false;
    let arguments = std::env::args_os().map(|argument| {
        let word = argument.to_str().and_then(|text| text.strip_prefix('-')).filter(|_| !is_value).unwrap_or("");
        let word = word.strip_prefix('-').unwrap_or(word);
        let name = word.split_once('=').map_or(word, |(name, _)| name);
        let is_called = |flag: &&clap::Arg| {
            flag.get_long() == Some(name) || flag.get_all_aliases().is_some_and(|aliases| aliases.contains(&name))
        };
        let flag = command.get_arguments().find(is_called);
        is_value = name == word && flag.is_some_and(|flag| flag.get_action().takes_values());
        // A misspelled `-host` must not pass for `-h`, which does nothing and succeeds.
        let is_unknown = name.len() > 1
            && name.starts_with(char::is_alphabetic)
            && !command.get_arguments().filter_map(clap::Arg::get_short).any(|short| name.starts_with(short));
        if flag.is_some() || is_unknown { OsString::from(format!("--{word}")) } else { argument }
    });
    Sources::of_arguments(arguments.collect()).load()
}

/// A commproc's name, where `any` and nothing at all are the wildcard.
fn name_or_any(text: &str) -> Result<String, imip_wire::InvalidName> {
    if matches!(text, "" | "any") { Ok(String::new()) } else { name(text) }
}

fn name(text: &str) -> Result<String, imip_wire::InvalidName> {
    text.parse::<imip_wire::Name>().map(|name| name.to_string())
}

fn id(text: &str) -> Result<u16, &'static str> {
    text.parse().map_err(|_| "an id is a number up to 65535, and 0 means any")
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::failed(error)
    }
}
