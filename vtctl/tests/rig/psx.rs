use std::process::Command;

use crate::harness::*;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

fn numbers(text: &str) -> Vec<Vec<u64>> {
    let row = |line: &str| {
        line.split(' ')
            .map(|word| word.parse().expect(text))
            .collect()
    };
    text.lines().map(row).collect()
}

#[test]
fn the_least_lvt_gets_most_of_the_cpu_and_a_liar_starves_nobody() {
    let program = PROGRAMS.join("psx-spinner");
    let mut compiler = Command::new("cc");
    compiler
        .args(["-Wall", "-Werror", "-Icrates/psx", "vtctl/tests/rig/psx.c"])
        .current_dir(ROOT);
    assert!(
        compiler
            .arg(PROGRAMS.join("libvtsim_psx.a"))
            .arg("-o")
            .arg(&program)
            .status()
            .unwrap()
            .success()
    );
    let outside = Command::new(&program).arg("1").output().unwrap();
    assert!(outside.status.success() && outside.stdout.starts_with(b"0 "));

    let scenario = r#"
        [scheduler]
        policy = "psx"
        [[node]]
        name = "n"
        count = 3
        programs = ["psx-spinner"]
        start = "1s"
        run = "psx-spinner $((VT_INDEX - 1))"
        [[node]]
        name = "bystander"
        start = "1200ms"
        run = "ping -c 3 -i 0.1 n1"
    "#;
    let work = |flags: &[&str]| {
        let mut run = Run::start(scenario, flags);
        run.finish(0, "passed");
        assert_eq!(ping_replies(&run.stdout("bystander")), [0, 1, 2]);
        ["n1", "n2", "n3"].map(|node| run.numbers(node))
    };
    let [least, others @ ..] = work(&[]);
    for other in others {
        assert_eq!([least[0], other[0]], [1, 1]);
        assert_near(least[1] / other[1], 10, 2);
        assert_ratio(least[2], other[2], 100);
    }
    let [least, other, _] = work(&["--scheduler", "credit2"]);
    assert_eq!(least[0], 0);
    assert_ratio(least[1], other[1], 200);
}

#[test]
fn parallel_simulations_commit_the_sequential_result_under_every_scheduler() {
    let arguments = "--models phold,disease --modes conservative,optimistic --processes 20 --messages 50 --locality 50 --end 3";
    let alone = Command::new(PROGRAMS.join("vtsim-pdes"))
        .args(arguments.split(' '))
        .args(["--sequential", "3"])
        .output();
    let expected = numbers(&String::from_utf8(alone.unwrap().stdout).unwrap());
    assert!(expected.len() == 4 && expected[3][1] > 0);

    let scenario = include_str!("../../../benches/mpi/launch.toml")
        .replace("RANKS", "3")
        .replace("PROGRAM", "'vtsim-pdes'")
        .replace("COMMANDS", &format!("launch 3 vtsim-pdes {arguments}"));
    for scheduler in ["nsx", "credit", "credit2"] {
        let mut run = Run::start(
            &format!("{scenario}\n[scheduler]\npolicy = 'psx'\ntick = '1ms'"),
            &["--scheduler", scheduler],
        );
        run.finish(0, "passed");
        let found = numbers(&run.stdout("rank1"));
        assert_eq!(found.len(), 4);
        for (found, expected) in found.iter().zip(&expected) {
            assert_eq!(found[..3], expected[..3], "{scheduler}");
        }
        assert!(found[0][3] == 0 && found[1][3] > 0, "{found:?}");
    }
}
