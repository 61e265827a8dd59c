//! Any `ecs.cfg`, perlECS's too, is read or refused in one line. Saved on Windows, it reads the same.
#![no_main]

use imip_ecs::Config;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let config = Config::parse(file);
    let remarks = config.as_ref().map_or_else(|error| vec![error.to_string()], |config| config.warnings.clone());
    assert!(remarks.iter().all(|remark| remark.lines().count() == 1), "{remarks:?}");
    if let Some(text) = str::from_utf8(file).ok().filter(|text| !text.contains(['\r', '\0', '\u{fffd}'])) {
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        assert_eq!(Config::parse(&windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()), config);
    }
});
