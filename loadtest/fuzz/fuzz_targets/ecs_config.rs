//! Any `ecs.cfg` is read, or refused in one line.
#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    if let Err(error) = imip_ecs::Config::parse(file) {
        assert_eq!(error.to_string().lines().count(), 1, "{error}");
    }
});
