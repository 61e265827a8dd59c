use std::fs;

use imip_wire::Address;
use tempfile::TempDir;

use super::*;

#[derive(Parser, Debug, PartialEq)]
#[command(name = "sample")]
struct Sample {
    #[command(flatten)]
    config: ConfigFlag,
    #[arg(long)]
    state_dir: PathBuf,
    #[arg(long, default_value = "1MiB", value_parser = value::size)]
    cache_size: u64,
    #[arg(long, value_parser = value::mode)]
    socket_mode: Option<u32>,
    #[arg(long)]
    peer: Vec<Address>,
    #[arg(long)]
    trusting: bool,
    #[arg(long)]
    check: bool,
}

fn load(file: impl AsRef<[u8]>, variables: &[(&str, &str)], flags: &[&str]) -> Result<Sample, String> {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("s.toml");
    fs::write(&path, file).unwrap();
    let mut variables: Vec<_> = variables.iter().map(|(key, value)| (key.into(), value.into())).collect();
    variables.push(("IMIP_CONFIG".into(), path.into()));
    let arguments = ["sample"].iter().chain(flags).map(Into::into).collect();
    let loaded = Sources { arguments, variables }.load::<Sample>();
    let prefix = format!("{}/", folder.path().display());
    let mut sample = loaded.map_err(|stop| stop.to_string().replace(&prefix, ""))?;
    sample.config.config = None;
    if let Ok(inside) = sample.state_dir.strip_prefix(folder.path()) {
        sample.state_dir = PathBuf::from("/folder-of-the-file").join(inside);
    }
    Ok(sample)
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let file = "state-dir = '/s'\ncache-size = 1";
    let variable = [("IMIP_CACHE_SIZE", "2")];
    assert_eq!(load("state-dir = '/s'", &[], &[]).unwrap().cache_size, 1 << 20);
    assert_eq!(load(file, &[], &[]).unwrap().cache_size, 1);
    assert_eq!(load(file, &[("IMIP_CACHE_SIZE", "")], &[]).unwrap().cache_size, 1);
    assert_eq!(load(file, &variable, &[]).unwrap().cache_size, 2);
    assert_eq!(load(file, &variable, &["--cache-size", "3"]).unwrap().cache_size, 3);
}

#[test]
fn a_higher_source_replaces_a_whole_list() {
    let file = "state-dir = '/s'\npeer = ['a', 'b']";
    let peers =
        |sample: Result<Sample, String>| sample.unwrap().peer.iter().map(Address::to_string).collect::<Vec<_>>();
    assert_eq!(peers(load(file, &[], &[])), ["a", "b"]);
    assert_eq!(peers(load(file, &[("IMIP_PEER", "c, d e\r")], &[])), ["c", "d", "e"]);
    assert_eq!(peers(load(file, &[], &["--peer", "f"])), ["f"]);
    assert_eq!(peers(load("state-dir = '/s'\npeer = 'g'", &[], &[])), ["g"]);
}

#[test]
fn a_variable_can_turn_off_what_the_file_turned_on() {
    let file = "state-dir = '/s'\ntrusting = true";
    assert!(load(file, &[], &[]).unwrap().trusting);
    assert!(!load(file, &[("IMIP_TRUSTING", "No")], &[]).unwrap().trusting);
}

#[test]
fn a_relative_path_in_the_file_starts_at_the_file() {
    assert_eq!(load("state-dir = 's'", &[], &[]).unwrap().state_dir, PathBuf::from("/folder-of-the-file/s"));
    assert_eq!(load("", &[], &["--state-dir", "s"]).unwrap().state_dir, PathBuf::from("s"));
}

#[test]
fn a_file_reads_alike_however_it_was_saved() {
    let clean = load("state-dir = '/blå'\nsocket-mode = '660'\ncache-size = 1000\n", &[], &[]).unwrap();
    let windows = "\u{FEFF}\r\n\tState_Dir\t= '/blå' # here\r\n\r\nSOCKET-MODE = 0o660\r\ncache_size = 1_000";
    assert_eq!(load(windows, &[], &[]).unwrap(), clean);
    assert_eq!(load(windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(), &[], &[]).unwrap(), clean);
}

#[test]
fn a_mistake_in_the_file_is_named_with_its_line() {
    for (second_line, message) in [
        ("cahce_size = 1", r#"sample has no setting "cahce_size"; the nearest is "cache-size""#),
        ("peers = []", r#"sample has no setting "peers"; the nearest is "peer""#),
        ("check = true", r#"sample has no setting "check""#),
        ("cache-size = 'big'", r#"cache-size cannot be "big": write a size such as 64MiB"#),
        ("peer = ['a b']", r#"peer cannot be "a b": it is not an address"#),
        ("cache-size = [1]", "cache-size takes one value, not a list"),
        ("trusting = 'perhaps'", r#"trusting cannot be "perhaps": write true or false"#),
        ("state_dir = '/t'", "state_dir is already set at s.toml, line 1"),
        ("[hub]\npeer = 'a'", "the file has no sections"),
        ("cache-size = 64MiB", ""),
    ] {
        let refusal = load(format!("state-dir = '/s'\n{second_line}"), &[], &["--cache-size", "1"]).unwrap_err();
        assert!(refusal.starts_with(&format!("s.toml, line 2: {message}")), "{refusal}");
    }
}

#[test]
fn typography_that_looks_like_toml_is_named() {
    for file in ["state-dir\u{A0}= '/s'", "state-dir = “/s”"] {
        assert!(load(file, &[], &[]).unwrap_err().contains("a curly quote or a no-break space"), "{file}");
    }
}

#[test]
fn a_mistake_elsewhere_is_one_line_with_the_fix() {
    let refusal = |variables, flags| load("", variables, flags).unwrap_err();
    assert_eq!(refusal(&[], &[]), "missing --state-dir <STATE_DIR>, which s.toml does not set; see sample --help");
    assert_eq!(refusal(&[], &["--per", "a"]), "unexpected argument '--per' found; did you mean --peer?");
    assert_eq!(
        refusal(&[("IMIP_SOCKET_MODE", "9")], &[]),
        r#"IMIP_SOCKET_MODE: socket-mode cannot be "9": write permissions in octal, such as 660"#
    );
}
