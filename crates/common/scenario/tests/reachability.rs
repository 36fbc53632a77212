//! Notes about nodes that cannot reach one another, and no false alarms.

mod common;

use common::{assert_notes, load_with};

fn links(pairs: &[[&str; 2]]) -> String {
    let link = |[a, b]: &[&str; 2]| format!("[[link]]\nbetween = ['{a}', '{b}']\n");
    pairs.iter().map(link).collect()
}

#[test]
fn links_that_leave_nodes_apart_get_a_note() {
    let chain = links(&[["n1", "n2"], ["n2", "n3"], ["n3", "n4"]]);
    for (count, rest, notes) in [
        (4, String::new(), &[][..]),
        (4, "[simulator]\ncommand = 'x'".into(), &[]),
        (4, chain.clone(), &[]),
        (4, format!("{chain}up = false"), &[]),
        (
            5,
            chain.clone(),
            &["no link reaches node n5; a node needs an attach"],
        ),
        (
            1000,
            chain,
            &["no link reaches nodes n5, n6, n7 and 993 more;"],
        ),
        (
            4,
            links(&[["n1", "n2"], ["n3", "n4"]]),
            &["no path leads either way between node n1 and nodes n3, n4;"],
        ),
    ] {
        let scenario = format!("[[node]]\nname = 'n'\ncount = {count}\n{rest}");
        assert_notes(&load_with(&scenario, "").unwrap(), notes);
    }
}

#[test]
fn edges_that_leave_nodes_apart_get_a_note() {
    let scenario = "[topology]\nfile = 'data'\n\
        [[node]]\nname = 'a'\nattach = 0\n[[node]]\nname = 'b'\nattach = 1";
    for (edges, notes) in [
        (&[(0, 1), (1, 0)][..], &[][..]),
        (&[(0, 1), (1, 2), (2, 0)], &[]),
        (
            &[(0, 1)],
            &["node b cannot reach node a, because of one-way edges"],
        ),
        (
            &[(1, 0)],
            &["node a cannot reach node b, because of one-way edges"],
        ),
        (&[(0, 2), (1, 2)], &["either way between node a and node b"]),
    ] {
        let edge = |(from, to): &(u8, u8)| format!("edge [ source {from} target {to} delay_ms 1 ]");
        let edges: String = edges.iter().map(edge).collect();
        let graph =
            format!("graph [ directed 1 node [ id 0 ] node [ id 1 ] node [ id 2 ] {edges} ]");
        assert_notes(&load_with(scenario, &graph).unwrap(), notes);
    }
}

#[test]
fn radios_may_meet_and_may_route_for_a_wired_node() {
    let scenario = format!(
        "[wireless]\nrange = 1\n[[node]]\nname = 'far'\nposition = [900, 0]\n\
         [[node]]\nname = 'gate'\nposition = [0, 0]\n[[node]]\nname = 'wired'\n{}",
        links(&[["gate", "wired"]])
    );
    assert_notes(&load_with(&scenario, "").unwrap(), &[]);
}

#[test]
fn a_radio_with_only_skipped_events_is_out_of_reach() {
    let scenario = "[wireless]\nmobility = 'data'\n[[node]]\nname = 'n'\ncount = 3\ntrack = 1";
    let events = "0 nem:1 pathloss nem:2,80\n0 nem:3 commeffect nem:1,0.1,0,0,0,0,0";
    assert_notes(
        &load_with(scenario, events).unwrap(),
        &[
            "data: 1 of its events (commeffect from line 2)",
            "no link reaches node n3",
        ],
    );
}
