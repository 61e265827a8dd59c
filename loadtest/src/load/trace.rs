//! A recorded sequence of reads, from a text file or a binary one.

mod text;

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::{Ops, Zipf};
use crate::object::Object;
use crate::protocol::Op;
use crate::system::Peer;

/// A trace is held in memory, so it has a limit, which applies after decompression.
const MAX_TRACE_BYTES: u64 = 1 << 30;

/// The first bytes of each compressed format, and the program that reads it.
const DECOMPRESSORS: [(&[u8], Peer); 3] = [
    (b"\xFD7zXZ\0", Peer { program: "xz", install: "apt-get install xz-utils" }),
    (b"\x1F\x8B\x08", Peer { program: "gzip", install: "apt-get install gzip" }),
    (b"\x28\xB5\x2F\xFD", Peer { program: "zstd", install: "apt-get install zstd" }),
];

/// The reads of a trace. Its keys are replaced by numbers, so both sides of a comparison store keys of equal length.
#[derive(Clone, Debug)]
pub struct Trace {
    /// What reports call it.
    pub name: String,
    reads: Arc<[Object]>,
}

impl Trace {
    /// Reads the first `limit` reads of a file. A body has `default_bytes` unless the file gives its size.
    pub fn read(path: &Path, default_bytes: usize, limit: usize) -> Result<Self> {
        let reads = load(path).and_then(|bytes| parse(&bytes, default_bytes, limit));
        let reads = reads.with_context(|| format!("cannot read the trace {}", path.display()))?;
        Ok(Self { name: path.file_name().unwrap_or_default().to_string_lossy().into(), reads: reads.into() })
    }

    /// `reads` reads among as many keys, some of which are far more popular than others.
    pub fn synthetic(reads: u64, bytes: usize) -> Self {
        let (keys, mut random) = (Zipf::new(reads, 0.9), fastrand::Rng::with_seed(0));
        let reads = (0..reads).map(|_| Object { key: keys.draw(&mut random), bytes, cacheable: true });
        Self { name: "Zipf 0.9".into(), reads: reads.collect() }
    }

    /// Its reads, in order.
    pub fn ops(&self) -> Ops {
        let reads = self.reads.clone();
        Ops::listed(reads.len() as u64, move |number| Op::Get(reads[number as usize]))
    }

    /// Its counts in words, by which a user can see that the file was understood.
    pub fn summary(&self) -> String {
        let objects: HashSet<&Object> = self.reads.iter().collect();
        let mean_bytes = objects.iter().map(|object| object.bytes).sum::<usize>() / objects.len().max(1);
        format!("{} reads of {} objects, {mean_bytes} B on average", self.reads.len(), objects.len())
    }
}

/// The file's bytes, decompressed if need be.
fn load(path: &Path) -> Result<Vec<u8>> {
    let bytes = read_bounded(File::open(path)?)?;
    let Some((_, peer)) = DECOMPRESSORS.iter().find(|(magic, _)| bytes.starts_with(magic)) else { return Ok(bytes) };
    let mut command = Command::new(peer.locate()?);
    let mut child = command.arg("-dc").stdin(File::open(path)?).stdout(Stdio::piped()).spawn()?;
    let bytes = read_bounded(child.stdout.take().context("the decompressor has no output")?);
    let (status, bytes) = (child.wait()?, bytes?);
    ensure!(status.success(), "{} cannot decompress it; see that it is a whole, regular file", peer.program);
    Ok(bytes)
}

fn read_bounded(source: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_TRACE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_TRACE_BYTES, "it is larger than 1 GiB; cut it with `head`");
    Ok(bytes)
}

fn parse(bytes: &[u8], default_bytes: usize, limit: usize) -> Result<Vec<Object>> {
    let is_text = |text: &String| !text.contains(|c: char| c.is_control() && !c.is_whitespace());
    let has_mark = [&b"\xFF\xFE"[..], b"\xFE\xFF", b"\0\0\xFE\xFF"].iter().any(|mark| bytes.starts_with(mark));
    let may_be_binary = !has_mark && bytes.iter().any(|byte| *byte < b'\t');
    let reads = match imip_wire::text::decode(bytes) {
        // Binary keys can happen to be valid UTF-16, but then they have no line ends.
        Ok(text) if !may_be_binary || (is_text(&text) && text.contains('\n')) => {
            text::parse(&text, default_bytes, limit)?
        }
        Err(not_text) if !may_be_binary => bail!(not_text),
        _ => parse_binary(bytes, default_bytes, limit)?,
    };
    ensure!(!reads.is_empty(), "it has no reads; write one key on each line");
    Ok(reads)
}

fn parse_binary(file: &[u8], bytes: usize, limit: usize) -> Result<Vec<Object>> {
    let (keys, rest) = file.as_chunks();
    ensure!(rest.is_empty(), "it is neither text nor a whole number of 32-bit keys; was it cut short?");
    let object = |key: &[u8; 4]| Object { key: u32::from_be_bytes(*key).into(), bytes, cacheable: true };
    Ok(keys.iter().take(limit).map(object).collect())
}

#[cfg(test)]
mod tests;
