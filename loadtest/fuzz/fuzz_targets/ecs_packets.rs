//! Any ECS packet is read so that it survives being written again, or refused in one line.
#![no_main]

libfuzzer_sys::fuzz_target!(|packet: &[u8]| {
    match imip_ecs::packet_round_trips(packet) {
        Ok(is_same) => assert!(is_same),
        Err(error) => assert_eq!(error.to_string().lines().count(), 1, "{error}"),
    }
});
