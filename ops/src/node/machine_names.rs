//! The names that the operating system has for this machine, which commlib programs use as their own host's.

/// The host name with and without its domain, and the other names on its lines in `/etc/hosts`.
pub(super) fn read() -> Vec<String> {
    let text = |path| String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned();
    names(text("/proc/sys/kernel/hostname").trim(), &text("/etc/hosts"))
}

fn names(host_name: &str, hosts_file: &str) -> Vec<String> {
    let short = host_name.split('.').next().unwrap_or_default();
    let lines = hosts_file.lines().map(|line| line.split('#').next().unwrap_or_default().split_whitespace().skip(1));
    let own_lines = lines.filter(|names| names.clone().any(|name| name.eq_ignore_ascii_case(host_name)));
    [host_name, short].into_iter().chain(own_lines.flatten()).map(str::to_owned).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_machines_own_lines_count() {
        let hosts = "127.0.1.1 box.example.org Box # old\n192.0.2.7 box.other.org\n# 192.0.2.8 far box\n";
        assert_eq!(super::names("box", hosts), ["box", "box", "box.example.org", "Box"]);
        assert_eq!(super::names("box.lan", ""), ["box.lan", "box"]);
    }
}
