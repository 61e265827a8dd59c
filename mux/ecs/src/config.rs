//! `ecs.cfg`: one `ITEM | value | comment` a line.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use imip_wire::text;

use crate::error::{Error, Result, excerpt, fail};
use crate::name::{Mark, NodeName};
use crate::perl_ecs::{self, Placeholders};

const ITEMS: [&str; 15] = [
    "THIS_NODE",
    "MUX_SOCKET",
    "MAIL_MRK",
    "MSG_PROC",
    "T_MSG_PROC",
    "T_CHK",
    "T_SCN",
    "LOG_FILE",
    "ERR_FILE",
    "ADM_ADDR",
    "BCK_DIR",
    "ACK_THRES",
    "ACK_WHEN",
    "ADAPTER_CMD",
    "ECS_BIN_DIR",
];
/// Stands for bytes that are not UTF-8.
const UNREADABLE: &str = "\u{E000}";
const YEAR: Duration = Duration::from_secs(366 * 86_400);

/// What a MSG_ACK from this node stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AckWhen {
    /// Processed and backed up: it is sent by `ecs ack_all`.
    Archived,
    /// Processed: it is sent at once, and the mailboxes are trimmed without `ecs archive`.
    Processed,
}

/// A node's settings. Each field has the name of its item, and relative paths start at the node's folder.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// This node's name.
    pub this_node: NodeName,
    /// The socket of this server's mux.
    pub mux_socket: PathBuf,
    /// The network.
    pub mail_mrk: Mark,
    /// The command line that processes a message. Without one, mids take the messages.
    pub msg_proc: Option<String>,
    /// How long `msg_proc` may run.
    pub t_msg_proc: Duration,
    /// The interval of the connection check.
    pub t_chk: Duration,
    /// The longest pause before something that failed is tried again.
    pub t_scn: Duration,
    /// The log.
    pub log_file: PathBuf,
    /// The log of problems.
    pub err_file: PathBuf,
    /// Who is mailed about problems.
    pub adm_addr: Vec<String>,
    /// Where incoming messages are copied before they are processed.
    pub bck_dir: Option<PathBuf>,
    /// How many acknowledged messages stay in each out-mailbox.
    pub ack_thres: u64,
    /// When messages are acknowledged.
    pub ack_when: AckWhen,
    /// perlECS's name for the application. It becomes `msg_proc` unless the file names another.
    pub adapter_cmd: Option<String>,
    /// Where the program of `msg_proc` is looked for before the `PATH`.
    pub ecs_bin_dir: Option<PathBuf>,
    /// The file has items that would make perlECS encrypt, and that do nothing here.
    pub wants_encryption: bool,
    /// One line for each item that was passed over.
    pub warnings: Vec<String>,
}

impl Config {
    /// Reads the bytes of an `ecs.cfg`. Placeholders stand for the current folder.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        Self::parse_in(Path::new("."), bytes)
    }

    /// Reads the bytes of the `ecs.cfg` in `folder`.
    pub(crate) fn parse_in(folder: &Path, bytes: &[u8]) -> Result<Self> {
        let mut items = Items::parse(&decode(bytes)?, &Placeholders::for_folder(folder))?;
        let adapter_cmd = items.unless_none("ADAPTER_CMD", |text| Ok(text.to_owned()))?;
        let msg_proc = items.msg_proc(adapter_cmd.as_deref())?;
        let path = |text: &str| Ok(PathBuf::from(unquoted(text)));
        Ok(Self {
            this_node: items.required("THIS_NODE", "NAME", str::parse)?,
            mux_socket: items.required("MUX_SOCKET", "PATH", path)?,
            mail_mrk: items.optional("MAIL_MRK", str::parse)?.unwrap_or_default(),
            msg_proc,
            t_msg_proc: items.optional("T_MSG_PROC", seconds)?.unwrap_or(Duration::from_secs(600)),
            t_chk: items.optional("T_CHK", seconds)?.unwrap_or(Duration::from_secs(300)),
            t_scn: items.optional("T_SCN", seconds)?.unwrap_or(Duration::from_secs(10)),
            log_file: items.optional("LOG_FILE", path)?.unwrap_or_else(|| "ecs.log".into()),
            err_file: items.optional("ERR_FILE", path)?.unwrap_or_else(|| "ecs.err".into()),
            adm_addr: items.unless_none("ADM_ADDR", addresses)?.unwrap_or_default(),
            bck_dir: items.unless_none("BCK_DIR", path)?,
            ack_thres: items.optional("ACK_THRES", count)?.unwrap_or(100),
            ack_when: items.optional("ACK_WHEN", ack_when)?.unwrap_or(AckWhen::Archived),
            adapter_cmd,
            ecs_bin_dir: items.optional("ECS_BIN_DIR", path)?,
            wants_encryption: items.wants_encryption,
            warnings: items.warnings,
        })
    }

    pub(crate) fn resolve_paths(&mut self, folder: &Path) {
        let optional = self.bck_dir.iter_mut().chain(&mut self.ecs_bin_dir);
        for path in [&mut self.mux_socket, &mut self.log_file, &mut self.err_file].into_iter().chain(optional) {
            *path = folder.join(&*path);
        }
    }
}

