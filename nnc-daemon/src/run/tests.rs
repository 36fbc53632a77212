//! The parts of a run, each without Xen.

use std::cell::RefCell;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use nsx_abi::control::{DomainState, Op};
use nsx_abi::{Dilation, Span};
use vtsim_channel::Port;
use vtsim_libxc::DomainId;
use vtsim_plan::{
    Action, Guest, NetworkAction, NodeAction, NodeId, Policy, SyncMode, TimedAction, VirtualTime,
};
use vtsim_protocol::agent::{FromAgent, Stream};
use vtsim_protocol::daemon::{
    Change, Event, ExecNews, Exit, NodeState, Refusal, Request, Script, Status,
};

use super::agenda::{Agenda, Origin};
use super::boot_queue::{BootQueue, Creation};
use super::changes::{objection, resolve};
use super::ending::{WindDown, last_run_ended};
use super::exec::Execs;
use super::node::{News, Node};
use super::windows::Windows;
use crate::fakes::{FakeXen, asker, ms, plan};
use crate::toolstack::Created;

const SCENARIO: &str = "
    [[node]]
    name = 'server'
    services = ['httpd -f']
    [[node]]
    name = 'client'
    count = 2
    start = '3s'
    run = 'true'";
const SERVER: NodeId = NodeId(0);
const CLIENT: NodeId = NodeId(1);

fn boot(xen: &FakeXen, node: &mut Node, domain: u32) {
    xen.set_state(DomainId(domain), DomainState::Booting);
    node.attach(xen, DomainId(domain)).unwrap();
    hear(xen, node, FromAgent::Ready { zero_tsc: 5 });
    node.refresh(xen).unwrap();
}

/// The scenario's nodes, running. Each one's domain has its number.
fn nodes(xen: &FakeXen) -> Vec<Node> {
    let start = |id: NodeId| {
        let mut node = Node::new(id, &guest(id), true);
        boot(xen, &mut node, id.0.into());
        node
    };
    (0..3).map(NodeId).map(start).collect()
}

fn guest(id: NodeId) -> Guest {
    Guest {
        name: plan(SCENARIO).node(id).name.clone(),
        memory_mib: 64,
        vcpus: 1,
        kernel_args: String::new(),
        reads_on_demand: false,
        disks_mib: Vec::new(),
    }
}

fn hear(xen: &FakeXen, node: &mut Node, message: FromAgent) -> News {
    node.on_message(xen, message, 1, true).unwrap()
}

fn event(at: VirtualTime, id: NodeId, action: NodeAction) -> TimedAction {
    let action = Action::Node(id, action);
    TimedAction { at, action }
}

fn poll_once<T>(future: impl Future<Output = T>) -> Poll<T> {
    pin!(future).poll(&mut Context::from_waker(Waker::noop()))
}

/// It is pending the first time that it is polled.
fn slow_creation<'a>(id: NodeId) -> Creation<'a> {
    let mut has_begun = false;
    Box::pin(std::future::poll_fn(move |_| {
        if !has_begun {
            has_begun = true;
            return Poll::Pending;
        }
        Poll::Ready(Ok(Created {
            domain: DomainId(id.0.into()),
            console_port: Port(0),
            terminal: None,
            store: None,
            origin: crate::toolstack::Origin::Kernel,
        }))
    }))
}

#[test]
fn domains_are_made_one_at_a_time_and_a_cancelled_wait_loses_none() {
    let mut queue = BootQueue::new(&[SERVER], false);
    queue.push(CLIENT, Some(DomainId(9)));
    let begun = RefCell::new(Vec::new());
    let create = |id, old| {
        begun.borrow_mut().push((id, old));
        slow_creation(id)
    };
    let polls = [0; 5].map(|_| poll_once(queue.next(|| 0, create)).map(|(id, _)| id));
    use Poll::{Pending, Ready};
    assert_eq!(
        polls,
        [Pending, Ready(SERVER), Pending, Ready(CLIENT), Pending]
    );
    assert_eq!(begun.take(), [(SERVER, None), (CLIENT, Some(DomainId(9)))]);
}

#[test]
fn four_nodes_boot_at_once_or_one_if_the_cpus_share_a_clock() {
    for (shared_clock, booting, may_begin) in [
        (true, 0, true),
        (true, 1, false),
        (false, 3, true),
        (false, 4, false),
    ] {
        let mut queue = BootQueue::new(&[SERVER], shared_clock);
        let mut has_begun = false;
        let create = |id, _| {
            has_begun = true;
            slow_creation(id)
        };
        assert!(poll_once(queue.next(|| booting, create)).is_pending());
        assert_eq!(has_begun, may_begin, "{shared_clock} {booting}");
    }
}

