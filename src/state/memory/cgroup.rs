//! The memory that the process's control group allows it.

use std::fs;
use std::path::Path;

/// The lowest limit from the process's group up to the root, in either version of the interface.
/// `membership` is the text of `/proc/self/cgroup`.
fn limit_bytes(membership: &str, mount: &Path) -> Option<usize> {
    let groups = membership.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        match controllers {
            "" => Some((mount.to_path_buf(), group, "memory.max")),
            _ if controllers.split(',').any(|controller| controller == "memory") => {
                Some((mount.join("memory"), group, "memory.limit_in_bytes"))
            }
            _ => None,
        }
    });
    let files = groups.flat_map(|(root, group, file)| {
        let ancestors = Path::new(group.trim_start_matches('/')).ancestors();
        ancestors.map(move |ancestor| root.join(ancestor).join(file))
    });
    files.filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

pub fn warn_if_limit_is_too_high(maxmemory: usize) {
    let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let allowed = limit_bytes(&membership, Path::new("/sys/fs/cgroup"));
    if let Some(allowed) = allowed.filter(|&allowed| maxmemory > allowed) {
        log::warn!(
            "maxmemory ({maxmemory} bytes) is more than the cgroup allows ({allowed} bytes), so the kernel will end the server before it evicts anything; set maxmemory to about 80% of that"
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_above_the_process_counts() {
        let mount = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("a/b/c/memory.max", "max\n"),
            ("a/b/memory.max", "3000\n"),
            ("a/memory.max", "2000\n"),
            ("other/memory.max", "1\n"),
            ("memory/memory.limit_in_bytes", "500\n"),
        ] {
            let path = mount.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, limit).unwrap();
        }
        assert_eq!(limit_bytes("0::/a/b/c\n", mount.path()), Some(2000));
        assert_eq!(limit_bytes("0::/\n", mount.path()), None);
        assert_eq!(limit_bytes("5:cpu:/other\n4:memory:/docker/x\n", mount.path()), Some(500));
    }
}