/// Old files have bytes of a code page in their third column, which is a comment, and in items that are ignored.
fn decode(bytes: &[u8]) -> Result<String> {
    let marked = || String::from_utf8_lossy(bytes).replace(char::REPLACEMENT_CHARACTER, UNREADABLE);
    text::decode(bytes).or_else(|error| text::decode(marked().as_bytes()).map_err(|_| Error::new(error)))
}

#[derive(Default)]
struct Items {
    /// Each item's line number and value.
    values: BTreeMap<&'static str, (usize, String)>,
    warnings: Vec<String>,
    wants_encryption: bool,
}

impl Items {
    fn parse(text: &str, placeholders: &Placeholders) -> Result<Self> {
        let mut items = Self::default();
        for (number, line) in (1..).zip(text.lines()) {
            let columns = columns(line);
            let (name, value) = match columns.as_slice() {
                blank if blank.iter().all(String::is_empty) => continue,
                [name, value, ..] if !name.is_empty() => (name.to_ascii_uppercase(), value),
                _ => fail!("line {number}: expected ITEM | value, not {:?}; a comment starts with #", excerpt(line)),
            };
            let Some(item) = ITEMS.into_iter().find(|item| *item == name) else {
                items.wants_encryption |= perl_ecs::is_about_encryption(&name) && !value.is_empty();
                let why = perl_ecs::why_ignored(&name);
                items.warnings.push(format!("line {number}: {} is ignored: {why}", excerpt(&name).escape_debug()));
                continue;
            };
            if value.is_empty() {
                continue;
            }
            if value.contains(UNREADABLE) {
                fail!("line {number}: the value of {item} is neither UTF-8 nor UTF-16; save the file as UTF-8");
            }
            if value.contains("__MAILDROP_DIR__") {
                items
                    .warnings
                    .push(format!("line {number}: {item} names __MAILDROP_DIR__, but {}", perl_ecs::MAILDROP_ADVICE));
            }
            let is_command = matches!(item, "MSG_PROC" | "ADAPTER_CMD");
            let value = placeholders.expand(value, is_command);
            let value = value.map_err(|error| Error::new(format!("line {number}: {item}: {error}")))?;
            if let Some(word) = perl_ecs::unknown_placeholder(&value, is_command).filter(|word| line.contains(word)) {
                items
                    .warnings
                    .push(format!("line {number}: {} in {item} is no placeholder, and stays as it is", excerpt(word)));
            }
            if let Some((first, _)) =
                items.values.insert(item, (number, value.clone())).filter(|(_, old)| *old != value)
            {
                fail!("lines {first} and {number} give {item} different values; remove one");
            }
        }
        Ok(items)
    }

    /// As in perlECS, the adapter processes the messages unless MSG_PROC names something else.
    fn msg_proc(&mut self, adapter: Option<&str>) -> Result<Option<String>> {
        let msg_proc = self.unless_none("MSG_PROC", command_line)?;
        let Some(adapter) = adapter else { return Ok(msg_proc) };
        if !self.values.contains_key("MSG_PROC") || msg_proc.as_deref().is_some_and(perl_ecs::is_adapter_runner) {
            return perl_ecs::adapter_as_msg_proc(adapter).map(Some);
        }
        if msg_proc.is_none() {
            self.warnings.push("ADAPTER_CMD is ignored while MSG_PROC is NONE; remove that line to run it".to_owned());
        }
        Ok(msg_proc)
    }

    fn optional<T>(&self, item: &str, read: impl Fn(&str) -> Result<T>) -> Result<Option<T>> {
        let Some((number, value)) = self.values.get(item) else { return Ok(None) };
        read(value).map(Some).map_err(|error| Error::new(format!("line {number}: {item}: {error}")))
    }

    fn unless_none<T>(&self, item: &str, read: impl Fn(&str) -> Result<T>) -> Result<Option<T>> {
        let read =
            |value: &str| if unquoted(value).eq_ignore_ascii_case("NONE") { Ok(None) } else { read(value).map(Some) };
        Ok(self.optional(item, read)?.flatten())
    }

