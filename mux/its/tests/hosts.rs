//! The hosts file's parser.
#![cfg(test)]

use imip_its::hosts::Hosts;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn entries(file: impl AsRef<[u8]>) -> Vec<String> {
    let hosts = Hosts::parse(file.as_ref()).unwrap();
    hosts.iter().map(|(number, host)| format!("{number} {}", host.address)).collect()
}

#[test]
fn entries_comments_and_the_closing_semicolon_are_read() {
    let file = "# routes #--\n<10.0.0.1/001> # one; the first\n<10.0.0.8/008/$pwy/SRV>\n;\nnotes, not entries\n";
    assert_eq!(entries(file), ["1 10.0.0.1", "8 10.0.0.8"]);
    assert_eq!(Hosts::parse(file.as_bytes()).unwrap().get(8).unwrap().pathway, Some(("$PWY".into(), "SRV".into())));
}

#[test]
fn addresses_are_read_as_people_mean_them() {
    let file = "<010.000.000.017/1><[::1]/2> <Db.Example./3>;";
    assert_eq!(entries(file), ["1 10.0.0.17", "2 ::1", "3 db.example."]);
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (line, cause) in [
        ("10.0.0.2/002", "is not an entry"),
        ("<10.0.0.2/002", "is not an entry"),
        ("<10.0.0.2>", "is not an entry"),
        ("<10.0.0.2/002/$PWY>", "is not an entry"),
        ("<10.0.0.2/002> SERVER 2", "# before a comment"),
        ("<10.0.0.2/1000>", "000 to 999"),
        ("<10.0.0.256/002>", "neither an IP address"),
        ("<10.0.2/002>", "neither an IP address"),
        ("<10.0.0.2:80/002>", "neither an IP address"),
        ("<10.0.0.2/1>", "001 is already the number of 10.0.0.1"),
        ("; <10.0.0.2/002>", "follows the ;"),
    ] {
        let error = Hosts::parse(format!("<10.0.0.1/001>\n{line}\n").as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with("line 2: ") && error.contains(cause), "{line}: {error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn every_way_of_writing_and_saving_reads_alike(
        servers in prop::collection::btree_map(0..1000u16, (any::<[u8; 4]>(), "( *#[ -~]*)?", 1..3usize), 0..8),
        (pad, line_end, encoding) in ("[ \t\u{A0}]{0,2}", "\n|\r\n|\r|\n\n", 0..3),
    ) {
        let (mut file, mut expected) = (String::new(), Vec::new());
        for (number, (octets, comment, repeats)) in servers {
            let address = std::net::Ipv4Addr::from(octets);
            file += &format!("{pad}<{pad}{address}{pad}/{pad}{number:03}{pad}>{comment}{line_end}").repeat(repeats);
            expected.push(format!("{number} {address}"));
        }
        let marked = format!("\u{FEFF}{file};");
        let bytes = match encoding {
            0 => file.into_bytes(),
            1 => marked.into_bytes(),
            _ => marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        };
        prop_assert_eq!(entries(bytes), expected);
    }

    #[test]
    fn any_input_gives_hosts_or_one_line_of_error(
        bytes in prop_oneof![any::<Vec<u8>>(), "([<>/;#.\n é]|[0-9]{1,3}|<1\\.1\\.1\\.1/|\\PC){0,40}".prop_map(String::into_bytes)]
    ) {
        match Hosts::parse(&bytes) {
            Ok(hosts) => prop_assert!(hosts.iter().all(|(number, host)| number < 1000 && !host.address.is_empty())),
            Err(error) => prop_assert!(error.to_string().starts_with("line ") && !error.to_string().contains('\n')),
        }
    }
}
