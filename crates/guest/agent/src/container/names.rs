//! What a container's name server answers.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use simple_dns::rdata::{PTR, RData};
use simple_dns::{CLASS, Name, Packet, PacketFlag, QTYPE, RCODE, ResourceRecord, TYPE};

/// Docker's.
const TTL_SECONDS: u32 = 600;
/// Unless the query says that it takes more.
const DATAGRAM_BYTES: u16 = 512;

/// The texts of two files.
pub struct Names {
    /// Each line is an address and its names.
    pub hosts: String,
    /// Each line is a name from `hosts`, and its further names. Several lines may give the same.
    pub aliases: String,
}

/// The first word of each line, and the others.
fn lines(text: &str) -> impl Iterator<Item = (&str, impl Iterator<Item = &str>)> {
    text.lines().filter_map(|line| {
        let mut words = line.split('#').next()?.split_ascii_whitespace();
        Some((words.next()?, words))
    })
}

impl Names {
    /// In a random order, by which clients spread over a service's replicas.
    fn addresses(&self, name: &str) -> Vec<IpAddr> {
        let mut wanted = vec![name];
        for (host, mut aliases) in lines(&self.aliases) {
            if aliases.any(|alias| alias.eq_ignore_ascii_case(name)) {
                wanted.push(host);
            }
        }
        let is_wanted = |name: &str| wanted.iter().any(|it| it.eq_ignore_ascii_case(name));
        let mut found: Vec<IpAddr> = lines(&self.hosts)
            .filter_map(|(address, mut names)| {
                names.any(is_wanted).then(|| address.parse().ok())?
            })
            .collect();
        let order = RandomState::new();
        found.sort_by_cached_key(|address| order.hash_one(address));
        found.dedup();
        found
    }

    /// `query` is a name under `in-addr.arpa` or `ip6.arpa`.
    fn name_of(&self, query: &str) -> Option<&str> {
        let address = reversed_address(&query.to_ascii_lowercase())?;
        let mut lines = lines(&self.hosts);
        lines
            .find(|(first, _)| first.parse() == Ok(address))?
            .1
            .next()
    }

    /// None if `query` is none.
    pub fn answer(&self, query: &[u8], is_datagram: bool) -> Option<Vec<u8>> {
        let query = Packet::parse(query).ok()?;
        let question = query.questions.first()?;
        let name = question.qname.to_string();
        let (addresses, host) = (self.addresses(&name), self.name_of(&name));
        let mut reply = Packet::new_reply(query.id());
        reply.questions.push(question.clone());
        reply.set_flags(PacketFlag::RECURSION_AVAILABLE | PacketFlag::RECURSION_DESIRED);
        if addresses.is_empty() && host.is_none() {
            *reply.rcode_mut() = RCODE::NameError;
        }
        let data = addresses.into_iter().map(|address| match address {
            IpAddr::V4(address) => RData::A(address.into()),
            IpAddr::V6(address) => RData::AAAA(address.into()),
        });
        let data = data.chain(host.map(|host| RData::PTR(PTR(Name::new_unchecked(host)))));
        let is_asked = |kind: TYPE| [QTYPE::ANY, kind.into()].contains(&question.qtype);
        reply.answers = data
            .filter(|data| is_asked(data.type_code()))
            .map(|data| ResourceRecord::new(question.qname.clone(), CLASS::IN, TTL_SECONDS, data))
            .collect();
        let room = query.opt().map_or(0, |it| it.udp_packet_size);
        loop {
            let bytes = reply.build_bytes_vec_compressed().ok()?;
            if !is_datagram || bytes.len() <= room.max(DATAGRAM_BYTES).into() {
                return Some(bytes);
            }
            reply.answers.pop()?;
            reply
                .answers
                .truncate(usize::from(room.max(DATAGRAM_BYTES)) / 16);
            reply.set_flags(PacketFlag::TRUNCATION);
        }
    }
}

fn reversed_address(name: &str) -> Option<IpAddr> {
    if let Some(octets) = name.strip_suffix(".in-addr.arpa") {
        let reversed: Ipv4Addr = octets.parse().ok()?;
        return Some(Ipv4Addr::from_bits(reversed.to_bits().swap_bytes()).into());
    }
    let digits: String = name.strip_suffix(".ip6.arpa")?.rsplit('.').collect();
    Some(Ipv6Addr::from_bits(u128::from_str_radix(&digits, 16).ok()?).into())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use simple_dns::Question;

    use super::*;

    fn ask(names: &Names, name: &str, kind: TYPE, is_datagram: bool) -> (RCODE, bool, Vec<String>) {
        let mut query = Packet::new_query(7);
        let name = Name::new_unchecked(name);
        let question = Question::new(name, kind.into(), CLASS::IN.into(), false);
        query.questions.push(question);
        let bytes = names.answer(&query.build_bytes_vec().unwrap(), is_datagram);
        let bytes = bytes.unwrap();
        assert!(!is_datagram || bytes.len() <= 512);
        let reply = Packet::parse(&bytes).unwrap();
        let answers = reply.answers.iter().map(|record| match &record.rdata {
            RData::A(it) => Ipv4Addr::from(it.address).to_string(),
            RData::AAAA(it) => Ipv6Addr::from(it.address).to_string(),
            RData::PTR(it) => it.0.to_string(),
            other => panic!("{other:?}"),
        });
        let is_cut = reply.has_flags(PacketFlag::TRUNCATION);
        (reply.rcode(), is_cut, answers.collect())
    }

    #[test]
    fn names_aliases_and_addresses_are_found_in_any_case() {
        let names = Names {
            hosts: "10.0.0.1 db db.example # old\n::5 db\n10.0.0.2 web1\nbroken web1\n".into(),
            aliases: "web1 web my_web\n".into(),
        };
        let reversed = format!("5.{}ip6.arpa", "0.".repeat(31));
        for (name, kind, code, answers) in [
            ("DB.example", TYPE::A, RCODE::NoError, &["10.0.0.1"][..]),
            ("db", TYPE::AAAA, RCODE::NoError, &["::5"]),
            ("my_web", TYPE::A, RCODE::NoError, &["10.0.0.2"]),
            ("web", TYPE::AAAA, RCODE::NoError, &[]),
            (
                "2.0.0.10.in-addr.arpa",
                TYPE::PTR,
                RCODE::NoError,
                &["web1"],
            ),
            (&reversed, TYPE::PTR, RCODE::NoError, &["db"]),
            ("old", TYPE::A, RCODE::NameError, &[]),
        ] {
            let (found_code, _, found) = ask(&names, name, kind, true);
            assert_eq!(found_code, code, "{name}");
            assert_eq!(found, answers, "{name}");
        }
        assert_eq!(names.answer(b"no query", true), None);
    }

    #[test]
    fn many_replicas_come_in_changing_orders_and_whole_only_in_a_stream() {
        let names = Names {
            hosts: (1..=99).map(|n| format!("10.0.0.{n} web{n}\n")).collect(),
            aliases: (1..=99).map(|n| format!("web{n} web\n")).collect(),
        };
        let (_, is_cut, some) = ask(&names, "web", TYPE::A, true);
        assert!(is_cut && some.len() > 20);
        let [first, second] = [(); 2].map(|()| ask(&names, "web", TYPE::A, false));
        assert!(!first.1 && first.2 != second.2);
        assert_eq!(BTreeSet::from_iter(first.2).len(), 99);
    }
}
