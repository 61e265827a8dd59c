//! Gives `libimip.so` its SONAME.

use std::path::PathBuf;
use std::{env, io};

/// The number goes up when a program that was built with the old headers could no longer run.
const SONAME: &str = "libimip.so.0";

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,{SONAME}");
    if let Err(error) = link_beside_the_library() {
        println!("cargo::warning=cannot link {SONAME} to libimip.so: {error}; make that link beside the library");
    }
}

/// A program looks for the library under its SONAME, and cargo makes no file of that name.
fn link_beside_the_library() -> io::Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default());
    let scripts = out.ancestors().find(|folder| folder.ends_with("build")).ok_or(io::ErrorKind::NotFound)?;
    match std::os::unix::fs::symlink("libimip.so", scripts.with_file_name(SONAME)) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        linked => linked,
    }
}
