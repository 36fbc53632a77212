//! What each part of a Compose file becomes.

use crate::project::Project;

#[test]
fn a_service_keeps_its_image_process_and_resources() {
    let imported = Project::compose(
        r#"
services:
  plain:
    image: redis:7
  tuned:
    image: example.org:5000/team/app@sha256:00ff
    command: serve --colour '#fff' #1 is a comment
    user: 1000:1000
    working_dir: /srv
    tty: yes
    mem_limit: 1.5g
    cpus: 2
    sysctls: [net.core.somaxconn=1024]
    environment: {PORT: 80, RATIO: 1.10, DEBUG: true, COUNTRY: NO, EMPTY: ""}
  replaced:
    image: app
    entrypoint: /bin/tool -v
    command: [
      "a b", 3
    ]
"#,
    )
    .import();
    let keys = imported.node("plain").as_table().unwrap().keys();
    assert_eq!(Vec::from_iter(keys), ["env", "image", "name"]);
    imported.assert_node("plain", "image = 'docker://redis:7'\nenv = {}");
    imported.assert_node(
        "tuned",
        r#"
        image = "docker://example.org:5000/team/app@sha256:00ff"
        services = ["exec vt-entrypoint serve --colour '#fff'"]
        user = "1000:1000"
        workdir = "/srv"
        tty = true
        memory = "1536MiB"
        vcpus = 2
        sysctl = { "net.core.somaxconn" = "1024" }
        env = { PORT = "80", RATIO = "1.10", DEBUG = "true", COUNTRY = "NO", EMPTY = "" }
        "#,
    );
    assert_eq!(
        imported.service("replaced", 0),
        "exec vt-container /bin/tool -v 'a b' 3"
    );
    assert!(imported.plan.network.mesh.is_some());
    imported.assert_notes(&[]);
}

#[test]
fn variables_come_from_the_shell_then_dot_env_then_defaults() {
    let imported = Project::compose(
        "
services:
  a:
    image: app:${TAG}
    env_file: [one.env, {path: gone.env, required: false}]
    environment:
      - ALL=$TAG ${EMPTY:-a} ${EMPTY-b} ${NONE-${TAG}} ${TAG:+c} ${NONE+d} $$TAG 5$ ${LOST}.
      - FROM_FILE
      - ABSENT
      - BEATEN=here
",
    )
    .file(
        ".env",
        "TAG=old\nEMPTY=\nexport FROM_FILE = two words # comment\n",
    )
    .file(
        "one.env",
        "BEATEN=file\r\nSINGLE='$TAG # x'\r\nDOUBLE=\"$TAG\\t\\$\r\nend\"\r\n",
    )
    .variable("TAG", "9")
    .import();
    imported.assert_node(
        "a",
        r#"
        image = "docker://app:9"
        env = { FROM_FILE = "two words", BEATEN = "here", SINGLE = "$TAG # x" }
        "#,
    );
    assert_eq!(imported.env("a")["ALL"], "9 a  9 c  $TAG 5$ .");
    assert_eq!(imported.env("a")["DOUBLE"], "9\t$\nend");
    imported.assert_notes(&[
        "5: a: gone.env does not exist",
        "7: a: the variable LOST is not set",
        "9: a: the variable ABSENT is not set",
    ]);
}

#[test]
fn yaml_may_be_as_loose_as_compose_allows() {
    let imported = Project::compose(
        r##"
services:
  a:
    image: "app"#é
    command: [wget, "é]#x", -O, -,#output
    -]#end
    environment:
      TEXT: "two
      lines"#folded
    ports: [80]
"##,
    )
    .import();
    imported.assert_node(
        "a",
        r#"
        services = ["exec vt-entrypoint wget 'é]#x' -O - -"]
        env = { TEXT = "two lines" }
        "#,
    );
    imported.assert_notes(&["10: a: ports is left out"]);
}

#[test]
fn anchors_extends_includes_and_the_override_are_merged() {
    let imported = Project::compose(
        "
include: [more/db.yaml]
x-first: &first {user: first, working_dir: /first}
x-second: &second {user: second, tty: true}
services:
  a:
    <<: [*first, *second]
    extends: {file: base/base.yaml, service: base}
    working_dir: /own
    environment: [B=own]
    mem_limit: 1g
",
    )
    .file("base/base.yaml", "services: {base: {image: app, command: [x, y], environment: {A: base, B: base}, volumes: ['./conf:/conf', /data]}}")
    .file("base/conf", "")
    .file("more/db.yaml", "services: {db: {image: 'db:$V'}}")
    .file("more/.env", "V=2")
    .file("compose.override.yml", "services: {a: {command: z, environment: [C=over], mem_limit: !reset null, volumes: [/more]}}")
    .import();
    imported.assert_node(
        "a",
        r#"
        user = "first"
        workdir = "/own"
        tty = true
        services = ["exec vt-entrypoint z"]
        env = { A = "base", B = "own", C = "over" }
        files = { "/conf" = "base/conf" }
        disks = { "/data" = "1GiB", "/more" = "1GiB" }
        "#,
    );
    assert_eq!(imported.node("a").get("memory"), None);
    imported.assert_node("db", "image = 'docker://db:2'");
    imported.assert_notes(&[]);
}