    fn required<T>(&self, item: &str, example: &str, read: impl Fn(&str) -> Result<T>) -> Result<T> {
        self.optional(item, read)?
            .ok_or_else(|| Error::new(format!("{item} is missing; add a line {item} | {example}")))
    }
}

/// Splits at bars and stops at a `#` that starts a word. A backslash makes either an ordinary character.
pub(crate) fn columns(line: &str) -> Vec<String> {
    let (mut columns, mut column) = (Vec::new(), String::new());
    let mut rest = line.chars().peekable();
    while let Some(c) = rest.next() {
        match c {
            '\\' => column.push(rest.next_if(|next| matches!(next, '|' | '#')).unwrap_or('\\')),
            '|' => columns.push(std::mem::take(&mut column)),
            '#' if column.is_empty() || column.ends_with(char::is_whitespace) => break,
            _ => column.push(c),
        }
    }
    columns.push(column);
    columns.iter().map(|column| column.trim().to_owned()).collect()
}

fn unquoted(text: &str) -> &str {
    ['"', '\''].into_iter().find_map(|quote| text.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(text)
}

fn command_line(text: &str) -> Result<String> {
    match shlex::split(text) {
        Some(words) if !words.is_empty() => Ok(text.to_owned()),
        _ => fail!("{:?} is not a command; close its quotes", excerpt(text)),
    }
}

fn seconds(text: &str) -> Result<Duration> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    match duration {
        // In much of the world, 3.600 is an hour.
        Some(_) if text.split_once('.').is_some_and(|(whole, rest)| rest.len() == 3 && whole != "0") => {
            fail!("{text:?} may hold a thousands separator; write it without one, or with fewer decimals")
        }
        Some(duration) if (Duration::from_millis(10)..=YEAR).contains(&duration) => Ok(duration),
        _ => fail!("expected seconds between 0.01 and a year's worth, such as 300, not {:?}", excerpt(text)),
    }
}

fn count(text: &str) -> Result<u64> {
    text.parse().map_err(|_| Error::new(format!("expected a number of messages, such as 100, not {:?}", excerpt(text))))
}

fn ack_when(text: &str) -> Result<AckWhen> {
    match text.to_ascii_uppercase().as_str() {
        "ARCHIVED" => Ok(AckWhen::Archived),
        "PROCESSED" => Ok(AckWhen::Processed),
        _ => fail!("expected ARCHIVED or PROCESSED, not {:?}", excerpt(text)),
    }
}