#[test]
fn a_live_change_goes_after_the_events_at_its_time() {
    let scripted = [5, 9].map(|at| event(ms(at), SERVER, NodeAction::Freeze));
    let mut agenda = Agenda::new(&scripted);
    let (late_asker, mut told) = asker();
    agenda.add(
        event(ms(5), CLIENT, NodeAction::Crash),
        Origin::Live(asker().0),
    );
    agenda.add(
        event(ms(7), CLIENT, NodeAction::Restart),
        Origin::Live(late_asker),
    );
    assert!(agenda.pop(ms(4)).is_none());
    let due = Vec::from_iter(std::iter::from_fn(|| Some(agenda.pop(ms(5))?.0)));
    let crash = Action::Node(CLIENT, NodeAction::Crash);
    assert_eq!(due, [scripted[0].action.clone(), crash]);
    assert_eq!(agenda.next_time(), ms(7));

    agenda.give_up("it is over");
    assert_eq!(told.reply(), Some(Err(Refusal::Unmet("it is over".into()))));
    assert_eq!(agenda.next_time(), VirtualTime::NEVER);
}

#[test]
fn a_power_cut_cancels_only_the_restart_that_ends_a_reboot() {
    let mut agenda = Agenda::new(&[event(ms(9), CLIENT, NodeAction::Restart)]);
    agenda.add(event(ms(5), CLIENT, NodeAction::Restart), Origin::Reboot);
    agenda.add(event(ms(7), SERVER, NodeAction::Restart), Origin::Reboot);
    agenda.cancel_reboot(CLIENT);
    assert_eq!(agenda.next_time(), ms(7));
    assert!(agenda.will_restart(CLIENT));
}

#[test]
fn a_branch_replaces_only_the_scripted_events_from_its_time_on() {
    let old = [(3, NodeAction::Crash), (5, NodeAction::Restart)];
    let mut agenda = Agenda::new(&old.map(|(at, action)| event(ms(at), CLIENT, action)));
    agenda.add(event(ms(7), SERVER, NodeAction::Restart), Origin::Reboot);
    agenda.replace_scripted(ms(5), &[event(ms(7), SERVER, NodeAction::Freeze)]);
    assert_eq!(
        [CLIENT, SERVER].map(|id| agenda.will_restart(id)),
        [false, true]
    );
    let left = Vec::from_iter(std::iter::from_fn(|| Some(agenda.pop(ms(9))?.0)));
    let expected = [
        (CLIENT, NodeAction::Crash),
        (SERVER, NodeAction::Freeze),
        (SERVER, NodeAction::Restart),
    ];
    assert_eq!(left, expected.map(|(id, action)| Action::Node(id, action)));
}

#[test]
fn only_its_own_node_speaks_for_a_command() {
    let mut execs = Execs::default();
    let (asker, mut told) = asker();
    let number = execs.begin(CLIENT, asker);
    let output = ExecNews::Stdout(b"hello".into());
    execs.forward(SERVER, number, output.clone());
    assert!(execs.end(SERVER, number, 1).is_none());
    assert_eq!(told.event(), None);

    execs.forward(CLIENT, number, output.clone());
    assert!(execs.end(CLIENT, number, 3).is_some());
    for news in [output, ExecNews::Exited(3)] {
        assert_eq!(told.event(), Some(Event::Exec { id: 0, news }));
    }
    assert!(!execs.need_time());
}

#[test]
fn a_lost_node_ends_only_its_own_commands() {
    let mut execs = Execs::default();
    let mut told = [CLIENT, CLIENT, SERVER].map(|id| {
        let (asker, told) = asker();
        execs.begin(id, asker);
        told
    });
    assert!(execs.abandon(|id| id == CLIENT));
    assert!(!execs.abandon(|id| id == CLIENT));
    let is_unmet = told
        .each_mut()
        .map(|told| matches!(told.reply(), Some(Err(Refusal::Unmet(_)))));
    assert_eq!(is_unmet, [true, true, false]);
}

#[test]
fn each_window_starts_where_the_last_ended() {
    assert_eq!(Windows::new(None).granted_until(), VirtualTime::NEVER);
    let ranks = Vec::new();
    let mut windows = Windows::new(Some(&SyncMode::Rank { own: 0, ranks }));
    assert!(windows.is_rank());
    for (until, start, end) in [(Some(5), 0, 5), (Some(8), 5, 8), (None, 8, 8)] {
        assert!(windows.grant(Some(ms(99))).is_err(), "it came unasked");
        windows.await_grant();
        assert_eq!(windows.grant(until.map(ms)).unwrap(), ms(start));
        assert_eq!(windows.granted_until(), ms(end));
        assert_eq!(windows.is_last(), until.is_none());
    }
}

