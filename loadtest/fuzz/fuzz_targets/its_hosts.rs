//! Any ITS hosts file is read, or refused in one line.
#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    if let Err(error) = imip_its::hosts::Hosts::parse(file) {
        assert_eq!(error.to_string().lines().count(), 1, "{error}");
    }
});
