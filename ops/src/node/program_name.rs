//! A short name for what a process runs, by which `imipctl doctor` tells programs apart.
//!
//! Most arguments are left out, since they differ between the workers of one program and may hold secrets.

use std::fs::File;
use std::io::Read;

const MAX_COMMAND_BYTES: u64 = 4096;
const MAX_NAME_CHARACTERS: usize = 60;
/// These are named by the script or module that they run.
const INTERPRETERS: [&str; 8] = ["python", "pypy", "perl", "ruby", "node", "php", "sh", "bash"];
const SERVE_SOURCES: [&str; 3] = ["--exec", "--dir", "--http"];

/// `None` if the process has ended, or is hidden from this one.
pub(super) fn of_process(pid: i32) -> Option<String> {
    let mut command = Vec::new();
    File::open(format!("/proc/{pid}/cmdline")).ok()?.take(MAX_COMMAND_BYTES).read_to_end(&mut command).ok()?;
    of_command(&String::from_utf8_lossy(&command)).map(|name| name.chars().take(MAX_NAME_CHARACTERS).collect())
}

fn of_command(command: &str) -> Option<String> {
    let mut arguments = command.split('\0');
    // Servers that set a title put their workers' state after the first word, as in `php-fpm: pool www`.
    let program = file_name(arguments.next()?.split([' ', ':']).next()?);
    if program == "imipctl" {
        let mut words = arguments.flat_map(|argument| argument.splitn(2, '='));
        let Some(source) = words.find(|word| SERVE_SOURCES.contains(word)) else { return Some(program.to_owned()) };
        let first_word = words.next().and_then(|value| value.split_whitespace().next()).unwrap_or_default();
        // A URL may have a password before its host, and a token in its query.
        let public = first_word.rsplit('@').next().and_then(|rest| rest.split('?').next()).unwrap_or_default();
        return Some(format!("imipctl serve {source} {public}"));
    }
    let is_interpreter = INTERPRETERS.contains(&program.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.'));
    // What follows `-c` or `-e` is code.
    let mut scripts = arguments.take_while(|word| is_interpreter && !["-c", "-e"].contains(word));
    let name = scripts.find(|word| !word.is_empty() && !word.starts_with('-')).map_or(program, file_name);
    (!name.is_empty()).then(|| name.to_owned())
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_tells_programs_apart_but_not_their_workers() {
        for (command, name) in [
            ("/opt/shop/bin/shop|--worker|3", "shop"),
            ("python3.11|-u|/srv/app.py|--port|8001", "app.py"),
            ("/usr/bin/python3|-m|shop.worker", "shop.worker"),
            ("python3|-c|import secret", "python3"),
            ("php-fpm: pool www", "php-fpm"),
            ("./imipctl|--socket|m.sock|serve|--exec|date +%s", "imipctl serve --exec date"),
            ("imipctl|serve|--http=http://me:secret@shop.test/?key=secret", "imipctl serve --http shop.test/"),
        ] {
            assert_eq!(of_command(&(command.replace('|', "\0") + "\0")).unwrap(), name);
        }
        assert_eq!(of_command(""), None);
    }
}