#[test]
fn a_restarted_node_gets_its_commands_and_dilation_again_and_keeps_its_cpu_time() {
    let xen = FakeXen::default();
    let mut node = nodes(&xen).remove(CLIENT.index());
    let planned = plan(SCENARIO).nodes.remove(CLIENT.index());
    assert_eq!(
        node.take_commands(&xen, &planned, ms(0))
            .unwrap()
            .unwrap()
            .start,
        ms(3000)
    );
    assert_eq!(node.take_commands(&xen, &planned, ms(0)).unwrap(), None);
    let use_cpu = |domain, millis| {
        xen.domains.borrow_mut().get_mut(&domain).unwrap().cpu = Span::from_millis(millis);
    };
    use_cpu(1, 40);
    hear(&xen, &mut node, FromAgent::Exited(0));

    node.halt(&xen, NodeState::Crashed).unwrap();
    node.refresh(&xen).unwrap();
    assert_eq!(node.state(), NodeState::Crashed);
    assert_eq!(node.start_over(), Some(DomainId(1)));
    let half = Dilation::from_millionths(2_000_000).unwrap();
    node.dilate(&xen, half).unwrap();
    assert_eq!(xen.take(Op::SetDilation), []);

    boot(&xen, &mut node, 7);
    use_cpu(7, 2);
    node.apply_dilation(&xen).unwrap();
    assert_eq!(xen.take(Op::SetDilation), [(7, 2_000_000)]);
    assert_eq!(node.status().cpu, Span::from_millis(42));
    assert_eq!(node.status().exit, None);
    assert_eq!(
        node.take_commands(&xen, &planned, ms(1000))
            .unwrap()
            .unwrap()
            .start,
        ms(2000)
    );
}

#[test]
fn a_node_that_only_restarts_itself_is_left_down() {
    let xen = FakeXen::default();
    let mut node = nodes(&xen).remove(SERVER.index());
    let halt_at = |node: &mut Node, millis| {
        xen.domains.borrow_mut().get_mut(&0).unwrap().lvt = ms(millis);
        node.refresh(&xen).unwrap();
        node.grant_restart()
    };
    assert!((0..100).all(|_| halt_at(&mut node, 999)) && halt_at(&mut node, 1000));
    assert!((0..100).all(|_| halt_at(&mut node, 999)) && !halt_at(&mut node, 999));
    assert!(node.status().fault.as_ref().unwrap().contains("left down"));
}

#[test]
fn an_exit_has_the_agents_time_and_counts_only_during_the_run() {
    let xen = FakeXen::default();
    let mut nodes = nodes(&xen);
    xen.move_to(ms(8));
    let exit = |status| Exit { status, at: ms(8) };
    assert_eq!(
        hear(&xen, &mut nodes[1], FromAgent::Exited(3)),
        News::ScriptEnded(Script::Run, exit(3))
    );
    assert_eq!(nodes[1].status().exit, Some(exit(3)));
    nodes[2]
        .on_message(&xen, FromAgent::Exited(143), 0, false)
        .unwrap();
    assert_eq!(nodes[2].status().exit, None);
    assert_eq!(
        hear(&xen, &mut nodes[0], FromAgent::ServiceEnded(0, 127)),
        News::ForOwner(Event::ServiceEnded(SERVER, 0, exit(127)))
    );
}

#[test]
fn a_forged_message_halts_its_node_and_nothing_else() {
    for (message, fault) in [
        (FromAgent::Ready { zero_tsc: 0 }, "ready twice"),
        (FromAgent::ServiceEnded(1, 0), "a service that it lacks"),
        (
            FromAgent::Output {
                stream: Stream::Service(1),
                tsc: 0,
                bytes: vec![0],
            },
            "it lacks",
        ),
        (FromAgent::Failed("é".repeat(5000)), "ééé"),
    ] {
        let xen = FakeXen::default();
        let mut server = nodes(&xen).remove(0);
        assert_eq!(hear(&xen, &mut server, message), News::Ended);
        assert_eq!(server.state(), NodeState::Halted);
        assert_eq!(xen.take(Op::Halt), [(0, 0)]);
        let told = server.status().fault.as_ref().unwrap();
        assert!(
            told.contains(fault) && told.chars().count() <= 300,
            "{told}"
        );
    }
}

#[test]
fn an_agent_that_fails_while_booting_ends_the_run() {
    let mut node = Node::new(SERVER, &guest(SERVER), true);
    let failed = FromAgent::Failed("no eth0".into());
    let error = node.on_message(&FakeXen::default(), failed, 0, false);
    assert_eq!(
        error.unwrap_err().to_string(),
        "node server failed: no eth0"
    );
}