#[test]
fn profiles_and_replicas_decide_which_nodes_there_are() {
    let project = Project::compose(
        "
services:
  web: {image: a, deploy: {replicas: 2}, depends_on: [needed]}
  web1: {image: a}
  3.api: {image: a, scale: 2}
  needed: {image: a, profiles: [x]}
  debug: {image: a, profiles: [debug]}
  off: {image: a, scale: 0}
",
    );
    let imported = project.import();
    assert_eq!(
        imported.names(),
        ["web-2-1", "web-2-2", "web1", "n3-api1", "n3-api2", "needed"]
    );
    imported.assert_notes(&[
        "7: debug is left out: none of its profiles",
        "8: off is left out: it has no replicas",
    ]);
    assert!(
        project
            .variable("COMPOSE_PROFILES", "a,debug")
            .import()
            .names()
            .contains(&"debug")
    );
}

#[test]
fn mounts_become_files_and_disks_or_are_named() {
    let imported = Project::compose(
        r"
services:
  a:
    image: a
    volumes:
      - ./site:/srv/
      - {type: bind, source: ./site/index.html, target: /index.html, read_only: true}
      - shared:/data
      - ./gone:/gone.conf
      - /var/run/docker.sock:/var/run/docker.sock
      - C:\data:/windows
      - {type: tmpfs, target: /cache, tmpfs: {size: 1m}}
    tmpfs: /run
    secrets: [key, {source: far, target: other}]
  b: {image: a, volumes: ['shared:/data:ro,nocopy']}
volumes: {shared: }
secrets: {key: {file: key.txt}, far: {external: true}}
",
    )
    .file("site/index.html", "")
    .file("key.txt", "")
    .import();
    imported.assert_node(
        "a",
        r#"
        files = { "/srv" = "site", "/index.html" = "site/index.html", "/run/secrets/key" = "key.txt" }
        disks = { "/data" = "1GiB" }
        setup = "/.vtsim/bin/mkdir -p /cache && /.vtsim/bin/mount -t tmpfs -o 'size=1048576' tmpfs /cache"
        "#,
    );
    imported.assert_notes(&[
        "6: a: /srv is a copy of ./site",
        "8: a: the volume shared is not shared with b",
        "9: a: the mount of ./gone at /gone.conf is left out: it does not exist",
        "10: a: the mount of /var/run/docker.sock",
        r"11: a: the mount of C:\data at /windows is left out",
        "13: a: the tmpfs at /run is left out: it would hide /run/secrets/key",
        "14: a: /run/secrets/other is left out: far is external",
        "15: b: the disk at /data is not read-only",
        "15: b: the options ro,nocopy of the mount at /data are left out",
        "15: b: the volume shared is not shared with a",
    ]);
}

