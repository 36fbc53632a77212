name: shop
x-common: &common
  restart: on-failure:2
  environment: [MODE=test, "GREETING=it's ${WHO:-me} $$HOME", node.role=a]
services:
  web:
    <<: *common
    image: nginx:${TAG-1}
    command: nginx -g "daemon off;"
    deploy: {replicas: 2, resources: {limits: {memory: 1.5g, cpus: "0.5"}}}
    depends_on:
      db: {condition: service_healthy}
      1.migrate: {condition: service_completed_successfully}
    networks: [front, back]
    extra_hosts: ["old:10.0.0.9"]
    tmpfs: /tmp:size=1m
    configs: [{source: motd, target: /etc/motd}]
    ports: ["80:80"]
  1.migrate:
    extends: db
    entrypoint: !override [sh, -c, "exit 0"]
    links: ["db:database"]
    networks: !override [back]
    volumes: !reset []
  db:
    build: .
    user: "70:70"
    hostname: store
    working_dir: /srv
    sysctls: {net.core.somaxconn: 1024}
    volumes: ["data:/data", "./init:/init.d:ro", {type: tmpfs, target: /run}]
    healthcheck:
      test: |
        test -e /ready
      interval: 1m30s
    networks:
      back: {ipv4_address: 10.5.0.7, aliases: [sql]}
networks:
  front:
  back: {ipam: {config: [{subnet: 10.5.0.0/28}, {subnet: "fd00::/64"}]}}
volumes: {data: }
configs: {motd: {content: hello}}
