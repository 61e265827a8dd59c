//! Copies the real logic of the shared table with loom's atomics in place of the standard ones, and makes mutants of it.

use std::path::Path;
use std::{env, fs, io};

const SOURCE: &str = "../../src/generations.rs";

/// Each variant's name, and the text that it replaces.
const VARIANTS: [(&str, &str, &str); 4] = [
    ("real", "", ""),
    ("relaxed_stores", "Ordering::SeqCst", "Ordering::Relaxed"),
    ("relaxed_loads", "Ordering::Acquire", "Ordering::Relaxed"),
    (
        "generation_before_lease",
        "let lease = Instant::from_nanos(load(LEASE_WORD).unwrap_or(0));",
        "let generation = load(FIRST_SLOT_WORD + self.slot as usize);
         let lease = Instant::from_nanos(load(LEASE_WORD).unwrap_or(0));
         let load = |_| generation;",
    ),
];

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed={SOURCE}");
    // `include!` takes no inner comments, and the file's own tests need the standard atomics.
    let source = fs::read_to_string(SOURCE)?.replace("std::sync::atomic", "loom::sync::atomic").replace("//!", "//");
    let source = source.split("#[cfg(test)]").next().unwrap_or_default();
    for (name, old, new) in VARIANTS {
        assert!(source.contains(old), "{SOURCE} has changed; adapt the mutant {name}");
        let folder = env::var_os("OUT_DIR").unwrap_or_default();
        fs::write(Path::new(&folder).join(format!("{name}.rs")), source.replace(old, new))?;
    }
    Ok(())
}