#[test]
fn a_folder_that_docker_would_make_for_data_becomes_a_disk() {
    let service = "{image: x, volumes: ['./data:/var/lib/db', './conf:/etc/db:ro']}";
    let imported = Project::compose(&format!("services: {{a: {service}}}")).import();
    imported.assert_node("a", r#"disks = { "/var/lib/db" = "1GiB" }"#);
    imported.assert_notes(&[
        "1: a: ./data is missing or empty, so /var/lib/db is a disk",
        "1: a: the mount of ./conf at /etc/db is left out",
    ]);
}

#[test]
fn a_build_is_named_and_an_archive_beside_the_file_is_used() {
    let project = Project::compose(
        "name: Shop\nservices:\n  web: {build: .}\n  db: {image: 'library/redis:7'}\n",
    );
    let before = project.import();
    before.assert_node("web", "image = 'docker://shop-web'");
    assert!(before.notes[0].contains("`docker save shop-web -o web.tar`"));
    let after = project.file("web.tar", "").file("redis.tar", "").import();
    after.assert_node("web", "image = 'web.tar'");
    after.assert_node("db", "image = 'redis.tar'");
}

#[test]
fn each_network_is_a_switch() {
    let imported = Project::compose(
        "
services:
  proxy: {image: a, networks: [front], depends_on: [db]}
  app: {image: a, networks: [front, back], scale: 2}
  db: {image: a, networks: [back]}
  alone: {image: a, network_mode: none}
networks: {front: , back: , unused: }
",
    )
    .import();
    imported.assert_links(
        "{between = ['proxy', 'front-net']}, {between = ['app', 'front-net']},
         {between = ['app', 'back-net']}, {between = ['db', 'back-net']}",
    );
    imported.assert_notes(&["3: proxy: the wait for db is left out: they share no network"]);
}

#[test]
fn a_fixed_address_gives_every_node_an_interface_on_each_network() {
    let imported = Project::compose(
        "
services:
  client: {image: a, networks: [lan]}
  router: {image: a, networks: {wan: , lan: {ipv4_address: 10.1.0.2}}}
networks:
  lan: {ipam: {config: [{subnet: 10.1.0.0/24}, {subnet: 'fd00::/64'}]}}
  wan:
",
    )
    .import();
    imported.assert_links(
        "{between = ['client:eth0', 'lan-net'], addresses = [['10.1.0.3/24', 'fd00::2/64']]},
         {between = ['router:eth0', 'lan-net'], addresses = [['10.1.0.2/24', 'fd00::3/64']]},
         {between = ['router:eth1', 'wan-net'], addresses = ['172.16.0.2/20']}",
    );
    imported.assert_node("router", "sysctl = { 'net.ipv4.ip_forward' = '1' }");
}

#[test]
fn every_key_that_is_not_read_is_named_at_any_depth() {
    let imported = Project::compose(
        "
services:
  a:
    image: a
    ports: ['80:80']
    invented: 1
    x-mine: 1
    privileged: false
    healthcheck: {test: 'true'}
    deploy: {placement: {a: b}, resources: {reservations: {memory: 1g}, limits: {pids: 5}}}
    volumes: [{source: v, target: /v, volume: {nocopy: true}}]
    networks: {default: {priority: 1}}
networks: {default: {driver: macvlan}}
volumes: {v: {driver: nfs}}
models: {m: }
",
    )
    .import();
    imported.assert_notes(&[
        "5: a: ports is left out: nodes reach",
        "6: a: invented is left out",
        "9: a: healthcheck is left out: no node waits for it",
        "10: a: deploy.placement is",
        "10: a: deploy.resources.limits.pids is",
        "10: a: deploy.resources.reservations is",
        "11: a: volumes.volume is",
        "12: a: networks.default.priority is",
        "13: networks.default.driver is",
        "14: a: volumes.v.driver is",
        "15: models is",
    ]);
}

#[test]
fn the_first_format_and_files_saved_on_windows_are_read() {
    let text =
        "\u{feff}web:\r\n  image: app\r\n  environment:\r\n    WHO: Zoë\r\n  command: |\r\n    go";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        let imported = Project::new("stack.txt", bytes).import();
        imported.assert_node(
            "web",
            "env = { WHO = 'Zoë' }\nservices = ['exec vt-entrypoint go']",
        );
    }
}

#[test]
fn any_of_the_four_overrides_applies_in_composes_order() {
    let service =
        |mode: &str| format!("services: {{a: {{image: a, environment: {{MODE: {mode}}}}}}}");
    let mut project = Project::compose(&service("base"));
    for name in [
        "docker-compose.override.yaml",
        "docker-compose.override.yml",
        "compose.override.yaml",
        "compose.override.yml",
    ] {
        project = project.file(name, service(name));
        assert_eq!(project.import().env("a")["MODE"], name);
    }
}

#[test]
fn a_container_gets_its_init_its_signal_its_heap_and_its_folders() {
    let imported = Project::compose(
        "
name: Shop
services:
  a:
    image: a
    init: true
    stop_signal: SIGINT
    environment: {JAVA_OPTS: -Xms256m -Xmx512m}
    volumes: ['./rules.d:/rules.d', './v1.x/:/v1.x', './15.2:/pg/15.2', './a.conf:/a.conf']
  roomy: {image: a, command: -Xmx512m, mem_limit: 2g, networks: [six]}
  tight: {image: a, command: -Xmx512m, mem_limit: 600m}
  doomed: {image: a, command: -Xmx512m, mem_limit: 256m}
networks: {six: {enable_ipv6: true}}
",
    )
    .import();
    assert_eq!(
        imported.service("a", 0),
        "exec vt-container vt-init vt-entrypoint"
    );
    let env = imported.env("a");
    assert_eq!(
        [&env["VT_STOP_SIGNAL"], &env["VT_PROJECT"]],
        ["SIGINT", "shop"]
    );
    imported.assert_node(
        "a",
        "disks = { '/pg/15.2' = '1GiB', '/rules.d' = '1GiB', '/v1.x' = '1GiB' }",
    );
    let memory = imported.plan.groups.iter().map(|it| it.memory_mib.unwrap());
    assert_eq!(Vec::from_iter(memory), [896, 2048, 896, 256]);
    imported.assert_node(
        "roomy",
        "sysctl = { 'net.ipv6.conf.all.disable_ipv6' = '0' }",
    );
    assert_eq!(imported.node("tight").get("sysctl"), None);
}
