//! The aliases file, as people write it.

#![expect(clippy::unwrap_used, reason = "in a test's helpers too, a panic is how it fails")]

use std::collections::BTreeSet;

use imip_mux::commd::{Aliases, AliasesError};
use imip_wire::typed::Words;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn parse(bytes: impl AsRef<[u8]>) -> Result<Aliases, AliasesError> {
    Aliases::parse(bytes.as_ref(), &"Vic".parse().unwrap())
}

fn written(aliases: &Aliases) -> String {
    aliases.hosts().map(|(main, aliases)| format!("{main} {}\n", Words(aliases))).collect()
}

#[test]
fn lines_about_one_host_add_up() {
    let aliases = parse("adm1 master\nADM1 vic/master snc/boss\nmaster files\nweb1\nold www\nweb1 old\n").unwrap();
    assert_eq!(written(&aliases), "vic/adm1 vic/master snc/boss vic/files\nvic/web1 vic/old vic/www\n");
}

#[test]
fn an_error_names_the_line_and_the_word() {
    for (text, start) in [
        ("adm1 files\n\nadm2 files", "line 3: vic/files already stands for vic/adm1, so it cannot for vic/adm2;"),
        ("# hosts\nadm1 = master", "line 2: \"=\" is not a name"),
        ("vic/adm1/x", "line 1: \"adm1/x\" is not a name"),
        (&(0..65).map(|number| format!("h{number} ")).collect::<String>(), "line 1: a host may have 64 names"),
    ] {
        let error = parse(text).unwrap_err().to_string();
        assert!(error.starts_with(start), "{error}");
    }
}

/// Few names, so that lines often speak of the same hosts.
fn lines() -> impl Strategy<Value = Vec<Vec<String>>> {
    vec(vec("(snc/|vic/)?[a-fé][.-]?[12]", 1..4), 0..8)
}

fn plain(lines: &[Vec<String>]) -> String {
    lines.iter().map(|names| names.join(" ") + "\n").collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_bytes_give_aliases_or_one_line_that_names_a_line(bytes in vec(any::<u8>(), 0..64), text in "[a-bİ/#,; \n]{0,40}") {
        for error in [parse(bytes), parse(text)].into_iter().filter_map(Result::err).map(|error| error.to_string()) {
            prop_assert!(error.starts_with("line ") && !error.contains('\n'), "{error}");
        }
    }

    #[test]
    fn the_names_of_a_line_have_one_main_name_which_is_no_alias(lines in lines()) {
        let Ok(aliases) = parse(plain(&lines)) else { return Ok(()) };
        for names in &lines {
            let full = names.iter().map(|it| if it.contains('/') { it.parse() } else { format!("vic/{it}").parse() });
            let mains: BTreeSet<_> = full.map(|name| aliases.main_name(&name.unwrap()).clone()).collect();
            prop_assert_eq!(mains.len(), 1);
            prop_assert!(mains.iter().all(|main| aliases.main_name(main) == main));
        }
        prop_assert_eq!(parse(written(&aliases)), Ok(aliases));
    }

    #[test]
    fn separators_comments_repeats_case_and_encoding_change_nothing(
        lines in lines(),
        separator in "[ \t,;]{1,3}",
        line_end in "[ ,;]?(#[ -~]{0,9})?(\n|\r\n|\r){1,2}",
        is_utf16: bool,
    ) {
        let messy = lines.iter().map(|names| (names.join(&separator).to_uppercase() + &line_end).repeat(2));
        let messy = format!("\u{FEFF}# hosts\n{}", messy.collect::<String>());
        let bytes = if is_utf16 { messy.encode_utf16().flat_map(u16::to_le_bytes).collect() } else { messy.into_bytes() };
        prop_assert_eq!(parse(bytes).ok(), parse(plain(&lines)).ok());
    }
}
