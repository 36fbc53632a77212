//! The name of an image in a registry: `[REGISTRY/]NAME[:TAG][@DIGEST]`.

use std::net::IpAddr;

#[derive(Debug, PartialEq)]
pub struct Reference<'a> {
    /// With its registry.
    pub name: &'a str,
    pub digest: Option<&'a str>,
}

impl<'a> Reference<'a> {
    /// What is malformed is left for skopeo to refuse.
    pub fn parse(text: &'a str) -> Self {
        let (tagged, digest) = match text.split_once('@') {
            Some((tagged, digest)) => (tagged, Some(digest)),
            None => (text, None),
        };
        // A colon before a slash is that of a port.
        let name = match tagged.rsplit_once(':') {
            Some((name, tag)) if !tag.contains('/') => name,
            _ => tagged,
        };
        Self { name, digest }
    }

    pub fn is_on_loopback(&self) -> bool {
        let Some((registry, _)) = self.name.split_once('/') else {
            return false;
        };
        let host = match registry.strip_prefix('[') {
            Some(bracketed) => bracketed.split(']').next(),
            None => registry.split(':').next(),
        };
        host.is_some_and(|host| {
            host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_is_told_from_a_port() {
        for (text, name, digest) in [
            ("app", "app", None),
            ("app:1", "app", None),
            ("host:5000/app", "host:5000/app", None),
            (
                "[::1]:5000/a/b:1@sha256:ab",
                "[::1]:5000/a/b",
                Some("sha256:ab"),
            ),
        ] {
            assert_eq!(Reference::parse(text), Reference { name, digest });
        }
    }

    #[test]
    fn only_this_machine_is_loopback() {
        let is_on_loopback = |text| Reference::parse(text).is_on_loopback();
        for text in [
            "localhost/a",
            "localhost:5000/a:1",
            "127.8.0.1:1/a",
            "[::1]:1/a",
            "[::1]/a",
        ] {
            assert!(is_on_loopback(text), "{text}");
        }
        for text in [
            "localhost:5000",
            "localhost.example/a",
            "127.0.0.1.example/a",
            "registry.example/localhost/a",
            "192.0.2.1:5000/a",
            "[2001:db8::1]/a",
        ] {
            assert!(!is_on_loopback(text), "{text}");
        }
    }
}