fn addresses(text: &str) -> Result<Vec<String>> {
    let addresses = text.split([',', ';']).map(str::trim).filter(|address| !address.is_empty());
    addresses
        .map(|address| {
            // Of `Name <user@host>`, sendmail wants the part in brackets.
            let bare = address.rsplit_once('<').map_or(address, |(_, rest)| rest.trim_end_matches('>'));
            if bare.is_empty() || bare.starts_with('-') || bare.contains(|c: char| c.is_whitespace() || c.is_control())
            {
                fail!("{:?} is not a mail address; put commas between several", excerpt(address));
            }
            Ok(bare.to_owned())
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEAST: &str = "THIS_NODE | AA\nMUX_SOCKET | /run/mux.sock\n";

    fn with(lines: &str) -> Result<Config> {
        Config::parse(format!("{LEAST}{lines}").as_bytes())
    }

    #[test]
    fn a_file_of_another_ecs_program_is_read_with_warnings() {
        let config = with(
            "# ours\n\nMSG_PROC | /opt/proc --sep '\\|' -c a#b | the application\nT_CHK|7200 # two hours\n\
             SMTP_HOST | mail\nM_MSG_PROC | /opt/meta\nBCK_DIR | NONE\nADM_ADDR | Ops <a@x>, b@y\nLOG_FILE |  | default\n",
        )
        .unwrap();
        assert_eq!(config.msg_proc.as_deref(), Some("/opt/proc --sep '|' -c a#b"));
        assert_eq!((config.t_chk.as_secs(), config.bck_dir, config.log_file), (7200, None, "ecs.log".into()));
        assert_eq!(config.adm_addr, ["a@x", "b@y"]);
        assert!(config.warnings[0].starts_with("line 7: SMTP_HOST is ignored"), "{:?}", config.warnings);
        assert!(config.warnings[1].starts_with("line 8: M_MSG_PROC is ignored"));
    }

    #[test]
    fn placeholders_are_filled_in_or_named() {
        let text =
            format!("{LEAST}LOG_FILE | __CONFIG_DIR__/log\nMSG_PROC | __CONFIG_DIR__/run __MAILDROP_DIR__ __OTHER__");
        let config = Config::parse_in(Path::new("/my node"), text.as_bytes()).unwrap();
        assert_eq!(config.log_file, Path::new("/my node/log"));
        assert_eq!(
            shlex::split(&config.msg_proc.unwrap()).unwrap(),
            ["/my node/run", "/my node/maildrop", "__OTHER__"]
        );
        assert!(config.warnings[0].contains("ecstool -s") && config.warnings[1].contains("__OTHER__"));
        for word in ["~", "$HOME", "${HOME}", "__config_dir__", "__DIR2__"] {
            assert!(with(&format!("BCK_DIR | {word}/copies")).unwrap().warnings[0].contains(word), "{word}");
        }
        assert!(with("ADAPTER_CMD | $HOME/app \"$1\"").unwrap().warnings.is_empty());
        assert_eq!(with("BCK_DIR | $ENV{PATH}").unwrap().bck_dir, std::env::var_os("PATH").map(Into::into));
        assert!(with("BCK_DIR | $ENV{NO_SUCH}").unwrap_err().to_string().contains("$ENV{NO_SUCH} is not set"));
    }

    #[test]
    fn the_adapter_runs_unless_msg_proc_names_something_else() {
        let script = |lines| with(lines).unwrap().msg_proc.map(|command| shlex::split(&command).unwrap().join(" "));
        assert_eq!(script("ADAPTER_CMD | app -f $1").unwrap(), "/bin/sh -c IFS=; app -f $1 ADAPTER_CMD");
        assert_eq!(
            script("ADAPTER_CMD | app\nMSG_PROC | ecs_proc_msg").unwrap(),
            "/bin/sh -c IFS=; app \"$@\" ADAPTER_CMD"
        );
        assert_eq!(script("ADAPTER_CMD | app\nMSG_PROC | mine").unwrap(), "mine");
        assert!(with("ADAPTER_CMD | app\nMSG_PROC | NONE").unwrap().warnings[0].starts_with("ADAPTER_CMD is ignored"));
    }

    #[test]
    fn an_adapter_gets_the_file_once_whatever_its_quotes_hold() {
        for (adapter, output) in [
            ("echo '$1'", "$1 file AA 7"),
            (r#"echo "\$1""#, "$1 file AA 7"),
            ("sh -c 'echo $1' inner", "file"),
            (r#"echo "it's $1""#, "it's file"),
        ] {
            let words = shlex::split(&with(&format!("ADAPTER_CMD | {adapter}")).unwrap().msg_proc.unwrap()).unwrap();
            let run = std::process::Command::new(&words[0]).args(&words[1..]).args(["file", "AA", "7"]).output();
            assert_eq!(String::from_utf8_lossy(&run.unwrap().stdout).trim_end(), output, "{adapter}");
        }
    }

    #[test]
    fn a_file_saved_on_windows_reads_like_a_clean_one() {
        let text = "\u{FEFF}this_node\t|\tAA \r\n\r\n  Mux_Socket|\"/run/mux.sock\"|\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(Config::parse(text.as_bytes()), with(""));
        assert_eq!(Config::parse(&utf16), with(""));
    }

    #[test]
    fn a_code_page_is_refused_only_in_a_value_that_is_used() {
        let with_bytes = |line: &[u8]| Config::parse(&[LEAST.as_bytes(), line].concat());
        assert!(with_bytes(b"T_CHK | 5 | M\xfcller\nSMTP_FROM | M\xfcller").is_ok());
        assert!(
            with_bytes(b"BCK_DIR | /M\xfcller").unwrap_err().to_string().starts_with("line 3: the value of BCK_DIR")
        );
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (line, cause) in [
            ("T_CHK | soon", "line 3: T_CHK: expected seconds"),
            ("T_CHK | 0", "line 3: T_CHK: expected seconds"),
            ("T_CHK | 3.600", "line 3: T_CHK: \"3.600\" may hold a thousands separator"),
            ("T_CHK = 5", "line 3: expected ITEM | value"),
            ("THIS_NODE | BB", "lines 1 and 3 give THIS_NODE different values"),
            ("MSG_PROC | '/opt/proc", "line 3: MSG_PROC"),
            ("ADM_ADDR | -C/etc/x", "line 3: ADM_ADDR"),
            ("ACK_THRES | -1", "line 3: ACK_THRES"),
        ] {
            let error = with(line).unwrap_err().to_string();
            assert!(error.starts_with(cause), "{error}");
        }
        assert!(Config::parse(b"THIS_NODE | AA").unwrap_err().to_string().starts_with("MUX_SOCKET is missing"));
        assert!(Config::parse(b"THIS_NODE | NINELETTE").unwrap_err().to_string().contains("1 to 8 characters"));
    }
}
