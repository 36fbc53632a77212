# Two lighttpd servers count their visitors in Redis. In this folder:
#
#   ./build-images
#   vtctl import compose.yaml --out scenario.toml
#   vtctl run scenario.toml
#   cat scenario.out/nodes/visitor/services/1.log

services:
  db:
    image: example/db:1
    command: --protected-mode no --appendonly yes --appendfsync always
    volumes: [counts:/data]
    networks: [back]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 1s

  web:
    image: example/web:1
    deploy:
      replicas: 2
    environment:
      DATABASE: db
      GREETING: ${GREETING:-Hello}
    volumes:
      - ./lighttpd.conf:/etc/lighttpd/lighttpd.conf:ro
      - ./count:/srv/count:ro
    networks: [front, back]
    depends_on:
      db:
        condition: service_healthy

  visitor:
    image: example/web:1
    command: sh -c 'for server in web1 web2 web1; do sleep 10; curl -sS $$server/count; done'
    networks: [front]
    depends_on: [web]

networks:
  front:
  back:

volumes:
  counts:
