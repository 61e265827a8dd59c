//! Any aliases file is read so that each name has one main name, or refused in one line.
#![no_main]

use imip_mux::commd::Aliases;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    match Aliases::parse(file, &"vic".parse().unwrap()) {
        Ok(aliases) => {
            for (main, others) in aliases.hosts() {
                assert!(others.iter().chain([main]).all(|name| aliases.main_name(name) == main), "{aliases:?}");
            }
        }
        Err(error) => assert_eq!(error.to_string().lines().count(), 1, "{error}"),
    }
});
