//! Runs the targets of `loadtest/fuzz` on their seeds and on seeded mutations of those, so that they cannot rot.
//!
//! It needs neither libFuzzer nor a nightly toolchain: this crate stands in for `libfuzzer_sys`.
#![cfg(test)]

extern crate self as libfuzzer_sys;

use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;
// `client_values` includes a file of the client, which expects this name at the root of its crate.
use imip_client::Response;

const MUTATIONS: usize = 2000;

macro_rules! fuzz_target {
    (|$input:ident: &[u8]| $body:block) => {
        pub(crate) fn run($input: &[u8]) $body
    };
}
pub(crate) use fuzz_target;

macro_rules! targets {
    ($($name:ident: $path:literal,)*) => {
        const TARGETS: &[&str] = &[$(stringify!($name)),*];
        $(
            #[allow(unused_attributes, reason = "each target is the root of a crate when libFuzzer runs it")]
            #[path = $path]
            mod $name;

            #[test]
            fn $name() {
                exercise(stringify!($name), $name::run);
            }
        )*
    };
}

targets! {
    aliases: "../../loadtest/fuzz/fuzz_targets/aliases.rs",
    client_values: "../../loadtest/fuzz/fuzz_targets/client_values.rs",
    daemons: "../../loadtest/fuzz/fuzz_targets/daemons.rs",
    ecs_config: "../../loadtest/fuzz/fuzz_targets/ecs_config.rs",
    ecs_packets: "../../loadtest/fuzz/fuzz_targets/ecs_packets.rs",
    http: "../../loadtest/fuzz/fuzz_targets/http.rs",
    its_frames: "../../loadtest/fuzz/fuzz_targets/its_frames.rs",
    its_hosts: "../../loadtest/fuzz/fuzz_targets/its_hosts.rs",
    messages: "../../loadtest/fuzz/fuzz_targets/messages.rs",
    pem: "../../loadtest/fuzz/fuzz_targets/pem.rs",
}

#[test]
fn every_target_is_listed() {
    for file in files("fuzz_targets") {
        let name = file.file_stem().unwrap().to_str().unwrap();
        assert!(TARGETS.contains(&name), "add {name} to the targets in {}", file!());
    }
}

fn files(folder: &str) -> Vec<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../loadtest/fuzz").join(folder);
    let mut files: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    files
}

fn exercise(name: &str, target: fn(&[u8])) {
    let seeds: Vec<_> = files(&format!("seeds/{name}")).iter().map(|file| fs::read(file).unwrap()).collect();
    let mut random = Rng::with_seed(1);
    for input in seeds.iter().cloned().chain((0..MUTATIONS).map(|_| mutation(&seeds, &mut random))) {
        let outcome = std::panic::catch_unwind(|| target(&input));
        assert!(outcome.is_ok(), "{name} fails on b\"{}\"", input.escape_ascii());
    }
}

/// A seed in which a few spans are cut out, replaced by a random byte, or replaced by a span of any seed.
fn mutation(seeds: &[Vec<u8>], random: &mut Rng) -> Vec<u8> {
    let span = |bytes: &[u8], random: &mut Rng| {
        let (start, longest) = (random.usize(..=bytes.len()), 1 << random.u32(..8));
        start..bytes.len().min(start + random.usize(..=longest))
    };
    let mut input = random.choice(seeds).unwrap().clone();
    for _ in 0..random.usize(1..=4) {
        let donor = random.choice(seeds).unwrap();
        let replacement = match random.u8(..3) {
            0 => Vec::new(),
            1 => vec![random.u8(..)],
            _ => donor[span(donor, random)].to_vec(),
        };
        input.splice(span(&input, random), replacement);
    }
    input
}
