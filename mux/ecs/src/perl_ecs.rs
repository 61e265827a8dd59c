//! What an `ecs.cfg` from perlECS has beyond this program's own items: placeholders, an adapter, and GnuPG.

use std::path::{Path, PathBuf};

use crate::error::{Error, Result, excerpt, fail};

/// The folder in which a perlECS adapter leaves its replies.
pub(crate) const MAILDROP: &str = "maildrop";
pub(crate) const MAILDROP_ADVICE: &str = "this ECS sends no files from a folder; send each with: ecstool -s FILE NODE";

/// The folders that the placeholders stand for.
pub(crate) struct Placeholders {
    pub config_dir: PathBuf,
    pub script_dir: PathBuf,
}

impl Placeholders {
    /// For the `ecs.cfg` in `folder`. The scripts are in `$ECS_BIN_DIR`, or else beside this program.
    pub(crate) fn for_folder(folder: &Path) -> Self {
        let from_environment = std::env::var_os("ECS_BIN_DIR").filter(|path| !path.is_empty()).map(PathBuf::from);
        let script_dir = from_environment.or_else(|| Some(std::env::current_exe().ok()?.parent()?.to_owned()));
        Self { config_dir: folder.to_owned(), script_dir: script_dir.unwrap_or_else(|| folder.to_owned()) }
    }

    /// Fills in the placeholders of a value. In a command, a folder is quoted so that it stays one word.
    pub(crate) fn expand(&self, value: &str, is_command: bool) -> Result<String> {
        let mut value = expand_variables(value)?;
        for (placeholder, folder) in [
            ("__CONFIG_DIR__", &self.config_dir),
            ("__SCRIPT_DIR__", &self.script_dir),
            ("__MAILDROP_DIR__", &self.config_dir.join(MAILDROP)),
        ] {
            if value.contains(placeholder) {
                let Some(folder) = folder.to_str() else { fail!("the folder for {placeholder} is not named in UTF-8") };
                value = value.replace(placeholder, &if is_command { quote(folder)? } else { folder.to_owned() });
            }
        }
        Ok(value)
    }
}

/// Replaces each `$ENV{NAME}`.
fn expand_variables(mut rest: &str) -> Result<String> {
    let mut expanded = String::new();
    while let Some((before, after)) = rest.split_once("$ENV{")
        && let Some((name, after)) = after.split_once('}')
    {
        let Some((_, value)) = std::env::vars_os().find(|(key, _)| key == name) else {
            fail!("the variable in $ENV{{{}}} is not set; set it, or write its value here", excerpt(name));
        };
        expanded.extend([before, &value.to_string_lossy()]);
        rest = after;
    }
    Ok(expanded + rest)
}

/// The first word like `__NAME__` in a value whose known placeholders are filled in. Unless the value is a command,
/// which may start a shell, a folder like `~` or `$NAME` counts too.
pub(crate) fn unknown_placeholder(value: &str, is_command: bool) -> Option<&str> {
    let mut words = value.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let for_a_shell = || value.split(['/', '"', '\'']).find(|part| !is_command && part.starts_with(['~', '$']));
    words.find(|word| word.len() > 4 && word.starts_with("__") && word.ends_with("__")).or_else(for_a_shell)
}

fn quote(word: &str) -> Result<String> {
    shlex::try_quote(word).map(Into::into).map_err(Error::new)
}

/// Whether a MSG_PROC is perlECS's own script, which does nothing but run ADAPTER_CMD.
pub(crate) fn is_adapter_runner(msg_proc: &str) -> bool {
    shlex::split(msg_proc).is_some_and(|words| words.len() == 1 && Path::new(&words[0]).ends_with("ecs_proc_msg"))
}

/// The MSG_PROC that runs ADAPTER_CMD in a shell, with the file, the sender and the number as `$1`, `$2` and `$3`.
pub(crate) fn adapter_as_msg_proc(adapter: &str) -> Result<String> {
    let expanded = without_literals(adapter);
    let names_arguments = ["$1", "${1", "$2", "$3", "$@", "$*"].iter().any(|argument| expanded.contains(argument));
    // With an empty IFS, an unquoted $1 stays one word even if the node's folder has a space in its name.
    let script = format!("IFS=; {adapter}{}", if names_arguments { "" } else { " \"$@\"" });
    Ok(format!("/bin/sh -c {} ADAPTER_CMD", quote(&script)?))
}

/// A shell command without what stands in single quotes or after a backslash. A `$1` there, as in a script for awk, is
/// not the message's file, and a command that was never given the file could succeed without having read it.
fn without_literals(command: &str) -> String {
    let (mut kept, mut rest, mut in_double_quotes) = (String::new(), command.chars(), false);
    while let Some(character) = rest.next() {
        match character {
            '\\' => _ = rest.next(),
            '\'' if !in_double_quotes => _ = rest.find(|next| *next == '\''),
            '"' => in_double_quotes = !in_double_quotes,
            _ => kept.push(character),
        }
    }
    kept
}

/// Whether an item configures encryption through an outside program.
pub(crate) fn is_about_encryption(item: &str) -> bool {
    ["GPG_", "PGP_", "PGP2_", "OPENPGP_"].iter().any(|prefix| item.starts_with(prefix))
}

/// Why an unknown item has no effect, and what to use instead.
pub(crate) fn why_ignored(item: &str) -> &'static str {
    match item {
        _ if is_about_encryption(item) => {
            "traffic with a partner is in clear text until you import its key and this node's with: ecs key import"
        }
        _ if ["SMTP_", "INBOX_", "AMQP_", "ENABLE_AMQP"].iter().any(|prefix| item.starts_with(prefix)) => {
            "messages travel through the mux at MUX_SOCKET"
        }
        "M_MSG_PROC" => "ECS handles meta-messages itself",
        "ALWAYS_ACK" => "to acknowledge each message once it is processed, write ACK_WHEN | PROCESSED",
        "ECS_DAT_DIR" => "the node's folder is the one that holds ecs.cfg",
        "ECS_TO_DIR" => MAILDROP_ADVICE,
        "ECS_FROM_DIR" => "messages go to MSG_PROC or to a mid, and not into a folder",
        "NODE_TBL" | "NODE_TBL_LCK" => "the partners are in ecs.db; add each with: ecstool -a",
        _ => "this ECS has no such item",
    }
}
