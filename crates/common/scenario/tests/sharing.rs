//! How scenarios are shared out among ranks.

use vtsim_netmodel::share_out;
use vtsim_plan::Span;

/// The nodes' ranks, and the lookahead in microseconds.
fn share(scenario: &str, ranks: u16) -> Result<(Vec<u16>, u64), String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, scenario).unwrap();
    let plan = vtsim_scenario::load(file.path()).unwrap();
    let sharing = share_out(&plan, ranks)?;
    Ok((
        sharing.ranks[..plan.nodes.len()].into(),
        sharing.lookahead.as_nanos() / Span::from_micros(1).as_nanos(),
    ))
}

fn chain(latencies_us: &[u32], more: &str) -> String {
    let links = (1..).zip(latencies_us).map(|(from, latency)| {
        format!(
            "[[link]]\nbetween = ['n{from}', 'n{}']\nlatency = '{latency}us'\n",
            from + 1
        )
    });
    format!(
        "[[node]]\nname = 'n'\ncount = {}\n{}{more}",
        latencies_us.len() + 1,
        links.collect::<String>()
    )
}

#[test]
fn the_cut_is_the_longest_that_keeps_the_load_even() {
    assert_eq!(
        share(&chain(&[5, 900, 7], ""), 2),
        Ok((vec![0, 0, 1, 1], 900))
    );
    assert_eq!(
        share(&chain(&[900, 50, 7], ""), 2),
        Ok((vec![1, 1, 0, 0], 50))
    );
    let event = "[[event]]\nat = '1s'\nlink = ['n3', 'n2']\njitter = '600us'";
    assert_eq!(
        share(&chain(&[5, 900, 7], event), 2),
        Ok((vec![0, 0, 1, 1], 300))
    );
}

#[test]
fn a_node_may_name_its_rank_but_not_across_no_latency() {
    let nodes = "[[node]]\nname = 'a'\ncount = 3\nrank = 1\n[[node]]\nname = 'b'\nrank = 0\n";
    assert_eq!(share(nodes, 2), Ok((vec![1, 1, 1, 0], 1000)));
    assert!(share(nodes, 3).unwrap_err().contains("empty"));
    assert!(
        share(&format!("{nodes}[network]\nlatency = 0"), 2)
            .unwrap_err()
            .contains("a3 and b")
    );
}
