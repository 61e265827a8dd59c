//! Writes every program's man pages and shell completions under a folder that is laid out like `/usr/share`:
//!
//! ```sh
//! cargo run --example manuals -- ~/.local/share
//! ```

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::{Command, Parser};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

/// Writes IMIP's man pages and shell completions
#[derive(Parser)]
struct Flags {
    /// Such as /usr/local/share
    share: PathBuf,
}

fn main() -> io::Result<()> {
    let Flags { share } = Flags::parse();
    for mut program in imip::commands() {
        let name = program.get_name().to_owned();
        for (shell, file) in [
            (Shell::Bash, format!("bash-completion/completions/{name}")),
            (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
            (Shell::Zsh, format!("zsh/vendor-completions/_{name}")),
        ] {
            clap_complete::generate(shell, &mut program.clone(), &name, &mut create(&share.join(file))?);
        }
        program = program.disable_help_subcommand(true);
        program.build();
        write_pages(&program, &share.join("man/man1"))?;
    }
    Ok(())
}

/// One page for the command, and one for each command below it.
fn write_pages(command: &Command, folder: &Path) -> io::Result<()> {
    let name = command.get_display_name().unwrap_or(command.get_name());
    // clap_mangen's own synopsis leaves out the flags' values, and it would run the examples into one paragraph.
    let usage = command.clone().render_usage().to_string().replacen("Usage: ", "", 1);
    let examples = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let page =
        Man::new(command.clone().override_usage(usage).after_help(None).version(None)).title(name.to_uppercase());
    // An empty date would be left out, and the source would take its place.
    let page = page.date(r"\&").source(concat!("IMIP ", env!("CARGO_PKG_VERSION"))).manual("IMIP Manual");

    let mut file = create(&folder.join(page.get_filename()))?;
    page.render(&mut file)?;
    file.write_all(closing_sections(&examples).to_roff().as_bytes())?;
    command.get_subcommands().filter(|below| !below.is_hide_set()).try_for_each(|below| write_pages(below, folder))
}

/// What `--help` ends with: remarks, and then indented lines under `Example:` or `Examples:`.
fn closing_sections(after_help: &str) -> Roff {
    let mut roff = Roff::new();
    let (notes, examples) = after_help.split_at(after_help.find("Example").unwrap_or(after_help.len()));
    if !notes.is_empty() {
        roff.control("SH", ["NOTES"]).text([roman(notes.trim())]);
    }
    roff.control("SH", ["EXAMPLES"]).control("nf", []);
    for line in examples.lines().skip(1) {
        roff.text([roman(line.strip_prefix("  ").unwrap_or(line))]);
    }
    roff.control("fi", []).control("SH", ["SEE ALSO"]).text([roman("The manual in /usr/share/doc/imip.")]);
    roff
}

fn create(path: &Path) -> io::Result<File> {
    let created = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| File::create(path));
    created.map_err(|error| io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display())))
}