#[test]
fn the_run_ends_with_its_last_run_unless_a_restart_is_to_come() {
    let xen = FakeXen::default();
    let mut nodes = nodes(&xen);
    let (nothing, planned) = (Agenda::new(&[]), plan(SCENARIO).nodes);
    xen.move_to(ms(4));
    hear(&xen, &mut nodes[2], FromAgent::Exited(0));
    assert_eq!(last_run_ended(&nodes, &planned, &nothing), None);

    xen.move_to(ms(6));
    nodes[1].halt(&xen, NodeState::Crashed).unwrap();
    assert_eq!(last_run_ended(&nodes, &planned, &nothing), Some(ms(6)));
    let restart = Agenda::new(&[event(ms(9), CLIENT, NodeAction::Restart)]);
    assert_eq!(last_run_ended(&nodes, &planned, &restart), None);

    nodes[1] = Node::new(CLIENT, &guest(CLIENT), false);
    assert_eq!(last_run_ended(&nodes, &planned, &restart), Some(ms(4)));
}

fn wind_down(xen: &FakeXen, nodes: &[Node]) -> WindDown {
    let status = Status {
        nodes: nodes.iter().map(|node| node.status().clone()).collect(),
        ..Status::default()
    };
    WindDown::begin(xen, status, ms(0)).unwrap()
}

#[test]
fn winding_down_ends_when_every_agent_has_stopped() {
    let xen = FakeXen::default();
    let mut nodes = nodes(&xen);
    nodes[0].halt(&xen, NodeState::Crashed).unwrap();
    let mut wind_down = wind_down(&xen, &nodes);
    hear(&xen, &mut nodes[1], FromAgent::Stopped);
    assert_eq!(wind_down.poll(&xen, &nodes).unwrap(), None);
    hear(&xen, &mut nodes[2], FromAgent::Stopped);
    let status = wind_down.poll(&xen, &nodes).unwrap().unwrap();
    assert!(status.nodes.iter().all(|node| node.fault.is_none()));
}

#[test]
fn an_agent_gets_more_time_while_files_come_and_is_then_named() {
    let xen = FakeXen::default();
    let mut nodes = nodes(&xen);
    let mut wind_down = wind_down(&xen, &nodes);
    hear(&xen, &mut nodes[0], FromAgent::Stopped);
    wind_down.note_file();
    xen.move_to(ms(11_000));
    assert_eq!(wind_down.poll(&xen, &nodes).unwrap(), None);
    assert_eq!(
        xen.take_values(Op::SetLimit),
        [11_000_000_000, 12_000_000_000]
    );

    xen.move_to(ms(12_000));
    let status = wind_down.poll(&xen, &nodes).unwrap().unwrap();
    assert_eq!(status.nodes[0].fault, None);
    assert!(
        status.nodes[1]
            .fault
            .as_ref()
            .unwrap()
            .contains("wind down")
    );
}

#[test]
fn a_live_change_is_resolved_or_refused_by_name() {
    let xen = FakeXen::default();
    let (plan, mut nodes) = (plan(SCENARIO), nodes(&xen));
    xen.set_state(DomainId(0), DomainState::Halted);
    nodes[0].refresh(&xen).unwrap();
    let on_node =
        |name: &str, action| resolve(&Change::Node(name.into(), action), &plan.network, &nodes);
    let restart = NodeAction::Restart;
    assert_eq!(
        on_node("server", restart),
        Ok(Action::Node(SERVER, restart))
    );
    assert!(
        on_node("server", NodeAction::Thaw)
            .unwrap_err()
            .contains("is down")
    );
    assert!(on_node("sever", restart).unwrap_err().contains("server"));

    let split = |names: [&str; 2]| {
        let groups = names.map(|name| vec![name.to_string()]);
        resolve(&Change::Partition(groups.into()), &plan.network, &nodes)
    };
    let partition = NetworkAction::Partition(vec![vec![CLIENT], vec![SERVER]]);
    let client = &plan.node(CLIENT).name;
    assert_eq!(split([client, "server"]), Ok(Action::Network(partition)));
    assert_eq!(split(["server"; 2]), Err("server is named twice".into()));
}

#[test]
fn a_run_refuses_what_its_kind_of_time_cannot_do() {
    let set = |policy| Request::Set {
        policy: Some(policy),
        tick: None,
    };
    // With whether it is refused in virtual and in ordinary time.
    for (request, refused) in [
        (Request::Status, [false, false]),
        (Request::Pause, [false, true]),
        (set(Policy::Sts), [false, true]),
        (set(Policy::Psx), [true, true]),
        (Request::Join("web".into()), [true, true]),
    ] {
        let found = [true, false].map(|is_virtual| objection(&request, is_virtual).is_some());
        assert_eq!(found, refused, "{request:?}");
    }
}
