//! Parsers for the values of flags, to be named in `#[arg(value_parser = ...)]`.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytesize::ByteSize;
use imip_wire::{Address, DEFAULT_PORT};

/// The longest time that any flag takes: ten years, far from where arithmetic on clocks overflows.
const MAX_DURATION: Duration = Duration::from_secs(10 * 365 * 86_400);
const NO_PORT: &str = "port 0 cannot be dialled; write the port that the hub listens on";

/// A number of bytes: `4096`, `64MiB`, `1.5GB`.
pub fn size(text: &str) -> Result<u64, &'static str> {
    let size: ByteSize = text.trim().parse().map_err(|_| "write a size such as 64MiB, 1GB or 4096")?;
    Ok(size.as_u64())
}

/// A size limit of a message, from 1 KiB to 1 GiB.
pub fn limit(text: &str) -> Result<usize, &'static str> {
    let bytes = usize::try_from(size(text)?).ok();
    bytes.filter(|bytes| (1 << 10..=1 << 30).contains(bytes)).ok_or("a limit lies between 1KiB and 1GiB")
}

/// Seconds, with fractions if need be, or a number with one of the units `us`, `ms`, `s`, `m`, `h` and `d`.
pub fn duration(text: &str) -> Result<Duration, &'static str> {
    const FIX: &str = "write seconds, such as 10 or 0.5, or add a unit: 500ms, 5m, 2h, 1d";
    let text = text.trim().to_ascii_lowercase();
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit_seconds = match &text[number.len()..] {
        "us" | "µs" => 0.000_001,
        "ms" => 0.001,
        "" | "s" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        "d" => 86_400.0,
        _ => return Err(FIX),
    };
    let seconds = number.trim().parse::<f64>().map_err(|_| FIX)? * unit_seconds;
    let duration = Duration::try_from_secs_f64(seconds).map_err(|_| FIX)?;
    if duration > MAX_DURATION { Err("ten years is the most") } else { Ok(duration) }
}

/// A [`duration`] of a millisecond or more.
pub fn timeout(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?).filter(|time| time.as_millis() > 0).ok_or("allow at least 1ms")
}

/// A file's permissions in octal: `660`, `0660` or `0o660`.
pub fn mode(text: &str) -> Result<u32, &'static str> {
    let mode = u32::from_str_radix(text.strip_prefix("0o").unwrap_or(text), 8).ok();
    mode.filter(|mode| *mode <= 0o777).ok_or("write permissions in octal, such as 660")
}

/// Yes or no.
pub fn switch(text: &str) -> Result<bool, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("write true or false"),
    }
}

/// One word of a message: a customer, a type or a part of an identifier.
pub fn word(text: &str) -> Result<String, &'static str> {
    if text.is_empty() || text.contains(|c: char| c.is_ascii_whitespace() || c.is_control()) {
        return Err("write one word, with no spaces or control characters");
    }
    Ok(text.to_owned())
}

/// One or more words, which are given back with one space between them.
pub fn words(text: &str) -> Result<String, &'static str> {
    let words = text.split_ascii_whitespace().map(word).collect::<Result<Vec<_>, _>>().unwrap_or_default();
    if words.is_empty() { Err("write at least one word, with no control characters") } else { Ok(words.join(" ")) }
}

/// An address to listen on. A bare port is a port on loopback, and so is `localhost:PORT`.
pub fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    if let Ok(port) = text.parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    match text.parse() {
        Ok(Address::Ip(address)) => Ok(address),
        Ok(Address::Name { host, port }) if host == "localhost" => {
            Ok((Ipv4Addr::LOCALHOST, port.unwrap_or(DEFAULT_PORT)).into())
        }
        _ => Err("write an IP address of this machine and a port, such as 127.0.0.1:2345, 0.0.0.0:2345 or [::]:2345"),
    }
}

/// An address that can be dialled, which a wildcard and port 0 cannot.
pub fn dial_address(text: &str) -> Result<Address, String> {
    match text.parse::<Address>().map_err(|invalid| invalid.to_string())? {
        Address::Ip(socket) if socket.ip().to_canonical().is_unspecified() => {
            Err("a wildcard cannot be dialled; write the host's own address or name".to_owned())
        }
        Address::Ip(socket) if socket.port() == 0 => Err(NO_PORT.to_owned()),
        Address::Name { port: Some(0), .. } => Err(NO_PORT.to_owned()),
        address => Ok(address),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        for (text, bytes) in [("0", 0), ("64MiB", 64 << 20), ("64 mib", 64 << 20), ("1.5GB", 1_500_000_000)] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "-1", "MiB", "1,5GB", "64 megs"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_duration_is_seconds_unless_it_has_a_unit() {
        for (text, millis) in [("2", 2000), ("0.5", 500), ("250ms", 250), ("5 M", 300_000), ("1d", 86_400_000)] {
            assert_eq!(duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        assert_eq!(duration("100us"), Ok(Duration::from_micros(100)));
        for text in ["", "-1", "inf", "NaN", "1e30", "2 weeks", "1,5", "5é"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_mode_is_octal_however_it_is_written() {
        assert_eq!(["660", "0660", "0o660"].map(mode), [Ok(0o660); 3]);
        assert!(["680", "4755", "rw"].into_iter().all(|text| mode(text).is_err()));
    }

    #[test]
    fn a_bare_port_listens_on_loopback_only() {
        assert_eq!(listen_address("7000").unwrap().to_string(), "127.0.0.1:7000");
        assert_eq!(listen_address("[::]").unwrap().to_string(), "[::]:2345");
        assert!(listen_address("hub.example:7000").is_err());
    }
}
